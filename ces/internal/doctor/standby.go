package doctor

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"

	"golang.org/x/sys/unix"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/standby"
	"customeredge/internal/admin"
	"customeredge/internal/linux/firewall"
	"customeredge/internal/linux/survey"
)

// needsTheSite are the checks that only the active router of a pair can pass.
var needsTheSite = []string{"resolvers", "names", "delegation", "peers"}

func (e *examination) isMoot(check string) bool {
	return e.standby != nil && e.standby.Role != admin.Active && slices.Contains(needsTheSite, check)
}

// isVirtual reports whether a bind has failed only because the other router has the address.
func (e *examination) isVirtual(err error) bool {
	return e.Config.Standby != nil && errors.Is(err, unix.EADDRNOTAVAIL)
}

// dress makes the checks see the site's addresses in place of the router's own, as the gateway does.
func dress(m *survey.Machine, s *config.Standby) {
	for i, iface := range m.Interfaces {
		if s != nil && s.Virtual[iface.Name] != nil {
			m.Interfaces[i].Addrs = s.Virtual4(iface.Name)
		}
	}
}

// findLeaf returns the interface that has the first router's address, if this is that router.
func findLeaf(m *survey.Machine, s *config.Standby) *survey.Interface {
	for _, i := range m.Interfaces {
		if s != nil && slices.ContainsFunc(i.Addrs, func(p netip.Prefix) bool { return p.Addr() == s.Routers[0] }) {
			return &i
		}
	}
	return nil
}

// checkPartnersInput is for what the other router sends, which has no mark of the gateway's.
func (e *examination) checkPartnersInput(r *report) {
	const vrrp = 112
	pair := e.Config.Standby
	if pair == nil {
		return
	}
	try := func(what string, p firewall.Packet) {
		for _, b := range e.stoppers(p, firewall.Input) {
			r.fault(fmt.Sprintf("%v drops %s", b, what), "Accept that, now and in your saved rules:\n"+b.OpeningForService(p))
		}
	}
	if by, ok := e.machine.Named(standby.VRRPInterface(e.Config)); ok {
		try("the other router's VRRP, so both can become active", firewall.Packet{
			In: by.Link(), Dst: firewall.At(netip.AddrFrom4([4]byte{224, 0, 0, 18})), Proto: vrrp, Local: true,
		})
	}
	if e.leaf != nil {
		try(fmt.Sprintf("the other router's calls to tcp/%d, so nothing is replicated", standby.LeafPort), firewall.Packet{
			In: e.leaf.Link(), Src: firewall.At(pair.Routers[1]), Dst: firewall.At(pair.Routers[0]), Local: true,
			Proto: unix.IPPROTO_TCP, Ports: [2]uint16{standby.LeafPort, standby.LeafPort},
		})
	}
}

// afterTakeover returns what a realm's open connections receive. Conntrack is not replicated,
// so the router that takes over sees those packets as new.
func (e *examination) afterTakeover(to realm) []way {
	const what = "what open connections receive after a takeover"
	if e.Config.Standby == nil {
		return nil
	}
	ways := e.pinholes(to, what)
	if len(e.Config.Peers) > 0 {
		p := inbound(e.tunnel, to)
		p.Src = firewall.Within(e.Config.ProxyPool)
		ways = append(ways, way{what, p})
	}
	return ways
}

// checkStandby adds to the faults that the gateway reports.
func (e *examination) checkStandby(_ context.Context, r *report) {
	if e.Config.Standby == nil {
		return
	}
	for _, program := range []string{"keepalived", "nats-server"} {
		if _, err := exec.LookPath(program); err != nil {
			r.fault(program+" is not installed", fmt.Sprintf(`Run "apt install %s", and then "ces standby init".`, program))
		}
	}
	if s := e.standby; s != nil && s.Ready {
		r.ok(fmt.Sprintf("this router is %s, and its partner at %s is %s; the standby is %.0f ms behind, and ready", s.Role, s.Partner, s.PartnerRole, 1000*s.Lag))
	} else if s != nil {
		r.warn(fmt.Sprintf("this router is %s, and its partner at %s is %s; neither is ready to take over", s.Role, s.Partner, s.PartnerRole), "Mend what else is found, on both routers.")
	}
}
