// Package multipath carries a WireGuard device's packets over the best of several
// paths to each peer.
//
// A [Socket] is the device's one UDP socket, and a [Peer] is its endpoint for one
// site. The Peer probes each pair of uplinks (set.go, path.go), measures it
// (window.go) and chooses (choose.go). WireGuard never learns of a path: the Socket
// sends by whichever the Peer has chosen, and WireGuard drops the second copy of a
// packet as it would a replay.
//
// A path leaves by the uplink that has its source address. The machine's routing
// must see to that.
package multipath

import (
	"context"
	"crypto/cipher"
	"crypto/rand"
	"encoding/hex"
	"math"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.zx2c4.com/wireguard/replay"
)

// A Peer is the paths to one site. Its methods are safe for concurrent use.
type Peer struct {
	endpoint
	// Moved is signalled when [Peer.Place] may give another answer.
	Moved chan struct{}

	socket *Socket
	secret Secret
	wake   chan struct{}

	// For each packet.
	route  atomic.Pointer[route]
	loaded atomic.Bool // payload has been sent since the last step
	busy   atomic.Bool // the next step is near, so Send need not call for one
	muted  atomic.Bool

	mu               sync.Mutex
	set              set
	theirs           Secret
	sendKey, recvKey cipher.AEAD
	counter, newest  uint64
	replays          replay.Filter
	// Whether we, and the peer, want media on two paths.
	weDuplicate, theyDuplicate bool
	placed                     [2]Place // as last signalled: of the best path, and of the connection's
	control                    *path
}

// A route is where a Peer's packets go. It never changes.
type route struct {
	best, second Way
	duplicate    bool
}

// NewPeer returns a peer with no paths. Of two that face each other, one leads.
// Call [Peer.Run] next.
func (s *Socket) NewPeer(leads bool) *Peer {
	p := &Peer{Moved: make(chan struct{}, 1), socket: s, wake: make(chan struct{}, 1)}
	_, _ = rand.Read(p.secret[:]) // it cannot fail
	p.route.Store(new(route))
	s.mu.Lock()
	defer s.mu.Unlock()
	p.set = set{clock: clock{time.Now()}, port: s.port, leads: leads, uplinks: s.uplinks}
	s.peers[p.secret.id()] = p
	return p
}

// Run sends probes until ctx is done, and then removes the peer from its socket.
func (p *Peer) Run(ctx context.Context) {
	defer p.socket.remove(p)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-p.wake:
		}
		timer.Reset(time.Until(p.step()))
	}
}

func (p *Peer) step() (wake time.Time) {
	type sealed struct {
		way    Way
		packet []byte
	}
	var probes []sealed
	p.update(func(now time.Time) {
		p.busy.Store(false) // first, so that no packet goes unnoticed
		if p.loaded.Swap(false) {
			p.set.notePayload(now)
		}
		p.busy.Store(p.set.busy(now))
		wake = p.set.step(now, func(w Way, out probe) {
			if p.weDuplicate {
				out.Flags |= flagDuplicate
			}
			p.counter++
			probes = append(probes, sealed{w, out.seal(p.sendKey, p.theirs.id(), p.counter)})
		})
	})
	for _, s := range probes {
		_ = p.socket.write([][]byte{s.packet}, s.way) // the path is down if it goes on
	}
	return wake
}

