package doctor

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"customeredge/ces/internal/config"
	"customeredge/internal/dnsmasq"
	"customeredge/internal/linux/kernel"
	"customeredge/nat"
)

// A masq is a dnsmasq that serves a realm.
type masq struct {
	dnsmasq.Server
	served netip.Addr // the gateway's address in that realm
}

func (m masq) String() string { return fmt.Sprintf("dnsmasq (process %d)", m.PID) }

// upstream is its place in dns.upstreams.
func (m masq) upstream() netip.AddrPort { return netip.AddrPortFrom(m.Addr(m.served), m.PortBeside()) }

func (s Site) findMasqs() (masqs []masq) {
	for _, server := range dnsmasq.Running() {
		for _, l := range s.Plan.Links {
			if l.Kind == nat.Local && len(l.Addrs) > 0 && server.Serves(l.Name, l.Addrs) {
				masqs = append(masqs, masq{server, l.Addrs[0].Addr()})
				break
			}
		}
	}
	return masqs
}

// isOwn reports whether an address is this machine's, on loopback or a link of the plan.
func (s Site) isOwn(a netip.Addr) bool { return a.IsLoopback() || s.isOnLink(a) }

func (s Site) isOnLink(a netip.Addr) bool {
	return slices.ContainsFunc(s.Plan.Links, func(l kernel.Link) bool {
		return slices.ContainsFunc(l.Addrs, func(own netip.Prefix) bool { return own.Addr() == a })
	})
}

// leadsTo returns a test for the upstreams that are a dnsmasq's place beside the gateway.
func (s Site) leadsTo(m masq) func(netip.AddrPort) bool {
	return func(a netip.AddrPort) bool { return a.Port() == m.PortBeside() && s.isOwn(a.Addr()) }
}

// arrangement lists what is still to do for a dnsmasq to work beside the gateway.
func (e *examination) arrangement(m masq, holdsPort bool) string {
	var lines, steps []string
	if holdsPort || m.Port != m.PortBeside() {
		lines = append(lines, fmt.Sprint("port=", m.PortBeside()))
	}
	if m.DHCP && !m.TellsAll {
		lines = append(lines, dnsmasq.DNSOption)
	}
	if len(lines) > 0 {
		steps = append([]string{"Put these lines in dnsmasq's config, in place of any other port, and restart it:"}, lines...)
	}
	if !slices.ContainsFunc(e.Config.Upstreams, e.leadsTo(m)) {
		steps = append(steps, "Have the gateway ask it, and no other:", fmt.Sprintf("dns: {upstreams: [%q]}", m.upstream()))
	}
	if holdsPort && asksLoopback() {
		steps = append(steps, ownLookups(m))
	}
	if others := e.alsoServed(m); holdsPort && len(others) > 0 {
		// "redirect" would change the address too, to one on which dnsmasq may not listen.
		steps = append(steps,
			fmt.Sprintf("If hosts on %s ask this machine for names, put this rule in a NAT prerouting chain, and accept that port:", strings.Join(others, ", ")),
			fmt.Sprintf(`iifname { "%s" } fib daddr type local meta l4proto { tcp, udp } th dport 53 dnat to :%d`, strings.Join(others, `", "`), m.PortBeside()))
	}
	return strings.Join(steps, "\n")
}

var loopbackDNS = netip.MustParseAddrPort("127.0.0.1:53")

// asksLoopback reports whether the machine's own programs ask where dnsmasq has been.
func asksLoopback() bool { return slices.Contains(systemResolvers(), loopbackDNS) }

func ownLookups(m masq) string {
	return fmt.Sprintf(`In /etc/resolv.conf, put %s in place of %s. Give dnsmasq "no-resolv" and "server=" lines, so that it does not ask the gateway back.`, m.served, loopbackDNS.Addr())
}

// alsoServed returns the interfaces on which dnsmasq answers, and the gateway will not.
func (e *examination) alsoServed(m masq) (names []string) {
	for _, c := range e.unlisted {
		if len(c.Addrs) > 0 && (m.Serves(c.Name, c.Addrs) || m.ServesAnyoneAt(m.served)) {
			names = append(names, c.Name)
		}
	}
	return names
}

// checkMasqs leaves one that is still on port 53 to checkPorts.
func (e *examination) checkMasqs(ctx context.Context, r *report) {
	for _, m := range e.masqs {
		if m.Incomplete != nil {
			r.warn(fmt.Sprintf("the config of %v was read only in part: %v", m, m.Incomplete), `Compare it with "Beside dnsmasq" in docs/dns.md.`)
		}
		if m.Port != dnsPort {
			e.checkOffers(r, m)
			e.checkAsked(r, m)
			e.checkOwnLookups(ctx, r, m)
			r.otherwise(fmt.Sprint(m, " fits beside the gateway"))
		}
	}
}

func (e *examination) checkOffers(r *report, m masq) {
	const remedy = "Put this line in its config, and restart it:\n" + dnsmasq.DNSOption
	switch {
	case !m.DHCP || m.TellsAll:
	case m.TellsSome:
		r.warn(fmt.Sprintf("%v is not on port 53, so its DHCP offers name a DNS server only to the clients with some tags", m), remedy)
	default:
		r.fault(fmt.Sprintf("%v is not on port 53, so its DHCP offers name no DNS server", m), remedy)
	}
}

func (e *examination) checkAsked(r *report, m masq) {
	c, isIt := e.Config, e.leadsTo(m)
	hasZone := slices.ContainsFunc(c.DNSZones, func(z config.DNSZone) bool {
		return slices.ContainsFunc(z.Upstreams, func(u config.ZoneUpstream) bool { return isIt(u.Addr) })
	})
	isUnwatched := func(u config.Uplink) bool { return len(u.Watch) == 0 }
	switch {
	case m.Port == 0 && len(m.Records) == 0 && !m.Blocks:
	case m.Port == 0:
		r.warn(fmt.Sprintf("%v has port=0, so it serves none of its records and blocklists", m), e.arrangement(m, false))
	case !slices.ContainsFunc(c.Upstreams, isIt):
		if !hasZone {
			r.warn(fmt.Sprintf("the gateway does not ask %v, so hosts get none of its records and blocklists", m), e.arrangement(m, false))
		}
	case len(c.Upstreams) > 1:
		r.warn(fmt.Sprintf("other upstreams will at times answer in place of %v, without its records and blocklists", m),
			`Leave it alone in dns.upstreams, and give it the others as "server=" lines.`)
	case len(c.Uplinks) > 1 && slices.ContainsFunc(c.Uplinks, isUnwatched):
		r.warn(fmt.Sprintf("with %v as the upstream, no outside resolver shows whether an uplink works", m),
			`Give each uplink some "watch" addresses to ping.`)
	}
}

func (e *examination) checkOwnLookups(ctx context.Context, r *report, m masq) {
	if !e.running || !asksLoopback() {
		return
	}
	if _, err := ask(ctx, []netip.AddrPort{loopbackDNS}, ".", dns.TypeSOA, true); errors.Is(err, unix.ECONNREFUSED) {
		r.warn(fmt.Sprintf("this machine's own programs ask %s, where %v does not answer", loopbackDNS, m), ownLookups(m))
	}
}
