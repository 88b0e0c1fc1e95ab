package doctor

// This file finds the names that would stop resolving once the gateway answers.

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"customeredge/ces/internal/config"
	"customeredge/internal/inet"
)

const (
	maxWitnesses   = 4  // resolvers that are asked what exists
	maxProbedPeers = 16 // whose zones they are asked about
	maxNamesShown  = 3

	// probePatience is short, as a zone that is delegated to a stopped gateway never answers.
	probePatience = 2 * time.Second
)

// A probe is a question to a resolver, and its answer.
type probe struct {
	name    string
	qtype   uint16
	server  netip.AddrPort
	records []dns.RR
}

// witnesses returns the resolvers that hosts get their names from, now or with the gateway.
func (e *examination) witnesses() []netip.AddrPort {
	var servers []netip.AddrPort
	for _, m := range e.masqs {
		if m.Port == dnsPort && !e.running {
			servers = append(servers, netip.AddrPortFrom(m.Addr(m.served), dnsPort))
		}
	}
	servers = append(servers, e.resolvers()...)
	return servers[:min(len(servers), maxWitnesses)]
}

// survey puts each question to each witness, and returns those that have records.
func (e *examination) survey(ctx context.Context, questions []probe) []probe {
	ctx, cancel := context.WithTimeout(ctx, probePatience)
	defer cancel()
	var probes []probe
	for _, server := range e.witnesses() {
		for _, p := range questions {
			p.server = server
			probes = append(probes, p)
		}
	}
	var wg sync.WaitGroup
	for i, p := range probes {
		wg.Go(func() {
			if answer, err := ask(ctx, []netip.AddrPort{p.server}, p.name, p.qtype, true); err == nil {
				probes[i].records = answer.Answer
			}
		})
	}
	wg.Wait()
	return slices.DeleteFunc(probes, func(p probe) bool { return len(p.records) == 0 })
}

func within(name, zone string) bool { return strings.HasSuffix("."+name, "."+zone) }

// hider returns the zone, ours or a peer's, that leaves a name with no answer, or "".
func (s Site) hider(name string) (zone string) {
	c := s.Config
	if within(name, c.Zone) {
		zone = c.Zone
	}
	for _, p := range c.Peers {
		parent, isPattern := strings.CutPrefix(p.Zone, "*.")
		if within(name, parent) && len(parent) > len(zone) && (!isPattern || name != parent) {
			zone = p.Zone
		}
	}
	isSentOn := slices.ContainsFunc(c.DNSZones, func(z config.DNSZone) bool { return within(name, z.Name) && len(z.Name) >= len(zone) })
	isHost := slices.ContainsFunc(c.Hosts, func(h config.Host) bool { return h.Name+"."+c.Zone == name })
	if isSentOn || isHost || name == "ns."+zone {
		return ""
	}
	return zone
}

// checkHidden cannot list a zone, so beyond dnsmasq's config it tries the usual names.
func (e *examination) checkHidden(ctx context.Context, r *report) {
	hidden := make(map[string][]string) // by zone
	note := func(name string) {
		if zone := e.hider(name); zone != "" && !slices.Contains(hidden[zone], name) && len(hidden[zone]) <= maxNamesShown {
			hidden[zone] = append(hidden[zone], name)
		}
	}
	for _, m := range e.masqs {
		for _, record := range m.Records {
			if !e.isOwn(record.Server) {
				note(record.Name)
			}
		}
		hasLeases := slices.ContainsFunc(e.Config.Realms, func(r config.Realm) bool { return r.DHCPFile != "" })
		if m.DHCP && slices.Contains(m.Domains, e.Config.Zone) && !hasLeases {
			r.warn(fmt.Sprintf("the zone %s hides the names that %v gives its DHCP clients", e.Config.Zone, m),
				`Name its lease file in the realm's "leases", or choose another zone.`)
		}
	}
	for _, name := range e.existing(ctx) {
		note(name)
	}

	if names := hidden[e.Config.Zone]; names != nil {
		r.warn(fmt.Sprintf("the zone %s hides records that exist, for %s", e.Config.Zone, sample(names)),
			fmt.Sprintf(`Choose a zone that holds nothing yet, such as site.%s. Or list each machine under "hosts", and each zone below this one under dns.zones.`, e.Config.Zone))
	}
	for _, p := range e.Config.Peers {
		if names := hidden[p.Zone]; names != nil {
			r.warn(fmt.Sprintf("the peer's zone %s hides records that exist, for %s", p.Zone, sample(names)),
				"Have that site choose a zone that holds nothing yet, or list those names under dns.zones.")
		}
	}
	r.otherwise("found no record that the zones would hide")
}