// update runs f on the set, and publishes what follows from it.
func (p *Peer) update(f func(now time.Time)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	was := p.set.best
	f(time.Now())

	var r route
	if best := p.set.best; best != nil {
		if r.best = best.way; was != nil && was != best {
			p.socket.count("path_changed")
		}
	}
	if p.set.second != nil {
		r.second, r.duplicate = p.set.second.way, p.weDuplicate || p.theyDuplicate
	}
	if old := p.route.Load(); r != *old {
		p.socket.duplicating.Add(int32(oneIf(r.duplicate) - oneIf(old.duplicate)))
		p.route.Store(&r)
	}
	if placed := [2]Place{placeOf(p.set.best), placeOf(p.control)}; placed != p.placed {
		p.placed = placed
		signal(p.Moved)
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// hear takes a packet that claims to be a probe from the peer.
func (p *Peer) hear(at time.Time, by Way, packet []byte) {
	p.update(func(time.Time) {
		var in probe
		if p.recvKey == nil {
			return
		}
		switch counter, ok := in.open(p.recvKey, packet); {
		case !ok:
			p.socket.count("probe_forged")
		case !p.replays.ValidateCounter(counter, math.MaxUint64):
			p.socket.count("probe_replay")
		default:
			if counter > p.newest {
				p.newest, p.theyDuplicate = counter, in.Flags&flagDuplicate != 0
			}
			p.set.hear(at, by, &in, counter == p.newest)
			signal(p.wake)
		}
	})
}

// Secret returns our half of the keys, for the control connection to carry.
func (p *Peer) Secret() Secret { return p.secret }

// Connect notes a new control connection, its path and the peer's half of the keys.
// The way has a port only if we dialed. A probe has then left by the time that it
// returns, so the peer will know where to answer a handshake.
func (p *Peer) Connect(theirs Secret, pair Pair, w Way) {
	p.update(func(now time.Time) {
		if theirs != p.theirs {
			// The peer has started afresh, and so have its counts.
			p.set = set{clock: p.set.clock, port: p.set.port, leads: p.set.leads, uplinks: p.set.uplinks}
			p.theirs, p.newest, p.replays = theirs, 0, replay.Filter{}
			p.sendKey, p.recvKey = newKey(&p.secret, &theirs), newKey(&theirs, &p.secret)
		}
		p.control = p.set.connect(now, pair, w)
		p.control.moves = 0
	})
	p.step()
	signal(p.wake)
}

// Disconnect notes that there is no control connection.
func (p *Peer) Disconnect() {
	p.update(func(time.Time) { p.set.connected, p.control = false, nil })
}

// SetDuplicate says whether we want media sent on two paths, in both directions.
func (p *Peer) SetDuplicate(on bool) { p.update(func(time.Time) { p.weDuplicate = on }) }

// Measure has both sides probe each path hundreds of times a second, for a time.
func (p *Peer) Measure(d time.Duration) {
	p.update(func(now time.Time) { p.set.measure(now.Add(d)) })
	signal(p.wake)
}

// Muted runs f while all that WireGuard sends to the peer is discarded.
func (p *Peer) Muted(f func()) {
	p.muted.Store(true)
	defer p.muted.Store(false)
	f()
}

// DstToString returns the name by which the Socket's ParseEndpoint finds the peer.
func (p *Peer) DstToString() string {
	id := p.secret.id()
	return hex.EncodeToString(id[:])
}

// A Place is a path as it stands. Places are comparable.
type Place struct {
	Pair
	Way   Way
	State State
	Moves int // how often its addresses have changed since it got the control connection
}

func placeOf(p *path) Place {
	if p == nil {
		return Place{}
	}
	return Place{p.Pair, p.way, p.state, p.moves}
}

// Place returns the path in use, and that of the control connection.
func (p *Peer) Place() (best, control Place) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.placed[0], p.placed[1]
}

// A Report describes a path.
type Report struct {
	Place
	Uplink string // empty for slot zero
	Since  time.Time
	Best   bool
	Copies bool // it carries a copy of media
	Figures
}

// Reports describes the paths that have addresses, or have been up.
func (p *Peer) Reports() (reports []Report) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := &p.set
	for _, path := range s.paths {
		if !path.usable() && path.confirmed.IsZero() || int(path.Local) > len(s.uplinks) {
			continue
		}
		r := Report{Place: placeOf(path), Since: path.since, Best: path == s.best, Copies: path == s.second && p.route.Load().duplicate}
		if path.Local != 0 {
			r.Uplink = s.uplinks[path.Local-1].Name
		}
		if path.state == Up {
			r.Figures = path.window.figures()
		}
		reports = append(reports, r)
	}
	return reports
}

// endpoint is the part of [conn.Endpoint] that WireGuard needs only for roaming,
// which is switched off.
type endpoint struct{}

func (endpoint) ClearSrc()           {}
func (endpoint) SrcToString() string { return "" }
func (endpoint) DstToBytes() []byte  { return nil }
func (endpoint) DstIP() netip.Addr   { return netip.Addr{} }
func (endpoint) SrcIP() netip.Addr   { return netip.Addr{} }
