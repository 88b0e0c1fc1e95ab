package multipath

import (
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"golang.zx2c4.com/wireguard/device"
)

// Terms are what the site's config says of a peer.
type Terms struct {
	// Duplicate has media sent on two paths, in both directions.
	Duplicate bool
	// Via are the zones of the peers that may relay to and from it.
	Via []string
	// RelayRate is how many kilobits a second we relay from it, to others that have a rate.
	RelayRate uint32
}

// terms are Terms as each packet needs them. They never change.
type terms struct {
	via       []name
	relayRate uint32
}

func (t *terms) isVia(relay station) bool {
	return slices.ContainsFunc(t.via, func(n name) bool { return n.station == relay })
}

// SetTerms replaces the peer's terms.
func (p *Peer) SetTerms(t Terms) {
	own := &terms{relayRate: t.RelayRate}
	for _, zone := range t.Via {
		own.via = append(own.via, nameOf(zone))
	}
	p.update(func(now time.Time) {
		p.terms.Store(own)
		p.weDuplicate = t.Duplicate
		p.set.setRelays(now, own.via)
	})
	signal(p.wake)
}

// Relayed returns how many bytes we have relayed from the peer.
func (p *Peer) Relayed() uint64 { return p.relayed.Load() }

// A refusal is why a relay has not passed a packet on.
type refusal uint8

const (
	refusedSender refusal = iota + 1
	// One answer for a site that is unknown, has no grant or is away, so that a relay
	// does not tell who its other peers are.
	refusedReceiver
)

var (
	errNotOurRelay   = errors.New("it does not relay for this site")
	errNotTheirRelay = errors.New("it does not relay for that site, or is not connected to it")
)

func (r refusal) err() error {
	if r == refusedSender {
		return errNotOurRelay
	}
	return errNotTheirRelay
}

const (
	// A peer may run this far ahead of its rate, and twice as far with short packets. So
	// a transfer loses packets before a call does.
	relayBurst = 100 * time.Millisecond
	leastBurst = 64 << 10 // bytes
	// upkeepRate is for probes and circuits, apart from payload, in kilobits a second.
	upkeepRate = 4000
)

// A bucket polices a rate without a lock. It holds the time up to which the rate is spent.
type bucket struct{ spent atomic.Int64 }

func (b *bucket) admit(now time.Duration, size int, kilobits uint32) bool {
	timeFor := func(bytes int) time.Duration {
		return time.Duration(bytes) * 8 * time.Millisecond / time.Duration(kilobits)
	}
	burst := max(relayBurst, timeFor(leastBurst))
	if size <= leastMTU {
		burst *= 2
	}
	for {
		was := b.spent.Load()
		from := max(time.Duration(was), now)
		if from-now > burst {
			return false
		}
		if b.spent.CompareAndSwap(was, int64(from+timeFor(size))) {
			return true
		}
	}
}

func isWireGuard(packet []byte) bool { return packet[0] <= device.MessageTransportType }

// fits reports whether a packet in a frame would reach the peer whole, as far as is known.
func (p *Peer) fits(packet []byte) bool {
	return len(packet)+frameOverhead <= p.route.Load().directMTU+device.MessageTransportSize
}

// isTrial tells a probe that is a trial of some size. Frames may be fragmented, so such a
// one is sent on only if it fits the next hop.
func isTrial(packet []byte) bool { return packet[0] == probeType && len(packet) > probeSize }

// A forwarder passes frames from one peer to another. It belongs to one goroutine.
type forwarder struct {
	socket *Socket
	to     *Peer
	frames [][]byte // for that one, in the buffers that they came in
}

// forward takes an opened frame that a peer wants relayed. Call flush before its buffer is reused.
func (f *forwarder) forward(from *Peer, other station, frame []byte, c class) {
	packet, now := inside(frame), time.Since(f.socket.started)
	if !isWireGuard(packet) && !from.upkeep.admit(now, len(frame), upkeepRate) {
		f.socket.count("relay_over_rate")
		return
	}
	rate, to := from.terms.Load().relayRate, f.socket.station(other)
	switch {
	case rate == 0:
		f.refuse(from, other, packet, refusedSender)
	case to == nil || to == from || to.terms.Load().relayRate == 0 || to.hop.Load() == nil:
		f.refuse(from, other, packet, refusedReceiver)
	case isWireGuard(packet) && !from.payload.admit(now, len(frame), rate):
		f.socket.count("relay_over_rate")
	case isTrial(packet) && !to.fits(packet):
	default:
		f.queue(from, to, frame, c)
	}
}

func (f *forwarder) queue(from, to *Peer, frame []byte, c class) {
	h := to.hop.Load()
	if h == nil { // it has gone just now
		return
	}
	if to != f.to {
		f.flush()
	}
	from.relayed.Add(uint64(len(frame)))
	to.noteSent(inside(frame))
	h.seal(frame, roleRelayed, c, from.name.station, to.frames.Add(1))
	f.to, f.frames = to, append(f.frames, frame)
}

// refuse answers only probes and segments, which the upkeep rate has bounded.
func (f *forwarder) refuse(from *Peer, other station, packet []byte, why refusal) {
	f.socket.count("relay_refused")
	if !isWireGuard(packet) {
		_ = from.sendFramed([][]byte{{byte(why)}}, roleRefused, other) // it will ask again
	}
}

func (f *forwarder) flush() {
	if len(f.frames) > 0 && f.to.sendDirect(f.frames) != nil {
		f.socket.count("relay_unsent")
	}
	f.to, f.frames = nil, f.frames[:0]
}

// refusedBy notes that a relay will not carry packets to the peer.
func (p *Peer) refusedBy(relay station, cause error) {
	p.update(func(now time.Time) {
		if path := p.set.find(leg{means: Relayed, relay: relay}, Pair{}); path != nil {
			path.refusal = cause
			if path.state != Down {
				path.fail(now)
			}
			p.set.choose(now)
		}
	})
}

// wakeThrough has the peers that use a relay look at it again.
func (s *Socket) wakeThrough(relay station) {
	for _, p := range s.directory.Load().byID {
		if p.terms.Load().isVia(relay) {
			signal(p.wake)
		}
	}
}

// RetryRelay has the paths through a relay probed at once, as it has just connected.
func (p *Peer) RetryRelay(zone string) {
	p.update(func(time.Time) {
		if path := p.set.find(leg{means: Relayed, relay: nameOf(zone).station}, Pair{}); path != nil {
			path.due = true
		}
	})
	signal(p.wake)
}

// outside returns where the peer's relays see our uplinks. The first that knows counts.
func (p *Peer) outside() (o outside) {
	for _, via := range slices.Backward(p.terms.Load().via) {
		if relay := p.socket.station(via.station); relay != nil {
			for i, seen := range relay.route.Load().seenAt {
				if seen.IsValid() {
					o[i] = seen
				}
			}
		}
	}
	return o
}
