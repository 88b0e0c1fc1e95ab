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
	Addrs []netip.Addr // of one family; none while it is down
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

// A Path is one of our uplinks and one of a peer's, or a detour, and what probes say of it.
type Path struct {
	Uplink string // empty if it leaves some other way
	From   netip.Addr
	To     netip.AddrPort
	TCP    bool   // it is inside the control connection
	Via    string // the relay that it goes through, if any; it then has no addresses
	Cause  string // why it is down, if more is known than that probes are lost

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
	MTU             int           // the longest packet that it carries for a host
	MTUProbed       bool          // if not, the MTU is only what the TUN device allows
}

func pathsOf(p *multipath.Peer) (paths []Path) {
	reports := p.Reports()
	slices.SortFunc(reports, func(a, b multipath.Report) int {
		return cmp.Or(cmp.Compare(a.Means, b.Means), cmp.Compare(a.Local, b.Local), cmp.Compare(a.Remote, b.Remote), cmp.Compare(a.Via, b.Via))
	})
	for _, r := range reports {
		var cause string
		if r.Cause != nil {
			cause = r.Cause.Error()
		}
		paths = append(paths, Path{
			TCP: r.Means == multipath.TCP, Via: r.Via, Cause: cause, MTU: r.MTU, MTUProbed: r.Probed,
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
	// moveTries outlasts settleTime. Until then, a peer that has not seen our address change behind
	// a NAT takes each new connection for a spare one.
	moveTries = 1 + int(settleTime/movePause)
	// seekInterval is the time between two tries at TCP to a peer whose payload is relayed.
	seekInterval = 30 * time.Second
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
	paths := l.node.tunnel.socket.NewPeer(l.zone, l.leads())
	ctx, l.stopPaths = context.WithCancel(ctx)
	l.wg.Go(func() { paths.Run(ctx) })
	l.paths.Store(paths)
	l.moved = paths.Moved
}

// destination returns the path that the control connection should move to, if any. Only the side that
// dialed moves a connection that still works, or the two might disagree for ever.
func (l *liaison) destination() (best multipath.Place, ok bool) {
	best, control := l.paths.Load().Place()
	c := l.current.Load()
	switch {
	case c == nil:
		return best, best.State == multipath.Up
	case best.Means != multipath.UDP: // there is nowhere to go but by another uplink, or a relay
		return best, control.Means == multipath.TCP && control.State == multipath.Down
	}
	broken := control.State == multipath.Down && best.Pair != control.Pair || control.Moves > 0
	return best, best.State == multipath.Up && (broken || c.dialed.IsValid() && best.Pair != control.Pair)
}

// controlIsBroken reports whether an address has changed under the control connection, as
// it can behind a NAT with no sign of it in the socket, or probes in it go unanswered.
func (l *liaison) controlIsBroken() bool {
	best, control := l.paths.Load().Place()
	return control.Moves > 0 || best.Means != multipath.UDP && control.Means == multipath.TCP && control.State == multipath.Down
}

// reportPaths passes on what the gateway must know of the path in use.
func (l *liaison) reportPaths() {
	paths := l.paths.Load()
	l.reportMTU(paths.Narrowed())
	best, _ := paths.Place()
	switch c := l.current.Load(); {
	case c == nil || c.circuit != nil:
	case c.dialed.IsValid():
		l.node.noteAddress(l.zone, c.dialed)
	case best.Means == multipath.UDP && best.State == multipath.Up:
		l.node.noteAddress(l.zone, best.Way.To)
	}
}

func (l *liaison) reportMTU(mtu int) {
	if mtu != l.narrowed && l.node.config.Narrowed != nil {
		l.node.config.Narrowed(l.zone, l.block, mtu)
	}
	l.narrowed = mtu
}

// followPaths is called when a path has changed, and after a dial that moved nothing.
func (l *liaison) followPaths() {
	to, ok := l.destination()
	switch c := l.current.Load(); {
	case c != nil && c.circuit != nil: // it follows the best path by itself
		if to.Means == multipath.UDP && to.State == multipath.Up {
			l.move = move{}
		} else if l.move.timer == nil {
			l.move.timer = time.After(seekInterval)
		}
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
			if len(uplinks) > 1 && len(u.Addrs) > 0 && to.Addr().Is6() == u.Addrs[0].Is6() {
				ways = append(ways, multipath.Way{From: u.Addrs[0], To: to})
			}
		}
	}
	return ways
}
