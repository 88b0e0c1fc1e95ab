package multipath

import (
	"time"

	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"

	"customeredge/cetp/internal/circuit"
)

// An arrival is how a packet has come.
type arrival struct {
	leg
	peer  *Peer // nil if it came by UDP, and so could be anyone's
	class class
	stamp int64 // by the wall clock; zero if the kernel does not say
}

// time leaves out the wait in the socket, which is our processing time and no part of the
// path's. A wait that makes no sense comes of the wall clock having been set.
func (a *arrival) time() time.Time {
	at := time.Now()
	if wait := time.Duration(at.UnixNano() - a.stamp); wait > 0 && wait < longestHold {
		return at.Add(-wait)
	}
	return at
}

// An intake sorts packets by their first byte, and fills a batch with those that are for
// WireGuard. Each reader has its own.
type intake struct {
	forwarder

	packets [][]byte
	sizes   []int
	from    []conn.Endpoint
	n       int
}

func (in *intake) begin(packets [][]byte, sizes []int, from []conn.Endpoint) {
	in.packets, in.sizes, in.from, in.n = packets, sizes, from, 0
}

func (in *intake) full() bool { return in.n == len(in.packets) }

func (in *intake) end() int {
	in.flush()
	in.socket.replays.inspect(in.packets[:in.n], in.sizes)
	return in.n
}

// take needs room for one packet. WireGuard sends any cookie to origin.
func (in *intake) take(packet []byte, a *arrival, origin conn.Endpoint) {
	switch {
	case isProbe(packet):
		if p := in.sender(packet, a, "probe_unknown_peer"); p != nil {
			p.hear(a.time(), a.leg, packet)
		}
	case isFrame(packet) && a.means != Relayed:
		if p := in.sender(packet, a, "frame_unknown_peer"); p != nil {
			in.takeFrame(p, packet, a)
		}
	default:
		buffer := in.packets[in.n]
		in.sizes[in.n], in.from[in.n] = copy(buffer, packet), origin
		if cap(buffer) == device.MaxMessageSize {
			*classSlot(buffer, len(packet)-device.MessageTransportSize) = byte(a.class)
		}
		in.n++
	}
}

// sender returns the peer that a probe or a frame claims to be from, or counts that there is none.
func (in *intake) sender(packet []byte, a *arrival, unknown string) *Peer {
	p := in.socket.peer(addressee(packet))
	if p == nil || a.peer != nil && p != a.peer {
		in.socket.count(unknown)
		return nil
	}
	return p
}

func (in *intake) takeFrame(p *Peer, frame []byte, a *arrival) {
	s, h := in.socket, p.hop.Load()
	if h == nil {
		s.count("frame_unknown_peer")
		return
	}
	other, ok := h.open(frame)
	if !ok {
		s.count("frame_forged")
		return
	}
	if a.means == UDP && !h.isFresh(frame) {
		s.count("frame_replay")
		return
	}
	c, ok := class(frame[frameClass]).leaving(a.class)
	switch packet, r := inside(frame), role(frame[frameRole]); {
	case !ok:
		s.count("tunnel_congested")
	case r == roleOnward:
		in.forward(p, other, frame, c)
	case r == roleRefused:
		s.hearRefusal(other, p.name.station, refusal(packet[0]).err())
	case r == roleOwn:
		s.hearSegment(packet, p.name.station, name{})
	case r != roleRelayed:
		s.count("frame_malformed")
	case packet[0] == circuit.Type:
		s.hearSegment(packet, other, p.name)
	default:
		if far := s.station(other); far != nil && far.terms.Load().isVia(p.name.station) {
			in.take(packet, &arrival{leg{means: Relayed, relay: p.name.station}, far, c, a.stamp}, far)
		} else {
			s.count("relay_unwanted")
		}
	}
}
