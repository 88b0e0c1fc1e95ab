package doctor

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/policy"
	"customeredge/internal/linux/firewall"
	"customeredge/internal/linux/survey"
	"customeredge/nat"
)

// A way is some new connections that the config admits.
type way struct {
	what   string
	packet firewall.Packet
}

// publicLinks are where the Internet's packets come and go.
func (e *examination) publicLinks() (links []survey.Interface) {
	if e.Config.Anchor != "" {
		return []survey.Interface{e.tunnel}
	}
	for _, u := range e.uplinks {
		links = append(links, u.Interface)
	}
	return links
}

// inbound returns what the Internet sends to a realm's hosts, if the gateway admits it.
func inbound(by survey.Interface, to realm) firewall.Packet {
	p := by.Toward(to.Interface)
	p.Src, p.Ours = firewall.Internet(), true
	return p
}

// waysIn returns those from the Internet and from peers.
func (e *examination) waysIn() (ways []way) {
	hasPool := slices.ContainsFunc(e.Config.Uplinks, func(u config.Uplink) bool { return len(u.Pool) > 0 || u.PoolSelf })
	for _, to := range e.realms {
		ways = append(ways, e.fromPeers(to, to.String(), netip.Addr{}, to.config.Allow)...)
		for _, h := range e.Config.Hosts {
			if h.Realm != to.config.Name {
				continue
			}
			ways = append(ways, e.fromPeers(to, h.Name, h.Address, h.Allow)...)
			for _, by := range e.publicLinks() {
				p := narrowed(inbound(by, to), h.Address)
				ways = append(ways, forwardsOf(h, p)...)
				if hasPool || h.PublicAddress.IsValid() {
					ways = append(ways, fromPublic(h, p)...)
				}
			}
		}
	}
	return ways
}

func narrowed(p firewall.Packet, to netip.Addr) firewall.Packet {
	if to.IsValid() {
		p.Dst = firewall.At(to)
	}
	return p
}

func forwardsOf(h config.Host, p firewall.Packet) (ways []way) {
	for _, f := range h.Forwards {
		p := p
		if len(f.From) > 0 {
			p.Src = firewall.Within(f.From...)
		}
		ways = append(ways, toServices("the forward to "+h.Name, p, []policy.Service{{Proto: f.Proto, Ports: f.Ports}})...)
	}
	return ways
}

func fromPublic(h config.Host, p firewall.Packet) (ways []way) {
	for _, rule := range h.Allow {
		for _, s := range rule.From {
			p := p
			if s.Prefix.Addr().Is6() {
				continue
			}
			if s.Kind == policy.Prefix {
				p.Src = firewall.Within(s.Prefix)
			}
			if s.Kind == policy.Prefix || s.Kind == policy.AnyPublic {
				ways = append(ways, toServices("public calls to "+h.Name, p, rule.Ports)...)
			}
		}
	}
	return ways
}

func (e *examination) fromPeers(to realm, name string, addr netip.Addr, rules policy.Rules) (ways []way) {
	namesPeers := func(s policy.Source) bool {
		_, zone, _ := strings.Cut(s.Name, ".")
		return s.Kind == policy.AnyPeer || s.Kind == policy.Site || s.Kind == policy.Zone && s.Name != e.Config.Zone || s.Kind == policy.Host && zone != e.Config.Zone
	}
	p := narrowed(inbound(e.tunnel, to), addr)
	p.Src = firewall.Within(e.Config.ProxyPool)
	for _, rule := range rules {
		if len(e.Config.Peers) > 0 && slices.ContainsFunc(rule.From, namesPeers) {
			ways = append(ways, toServices("peers' calls to "+name, p, rule.Ports)...)
		}
	}
	return ways
}

// fromRealm returns what some rules open to all the hosts of another realm.
func (e *examination) fromRealm(from, to realm, name string, addr netip.Addr, rules policy.Rules) (ways []way) {
	p := narrowed(from.Toward(to.Interface), addr)
	p.Ours = true
	for _, s := range rules.Services(policy.Caller{Kind: nat.Local, Realm: from.config.Name, Zone: e.Config.Zone}) {
		p.Proto, p.Ports = uint8(s.Proto), [2]uint16{s.First, s.Last}
		ways = append(ways, way{fmt.Sprintf("calls from %v to %s", from, name), p})
	}
	return ways
}

func toServices(what string, p firewall.Packet, services []policy.Service) (ways []way) {
	if len(services) == 0 {
		return []way{{what, p}}
	}
	for _, s := range services {
		p.Proto, p.Ports = uint8(s.Proto), [2]uint16{s.Ports.First, s.Ports.Last}
		text := fmt.Sprintf("%s on %v/%d-%d", what, s.Proto, s.Ports.First, s.Ports.Last)
		if s.Proto == nat.ICMP {
			text = what + " on icmp"
		} else if s.Ports.First == s.Ports.Last {
			text = fmt.Sprintf("%s on %v/%d", what, s.Proto, s.Ports.First)
		}
		ways = append(ways, way{text, p})
	}
	return ways
}

// pinholes returns the ways in that an ALG or a port map may open to a realm, on any high port.
func (e *examination) pinholes(to realm, what string) (ways []way) {
	for _, by := range e.publicLinks() {
		for _, proto := range []nat.Proto{nat.TCP, nat.UDP} {
			p := inbound(by, to)
			p.Proto, p.Ports = uint8(proto), [2]uint16{1024, 65535}
			ways = append(ways, way{what, p})
		}
	}
	return ways
}

// opens reports whether some rule of a realm or its hosts names a host of another.
func (e *examination) opens(to, from realm) bool {
	callers := []policy.Caller{{Kind: nat.Local, Realm: from.config.Name, Zone: e.Config.Zone}}
	rules := slices.Clone(to.config.Allow)
	for _, h := range e.Config.Hosts {
		switch h.Realm {
		case to.config.Name:
			rules = append(rules, h.Allow...)
		case from.config.Name:
			callers = append(callers, policy.Caller{Kind: nat.Local, Name: h.Name, Zone: e.Config.Zone, Identities: h.Identities})
		}
	}
	return slices.ContainsFunc(callers, func(c policy.Caller) bool { return len(rules.Services(c)) > 0 })
}
