package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

// maxServers is how many of a zone's name servers are looked up.
const maxServers = 4

func (e *examination) checkDelegation(ctx context.Context, r *report) {
	zone, ours := e.Config.Zone, e.publicAddrs()
	if why := e.notDelegable(); why != "" {
		r.ok(fmt.Sprintf("none is possible, as %s; peers need locators", why))
		return
	}
	isOurs := func(a netip.AddrPort) bool { return slices.Contains(ours, a.Addr()) }
	remedy := "Put these records in the parent zone:\n" + strings.Join(e.delegation(), "\n")

	// With no gateway to answer, a resolver would only learn that the zone is dead.
	var unresolved error
	if e.running {
		var locators []netip.AddrPort
		switch locators, unresolved = e.announced(ctx, zone); {
		case slices.ContainsFunc(locators, isOurs):
			r.ok(zone + " leads to this gateway")
			return
		case unresolved == nil:
			r.fault(fmt.Sprintf("%s leads to another gateway, at %s", zone, locators[0].Addr()), remedy)
			return
		}
	}
	switch servers := e.referral(ctx); {
	case len(servers) == 0:
		r.warn("found no delegation of "+zone+"; without one the public cannot resolve its names, and peers need locators", remedy)
	case !slices.ContainsFunc(servers, isOurs):
		r.fault(fmt.Sprintf("%s is delegated to %s, which is not this gateway", zone, servers[0].Addr()), remedy)
	case e.running:
		r.fault(fmt.Sprintf("%s is delegated to this gateway, but does not resolve: %v", zone, unresolved),
			"Let port 53, UDP and TCP, in on the uplink. If the delegation is new, wait for caches to expire.")
	default:
		r.ok(zone + " is delegated to this gateway")
	}
}

// referral asks the zone above ours where it sends resolvers.
func (e *examination) referral(ctx context.Context) []netip.AddrPort {
	zone := dns.Fqdn(e.Config.Zone)
	for _, start := range dns.Split(zone)[1:] {
		answer, err := ask(ctx, e.resolvers(), zone[start:], dns.TypeNS, true)
		if err != nil {
			return nil
		}
		if parents := e.nameServers(ctx, zone[start:], answer); len(parents) > 0 {
			if answer, err = ask(ctx, parents, zone, dns.TypeNS, false); err != nil {
				return nil
			}
			return e.nameServers(ctx, zone, answer)
		}
	}
	return nil
}

// nameServers returns the addresses of the servers that an answer gives a zone.
func (e *examination) nameServers(ctx context.Context, zone string, answer *dns.Msg) []netip.AddrPort {
	names := slices.DeleteFunc(recordsOf[*dns.NS](slices.Concat(answer.Answer, answer.Ns)), func(ns *dns.NS) bool {
		return !strings.EqualFold(ns.Hdr.Name, zone)
	})
	var servers []netip.AddrPort
	for _, ns := range names[:min(len(names), maxServers)] {
		records := slices.DeleteFunc(recordsOf[*dns.A](answer.Extra), func(a *dns.A) bool { return !strings.EqualFold(a.Hdr.Name, ns.Ns) })
		if len(records) == 0 {
			if found, err := ask(ctx, e.resolvers(), ns.Ns, dns.TypeA, true); err == nil {
				records = recordsOf[*dns.A](found.Answer)
			}
		}
		for _, a := range records {
			if addr, ok := netip.AddrFromSlice(a.A); ok {
				servers = append(servers, netip.AddrPortFrom(addr.Unmap(), dnsPort))
			}
		}
	}
	return servers
}
