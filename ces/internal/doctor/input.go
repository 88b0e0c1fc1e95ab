package doctor

import (
	"context"
	"fmt"
	"slices"

	"go4.org/netipx"

	"customeredge/ces/internal/config"
	"customeredge/internal/admin"
	"customeredge/internal/linux/firewall"
	"customeredge/internal/linux/survey"
	"customeredge/nat"
)

// This file is about packets for the machine itself.

const dhcpPort, dhcpPort6 = 67, 547

// toMachine returns the new connections to an interface's own addresses.
func toMachine(by survey.Interface, from []netipx.IPRange) firewall.Packet {
	p := firewall.Packet{In: by.Link(), Src: from, Local: true}
	for _, own := range by.Addrs {
		p.Dst = append(p.Dst, firewall.At(own.Addr())...)
	}
	return p
}

func toGateway(p firewall.Packet, proto nat.Proto, port uint16) firewall.Packet {
	p.Proto, p.Ports, p.Ours = uint8(proto), [2]uint16{port, port}, true
	return p
}

func (e *examination) checkInput(_ context.Context, r *report) {
	e.canRead(r)
	e.checkQueries(r)
	text := "the firewall lets hosts and peers reach the gateway"
	if found := e.findPeersPort(); len(e.Config.Peers) > 0 {
		found.report(r)
	} else if len(found.order) > 0 {
		text = fmt.Sprintf("the firewall lets hosts reach the gateway; it closes port %d, which a site that joins this one needs", e.Config.CETPPort)
	}
	e.checkClientsInput(r)
	e.checkPartnersInput(r)
	hasSelf := slices.ContainsFunc(e.Config.Hosts, func(h config.Host) bool { return h.Realm == config.SelfRealm && len(h.Allow) > 0 })
	for _, from := range e.realms {
		if from.config.Isolated && e.Config.Coexist && !hasSelf {
			e.checkServices(r, from)
		}
	}
	r.otherwise(text)
}

// checkQueries takes a realm without DNS for the operator's choice, unless every realm is.
func (e *examination) checkQueries(r *report) {
	var found blockages
	for _, from := range e.realms {
		barriers := e.stoppers(toGateway(toMachine(from.Interface, firewall.Within(from.Subnets()...)), nat.UDP, dnsPort), firewall.Input)
		if len(barriers) == 0 {
			return
		}
		for _, b := range barriers {
			found.add(blockage{b, admin.Fault, from.Name, ""}, "DNS queries from "+from.String())
		}
	}
	found.report(r)
}

// findPeersPort finds only warnings, as this site can still call its peers.
func (e *examination) findPeersPort() (found blockages) {
	for _, u := range e.uplinks {
		for _, proto := range []nat.Proto{nat.TCP, nat.UDP} {
			for _, b := range e.stoppers(toGateway(toMachine(u.Interface, firewall.Internet()), proto, e.Config.CETPPort), firewall.Input) {
				found.add(blockage{b, admin.Warning, u.Name, ""}, fmt.Sprintf("peers' calls to %v/%d", proto, e.Config.CETPPort))
			}
		}
	}
	return found
}

// checkServices finds the router's ports that the operator has opened to an isolated realm.
func (e *examination) checkServices(r *report, from realm) {
	p := toMachine(from.Interface, firewall.Within(from.Subnets()...))
	anyone := firewall.Packet{In: e.tunnel.Link(), Src: firewall.Internet(), Local: true}
	isClosed := func(ports [2]uint16) bool {
		return ports != [2]uint16{dnsPort, dnsPort} && (ports[0] < dhcpPort6-1 || ports[1] > dhcpPort6) && (ports[0] < dhcpPort || ports[1] > dhcpPort+1)
	}
	for _, rule := range e.machine.Firewall.Walk(p, firewall.Input).Only(firewall.Accept, e.machine.Firewall.Walk(anyone, firewall.Input)) {
		if slices.ContainsFunc(rule.Ports(), isClosed) {
			r.warn(fmt.Sprintf("%v opens a port of this machine to %v, which is isolated and so gets only DNS, DHCP and ping", rule, from),
				fmt.Sprintf(`Add a host with "address: self", and allow that port from %s.`, from.config.Name))
		}
	}
}
