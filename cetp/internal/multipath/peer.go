// Package multipath carries a WireGuard device's packets over the best of several
// paths to each peer.
//
// A [Socket] is the device's one UDP socket, and a [Peer] is its endpoint for one
// site. The Peer probes each pair of uplinks (set.go, path.go), measures it
// (window.go), notices its new addresses (ends.go) and chooses (choose.go). WireGuard
// never learns of a path: the Socket sends by whichever the Peer has chosen, and
// WireGuard drops the second copy of a packet as it would a replay.
//
// Where UDP does not pass, a path may be a detour (detour.go): inside the control
// connection (stream.go), or through a relay (relay.go, frame.go). A relay also carries the
// control connection (circuit.go), and helps to open a direct path (punch.go). Trials find
// each path's MTU (size.go).
//
// Packets leave by send.go and write.go, and come by read.go and intake.go.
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
	// Moved is signalled when [Peer.Place] or [Peer.Narrowed] may give another answer.
	Moved chan struct{}

	socket *Socket
	name   name
	secret Secret
	wake   chan struct{}

	// For each packet.
	route  atomic.Pointer[route]
	loaded atomic.Bool // payload has been sent since the last step
	busy   atomic.Bool // the next step is near, so Send need not call for one
	long   atomic.Bool // some of it was over leastMTU
	muted  atomic.Bool
	stream atomic.Pointer[Stream] // nil unless the control connection carries packets

	// For each frame.
	terms           atomic.Pointer[terms]
	hop             atomic.Pointer[hop] // nil unless the peer is extended
	frames          atomic.Uint64       // how many we have sealed
	relayed         atomic.Uint64       // bytes
	payload, upkeep bucket

	mu               sync.Mutex
	set              set
	theirs           Secret
	sendKey, recvKey cipher.AEAD
	counter, newest  uint64
	replays          replay.Filter
	// Whether we, and the peer, want media on two paths.
	weDuplicate, theyDuplicate bool
	placed                     [2]Place // as last signalled: of the best path, and of the connection's
	narrowed                   int      // likewise
}

// A route is where a Peer's packets go. It never changes.
type route struct {
	best, second leg
	duplicate    bool
	extended     bool

	// For when the peer is a relay, or we are.
	direct    leg
	directMTU int
	seenAt    outside
}

// NewPeer returns a peer with no paths. Of two that face each other, one leads.
// Call [Peer.Run] next.
func (s *Socket) NewPeer(zone string, leads bool) *Peer {
	p := &Peer{Moved: make(chan struct{}, 1), socket: s, name: nameOf(zone), wake: make(chan struct{}, 1)}
	_, _ = rand.Read(p.secret[:]) // it cannot fail
	p.route.Store(new(route))
	p.terms.Store(new(terms))
	s.mu.Lock()
	defer s.mu.Unlock()
	p.set = set{clock: clock{time.Now()}, port: s.port, leads: leads, uplinks: s.uplinks, ceiling: int(s.ceiling.Load())}
	s.amend(func(d *directory) { d.byID[p.secret.id()], d.byStation[p.name.station] = p, p })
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
		leg    leg
		manner manner
		packet []byte
	}
	var probes []sealed
	p.update(func(now time.Time) {
		p.busy.Store(false) // first, so that no packet goes unnoticed
		if p.loaded.Swap(false) {
			p.set.notePayload(now)
		}
		if p.long.Swap(false) {
			p.set.lastLong = now
		}
		p.busy.Store(p.set.busy(now))
		p.set.ceiling = int(p.socket.ceiling.Load())
		p.set.setOurs(p.outside())
		wake = p.set.step(now, func(out dispatch) {
			if p.weDuplicate {
				out.Flags |= flagDuplicate
			}
			p.counter++
			m := manner{ttl: out.ttl, whole: out.Flags&flagTrial != 0}
			probes = append(probes, sealed{out.leg, m, out.seal(p.sendKey, p.theirs.id(), p.counter)})
		})
	})
	for _, s := range probes {
		_ = p.send([][]byte{s.packet}, s.leg, s.manner) // the path is down if it goes on
	}
	return wake
}