func sample(names []string) string {
	if len(names) > maxNamesShown {
		return strings.Join(names[:maxNamesShown], ", ") + " and more"
	}
	return strings.Join(names, ", ")
}

// existing returns the names in our zone and the peers' that someone else has records for.
func (e *examination) existing(ctx context.Context) (names []string) {
	zone := e.Config.Zone
	_, parent, _ := strings.Cut(zone, ".")
	wildcard := strings.TrimSuffix("no-such-name-for-ces."+parent, ".")
	questions := []probe{{name: zone, qtype: dns.TypeSOA}, {name: "_ldap._tcp." + zone, qtype: dns.TypeSRV}}
	for _, label := range []string{"www", "mail"} {
		if name := label + "." + zone; e.hider(name) != "" { // asking for a host's would reserve an address
			questions = append(questions, probe{name: name, qtype: dns.TypeA})
		}
	}
	apexes := []string{zone, wildcard}
	for _, p := range e.Config.Peers[:min(len(e.Config.Peers), maxProbedPeers)] {
		if !p.IsPattern() {
			apexes = append(apexes, p.Zone)
		}
	}
	for _, name := range apexes {
		questions = append(questions, probe{name: name, qtype: dns.TypeA}, probe{name: name, qtype: dns.TypeMX})
	}

	found := e.survey(ctx, questions)
	for _, p := range found {
		isWildcard := slices.ContainsFunc(found, func(w probe) bool { return w.name == wildcard && data(w.records[0]) == data(p.records[0]) })
		soa, isSOA := p.records[0].(*dns.SOA)
		isGateways := isSOA && inet.Canonical(soa.Ns) == "ns."+zone && soa.Serial == 1
		if !isWildcard && !isGateways {
			names = append(names, p.name)
		}
	}
	return names
}

func data(rr dns.RR) string { return strings.TrimPrefix(rr.String(), rr.Header().String()) }

// checkPool looks for answers that the gateway would remove. A resolver that makes
// up addresses for a proxy of its own often takes them from our default pool.
func (e *examination) checkPool(ctx context.Context, r *report) {
	const remedy = "Set proxy_pool to a range that nothing else uses, such as %s, and restart the gateway."
	pool, other := e.Config.ProxyPool, "100.127.0.0/16"
	if pool.Overlaps(netip.MustParsePrefix(other)) {
		other = "10.255.0.0/16"
	}
	var questions []probe
	for _, name := range []string{"example.com", "a.root-servers.net"} {
		questions = append(questions, probe{name: name, qtype: dns.TypeA})
	}
	var culprits []netip.AddrPort
	for _, p := range e.survey(ctx, questions) {
		for _, a := range recordsOf[*dns.A](p.records) {
			if addr, _ := netip.AddrFromSlice(a.A.To4()); pool.Contains(addr) && !slices.Contains(culprits, p.server) {
				culprits = append(culprits, p.server)
				r.fault(fmt.Sprintf("the upstream %s answers %s for %s, and the gateway removes answers in proxy_pool %s", p.server.Addr(), addr, p.name, pool), fmt.Sprintf(remedy, other))
			}
		}
	}
	for _, m := range e.masqs {
		for _, record := range m.Records {
			if pool.Contains(record.Addr) {
				r.warn(fmt.Sprintf("%v answers %s for %s, and the gateway removes answers in proxy_pool %s", m, record.Addr, record.Name, pool), fmt.Sprintf(remedy, other))
				break
			}
		}
	}
	if n := e.counters["dns.upstream_pool_address"]; n > 0 && len(r.findings) == 0 {
		r.warn(fmt.Sprintf("the gateway has removed addresses in proxy_pool %s from %d answers of its upstreams", pool, n),
			"If hosts need those names: "+fmt.Sprintf(remedy, other))
	}
	r.otherwise("found no upstream that answers with addresses of the proxy pool")
}
