package engine

import (
	"slices"

	"customeredge/ces/internal/webfront/hello"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// maxReplay bounds what a client may send before the host has answered. Our
// window asks it for less.
const maxReplay = 4 * hello.MaxLen

// A splice joins a client's connection, whose handshake the gateway answered, to
// the one that the gateway then opens to the host.
//
// It repeats nothing by the clock. The client's last segment stays
// unacknowledged until the host has everything, and each time the client repeats
// it, the splice repeats its own SYN or data.
type splice struct {
	e        *Engine
	flow     *nat.Flow
	greeting *greeting // nil once the host has acknowledged all its data
	joined   bool      // the host has answered, and shift is known
	shift    [2]packet.Shift
	mss      int // the host's
}

func (e *Engine) splice(a *arrival, f *nat.Flow, g *greeting) {
	if e.hosts.byID[f.Ends[nat.Callee].Host].ProxyProtocol {
		// The header goes before the client's first byte, so its numbers stay as they are.
		header := hello.ProxyHeader(f.Ends[nat.Callee].Tuple().Dst, g.tuple.Dst)
		g.data, g.seq = append(header, g.data...), g.seq-uint32(len(header))
	}
	s := &splice{e: e, flow: f, greeting: g}
	e.splices[f] = s
	e.flows.Note(e.now, f, nat.Caller, packet.ACK)
	s.sendSYN(a)
}

// sendSYN has a client's packet carry our SYN, through the operator's forward chain.
func (s *splice) sendSYN(a *arrival) {
	e, g, to := s.e, s.greeting, s.flow.Ends[nat.Callee].Tuple()
	syn := packet.TCP(e.scratch, to.Dst, to.Src, packet.Segment{Seq: g.seq - 1, Flags: packet.SYN, Window: 0xffff, Options: g.options.Bytes()})
	syn.ClampMSS(min(a.link.MTU, e.links[to.Link].MTU))
	syn.InheritOptions(&a.View)
	e.forwarded++
	e.out.Forward(a.Ticket, to.Link, syn.Bytes)
}

// join takes each packet of the flow. It either shifts it and reports true, or
// gives the verdict itself.
func (s *splice) join(a *arrival, from nat.Side) (forward bool) {
	if s.greeting != nil {
		handle := s.fromClient
		if from == nat.Callee {
			handle = s.fromHost
		}
		if !handle(a, a.Segment()) {
			return false
		}
	}
	a.Shift(s.shift[from])
	return true
}

func (s *splice) fromClient(a *arrival, seg packet.Segment) (forward bool) {
	g := s.greeting
	repeated := len(seg.Payload) > 0 && int32(g.end()-seg.Seq) >= int32(len(seg.Payload)) && seg.Ack == g.ourSeq
	switch {
	case s.joined && !repeated:
		return true
	case s.joined:
		s.e.out.Drop(a.Ticket)
		s.replay()
	case repeated && !a.Aggregate:
		s.sendSYN(a)
	default:
		if seg.Ack == g.ourSeq && a.ChecksumOK() {
			g.take(seg, maxReplay)
		}
		s.e.out.Drop(a.Ticket)
	}
	return false
}

func (s *splice) fromHost(a *arrival, seg packet.Segment) (forward bool) {
	e, g := s.e, s.greeting
	if s.joined && seg.Flags&packet.SYN == 0 {
		if seg.Flags&packet.ACK != 0 && int32(seg.Ack-g.end()) >= 0 {
			e.endGreeting(g)
			s.greeting = nil
			e.offload(s.flow)
		}
		return true
	}
	e.out.Drop(a.Ticket)
	switch {
	case seg.Flags&packet.ACK == 0 || seg.Ack != g.seq:
	case seg.Flags&packet.RST != 0:
		e.dismiss(g)
	case seg.Flags&packet.SYN != 0:
		host := seg.SYNOptions()
		s.joined, s.mss = true, int(max(host.MSS, cookieMSS[0]))
		s.shift[nat.Caller].Ack, s.shift[nat.Callee].Seq = seg.Seq+1-g.ourSeq, g.ourSeq-seg.Seq-1
		if g.options.Scale != packet.NoScale {
			s.shift[nat.Callee].Scale = max(host.Scale, 0) - ourScale
			if host.Scale == packet.NoScale {
				s.shift[nat.Caller].Scale = g.options.Scale
			}
		}
		s.replay()
	}
	return false
}

// replay sends the host all that the client has said so far.
func (s *splice) replay() {
	e, g, to := s.e, s.greeting, s.flow.Ends[nat.Callee].Tuple()
	// Any client's window has room for this much, and its next ACK gives the real one.
	const window = 14600
	seg := packet.Segment{Seq: g.seq, Ack: g.ourSeq + s.shift[nat.Caller].Ack, Flags: packet.ACK | packet.PSH}
	seg.Window = max(1, uint16(window>>(max(g.options.Scale, 0)-s.shift[nat.Caller].Scale)))
	for seg.Payload = range slices.Chunk(g.data, s.mss) {
		e.out.Inject(to.Link, packet.TCP(e.scratch, to.Dst, to.Src, seg).Bytes)
		seg.Seq += uint32(len(seg.Payload))
	}
}