// update runs f on the set, and publishes what follows from it.
func (p *Peer) update(f func(now time.Time)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	was := p.set.best
	f(time.Now())

	s := &p.set
	r, narrowed := route{extended: s.extended, seenAt: s.seenAt()}, 0
	if s.best != nil {
		r.best = s.best.leg()
		if was != nil && was != s.best {
			p.socket.count("path_changed")
		}
		if mtu := s.mtu(s.best); mtu < s.ceiling {
			narrowed = mtu
		}
	}
	if s.second != nil {
		r.second, r.duplicate = s.second.leg(), p.weDuplicate || p.theyDuplicate
	}
	if direct := s.direct(); direct != nil {
		r.direct, r.directMTU = direct.leg(), s.mtu(direct)
	}
	if old := p.route.Load(); r != *old {
		p.socket.duplicating.Add(int32(oneIf(r.duplicate) - oneIf(old.duplicate)))
		p.route.Store(new(r))
		if r.seenAt != old.seenAt {
			p.socket.wakeThrough(p.name.station)
		}
	}
	control := s.control
	if stream := s.stream(); stream != nil && stream.usable() && r.best.means != UDP {
		control = stream // with UDP down, only this says how the connection is
	}
	if placed := [2]Place{placeOf(s.best), placeOf(control)}; placed != p.placed || narrowed != p.narrowed {
		p.placed, p.narrowed = placed, narrowed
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
func (p *Peer) hear(at time.Time, by leg, packet []byte) {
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
		case in.Flags&(flagTrial|flagEcho) != 0:
			p.set.hearTrial(at, by, &in)
			signal(p.wake)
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

// A Control is a control connection, as far as the paths must know it.
type Control struct {
	Theirs   Secret // the peer's half of the keys
	Extended bool   // the peer knows of trials, detours and ECN

	// It is either a circuit,
	Circuit *Circuit
	// or TCP between these addresses.
	Pair   Pair
	Way    Way
	Dialed bool // by us, so that the way's port is the peer's own
	Stream Stream
}

// Connect notes a new control connection. If we dialed, a probe has left by the time that
// it returns, so the peer will know where to answer a handshake.
func (p *Peer) Connect(c Control) {
	p.update(func(now time.Time) {
		s := &p.set
		if c.Theirs != p.theirs || c.Extended != s.extended {
			// The peer has started afresh, and so have its counts.
			*s = set{clock: s.clock, port: s.port, leads: s.leads, uplinks: s.uplinks, ceiling: s.ceiling, extended: c.Extended}
			p.theirs, p.newest, p.replays = c.Theirs, 0, replay.Filter{}
			p.sendKey, p.recvKey = newKey(&p.secret, &c.Theirs), newKey(&c.Theirs, &p.secret)
			p.hop.Store(nil)
			if c.Extended {
				p.hop.Store(newHop(&p.secret, &c.Theirs))
			}
			s.setRelays(now, p.terms.Load().via)
		}
		if c.Circuit == nil && c.Extended {
			p.stream.Store(&c.Stream)
			s.openStream(now, c.Way)
		} else {
			p.stream.Store(nil)
			s.closeStream()
		}
		switch {
		case c.Circuit != nil:
			s.connectThrough(now, c.Circuit.relay)
		case c.Dialed:
			s.connect(now, c.Pair, c.Way)
		default:
			s.connect(now, c.Pair, Way{c.Way.From, netip.AddrPortFrom(c.Way.To.Addr(), 0)})
		}
	})
	p.step()
	signal(p.wake)
}

// Disconnect notes that there is no control connection.
func (p *Peer) Disconnect() {
	p.update(func(now time.Time) {
		p.stream.Store(nil)
		p.set.connected, p.set.control = false, nil
		p.set.closeStream()
		p.set.choose(now)
	})
}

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

// endpoint is the part of [conn.Endpoint] that WireGuard needs only for roaming,
// which is switched off.
type endpoint struct{}

func (endpoint) ClearSrc()           {}
func (endpoint) SrcToString() string { return "" }
func (endpoint) DstToBytes() []byte  { return nil }
func (endpoint) DstIP() netip.Addr   { return netip.Addr{} }
func (endpoint) SrcIP() netip.Addr   { return netip.Addr{} }
