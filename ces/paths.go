package ces

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/inspect"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/state"
	"customeredge/cetp"
	"customeredge/internal/admin"
)

// This file joins what the CETP node learns of the ways to peers to the rest of the gateway.

func (g *gateway) narrowed(peer string, block netip.Prefix, mtu int) {
	g.turn(func(e *engine.Engine, now time.Time) { e.SetPeerMTU(now, peer, block, mtu) })
}

func (g *gateway) reached(peer string, at netip.AddrPort) {
	g.store.Put(state.Address{Zone: peer, At: at})
}

// resumeAddresses gives the node the stored addresses of the sites that are still peers.
func (g *gateway) resumeAddresses(stored []state.Address) {
	last := make(map[string]netip.AddrPort)
	for _, a := range stored {
		if slices.ContainsFunc(g.cfg.Peers, func(p config.Peer) bool { return p.Zone == a.Zone || p.Zone == cetp.Pattern(a.Zone) }) {
			last[a.Zone] = a.At
		} else {
			g.reached(a.Zone, netip.AddrPort{})
		}
	}
	g.node.KeepAddresses(last)
}

// explainPath adds how an admitted flow would reach its peer, and refuses an outbound one if no path
// works. It reports whether the peer has only just connected, so that a path may yet be found.
func (g *gateway) explainPath(x *admin.Explanation) (isEarly bool) {
	const firstProbes = 2 * time.Second
	if !x.Admitted {
		return false
	}
	var anchor string
	g.look(func(i *inspect.Inspector, _ time.Time) {
		if public := i.Site.OwnTransit().Public; public.IsValid() && strings.HasPrefix(x.Delivered, public.String()+" ") {
			anchor = i.Site.Config.Anchor
		}
	})
	for _, s := range g.node.Peers() {
		outbound := s.Zone == x.To.Realm || s.Zone == anchor
		if !outbound && s.Zone != x.From.Realm {
			continue
		}
		if x.Peer = new(inspect.Reach(s)); outbound && !x.Peer.Carries() {
			x.Admitted, x.Reason, x.Sent, x.Delivered, x.ALG = false, string(reason.PeerDown), "", "", ""
			isEarly = s.Connected && time.Since(s.Since) < firstProbes
		}
	}
	return isEarly
}
