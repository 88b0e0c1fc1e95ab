package cetp

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"customeredge/cetp/internal/multipath"
)

// An Uplink is one of the site's ways out. The machine must route what a Node sends
// from one of its addresses by that uplink.
type Uplink struct {
	Name  string
	Addrs []netip.Addr // IPv4; none while it is down
}

// SetUplinks replaces the uplinks, of which there may be eight, in order of
// preference. With none, each peer has the one path that the machine's routes give.
func (n *Node) SetUplinks(uplinks []Uplink) {
	var own []multipath.Uplink
	for _, u := range uplinks {
		own = append(own, multipath.Uplink{Name: u.Name, Addrs: slices.Clone(u.Addrs)})
	}
	n.tunnel.socket.SetUplinks(own)
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, l := range n.liaisons {
		signal(l.changed) // a peer that is down may be within reach now
	}
}

// Measure starts the figures of a peer's paths afresh, and for a time has both sides
// send enough probes to tell loss closely. It does not wait.
func (n *Node) Measure(peer string, d time.Duration) error {
	n.mu.Lock()
	l := n.liaisons[peer]
	n.mu.Unlock()
	if l != nil {
		if paths := l.paths.Load(); paths != nil {
			paths.Measure(d)
			return nil
		}
	}
	return errors.New("it is not a peer that has connected")
}

// A Path is one of our uplinks and one of a peer's, and what probes say of it.
type Path struct {
	Uplink string // empty if it leaves some other way
	From   netip.Addr
	To     netip.AddrPort

	Up     bool
	Since  time.Time // of the last change of Up; zero while it is being tried
	InUse  bool
	Copies bool // it carries a second copy of media

	// The figures are zero unless it is up.
	RTT             time.Duration // less the time that the peer takes to answer
	IPDV            time.Duration // the mean change from one round trip to the next
	PDV             time.Duration // the 99th percentile of round trips, less the least
	LossOut, LossIn float64       // from 0 to 1
	Probes          int           // sent, in the time that the figures cover
}

func pathsOf(p *multipath.Peer) (paths []Path) {
	if p == nil {
		return nil
	}
	reports := p.Reports()
	slices.SortFunc(reports, func(a, b multipath.Report) int {
		return cmp.Or(cmp.Compare(a.Local, b.Local), cmp.Compare(a.Remote, b.Remote))
	})
	for _, r := range reports {
		paths = append(paths, Path{
			Uplink: r.Uplink, From: r.Way.From, To: r.Way.To,
			Up: r.State == multipath.Up, Since: r.Since, InUse: r.Best, Copies: r.Copies,
			RTT: r.RTT, IPDV: r.IPDV, PDV: r.PDV, LossOut: r.Out.Share(), LossIn: r.In.Share(), Probes: r.Out.Sent,
		})
	}
	return paths
}

const (
	// movePause is how long the side that accepted a connection leaves it to the other
	// to move it. It is also the time between two tries.
	movePause = 500 * time.Millisecond
	moveTries = 4
)

// A move is the control connection on its way to the path that payload takes. The
// old connection stays until the new one replaces it, so no request fails.
type move struct {
	to    multipath.Place
	tries int
	timer <-chan time.Time
}

// startPaths begins to probe a peer that has proved itself.
func (l *liaison) startPaths(ctx context.Context) {
	paths := l.node.tunnel.socket.NewPeer(l.leads())
	ctx, l.stopPaths = context.WithCancel(ctx)
	l.wg.Go(func() { paths.Run(ctx) })
	l.paths.Store(paths)
	l.moved = paths.Moved
}

// destination returns the path that the control connection should move to, if any.
// Only the side that dialed moves one that still works, or the two might disagree
// for ever.
func (l *liaison) destination() (best multipath.Place, ok bool) {
	best, control := l.paths.Load().Place()
	c := l.current.Load()
	if c == nil {
		return best, best.State == multipath.Up
	}
	broken := control.State == multipath.Down && best.Pair != control.Pair || control.Moves > 0
	return best, best.State == multipath.Up && (broken || c.dialed.IsValid() && best.Pair != control.Pair)
}

// controlHasMoved reports whether an address has changed under the control
// connection, as it can behind a NAT with no sign of it in the socket.
func (l *liaison) controlHasMoved() bool {
	_, control := l.paths.Load().Place()
	return control.Moves > 0
}

// followPaths is called when a path has changed, and after a dial that moved nothing.
func (l *liaison) followPaths() {
	to, ok := l.destination()
	switch c := l.current.Load(); {
	case !ok:
		l.move = move{}
	case c == nil:
		if to != l.move.to { // once, for the peer may be turning us away
			l.move = move{to: to}
			l.hurry()
		}
	case to != l.move.to && c.dialed.IsValid():
		if l.stopDial != nil {
			l.stopDial() // it is for a path that is no longer the best
		}
		l.move = move{to: to, timer: time.After(0)}
	case to != l.move.to:
		l.move = move{to: to, timer: time.After(movePause)}
	case l.move.timer == nil && l.move.tries < moveTries:
		l.move.timer = time.After(movePause)
	}
}

// ways returns where to dial from and to, in order. A zero source leaves the
// choice to the machine's routes, which do not know of an uplink that is cut.
func (n *Node) ways(locators []netip.AddrPort) (ways []multipath.Way) {
	uplinks := n.tunnel.socket.Uplinks()
	for _, to := range locators {
		ways = append(ways, multipath.Way{To: to})
		for _, u := range uplinks {
			if len(uplinks) > 1 && len(u.Addrs) > 0 && to.Addr().Is4() {
				ways = append(ways, multipath.Way{From: u.Addrs[0], To: to})
			}
		}
	}
	return ways
}
