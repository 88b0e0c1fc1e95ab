package engine

import (
	"net/netip"
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/table"
	"customeredge/cetp"
	"customeredge/nat"
)

// squeeze decides on a packet that is over the MTU toward an end, and has "don't fragment".
// As a rule it is refused, which is how senders find the MTU. But Linux sets that flag on
// any datagram, and the tunnel is a narrow place that the hosts did not have before. So a
// datagram goes into it in fragments, unless it may be a probe.
func (e *Engine) squeeze(a *arrival, f *table.Flow, to nat.Tuple, mtu int) error {
	tunnel := e.Site.Tunnel()
	switch {
	case algs.Following(f) != "": // or the kernel would refuse it before the ALG has it
	case a.Proto != nat.UDP || tunnel == nil || to.Link != tunnel.ID():
		return reason.OverMTU(mtu)
	case f.Granted: // TFTP or media, which keep to their size, and may take the error for fatal
	case e.Table.Refresh(f) == nat.Established:
		return reason.OverMTU(mtu)
	default:
		// The flow has had no answer, so this is no probe, and its sender may never repeat
		// it. Tell the sender the MTU, and pass the datagram too.
		e.refuse(a, reason.OverMTU(mtu))
	}
	e.sender.AllowFragments(&a.View)
	return nil
}

// SetPeerMTU takes the MTU of the path to a peer that has a block of tags, or zero if that is
// the tunnel's. The fast path then refuses what no longer fits, and the engine says why.
func (e *Engine) SetPeerMTU(now time.Time, zone string, block netip.Prefix, mtu int) {
	e.now = now
	e.Site.SetPeerMTU(zone, block, mtu)
	tunnel, isAnchor := e.Site.Tunnel(), zone == e.Site.Config.Anchor
	if tunnel == nil || !e.Table.HasCache() {
		return
	}
	e.Table.SweepCache(func(end *nat.End) bool {
		from := end.Tuple().Src.Addr()
		return end.Tuple().Link == tunnel.ID() && (block.Contains(from) || isAnchor && !cetp.IsTag(from))
	})
}
