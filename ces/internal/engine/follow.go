package engine

import (
	"errors"
	"net/netip"
	"slices"

	"customeredge/alg"
	"customeredge/ces/internal/algs/stream"
	"customeredge/ces/internal/config"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A plugin is an ALG with the ports that the config gives it.
type plugin struct {
	alg.Spec
	alg alg.ALG
}

func plugins(cfg *config.Config, algs []alg.ALG) []*plugin {
	var ps []*plugin
	for _, a := range algs {
		p := &plugin{Spec: a.Spec(), alg: a}
		p.Ports, p.NamePorts = cfg.ALG[p.Name].Ports, cfg.ALG[p.Name].NamePorts
		ps = append(ps, p)
	}
	return ps
}

// A mode is which ALG follows a flow, and whether it writes names.
type mode struct {
	plugin *plugin
	names  bool
}

// A follower joins one flow to its ALG. It is that ALG's [alg.Flow]; see
// decode.go, encode.go and lease.go.
type follower struct {
	mode
	e       *Engine
	flow    *nat.Flow
	server  nat.Side
	handler alg.Handler
	leases  map[*lease]struct{}

	// Of the current message: what it has only passed on, and how it named
	// other sites' public addresses.
	relayed []relayed
	spelled map[netip.Addr]string

	stream  *stream.Conn // for TCP
	carrier *arrival     // the segment being handled, until it has its verdict

	heldIn uint64 // for UDP: one more than the round in which a datagram was parked
	opaque bool
}

// follow starts the ALG that a new flow calls for, if any.
func (e *Engine) follow(f *nat.Flow, r *route) {
	m, server := e.modeFor(r)
	if m.plugin == nil || r.disables(m.plugin) {
		return
	}
	fl := &follower{mode: m, e: e, flow: f, server: server, leases: make(map[*lease]struct{})}
	e.followers[f] = fl
	fl.handler = m.plugin.alg.Follow(fl)
	if f.Proto() == nat.TCP {
		fl.stream = stream.New(stream.Config{
			Handler: fl,
			Send:    fl.send,
			Fault:   func(error) { fl.count("unreadable") },
			Budget:  &r.payer().streams,
		})
	}
}

func (e *Engine) modeFor(r *route) (m mode, server nat.Side) {
	ends := [2]*party{&r.caller, &r.callee}
	var signalling mode
	for _, end := range ends {
		switch g := e.grants[end.pinhole]; {
		case g == nil:
		case g.purpose == alg.Signalling:
			signalling = g.mode
		case g.purpose == alg.Data && end == &r.callee, g.purpose == alg.Media && end.host != nil:
			return mode{}, nat.Callee // its port may happen to be an ALG's
		}
	}
	for _, side := range []nat.Side{nat.Callee, nat.Caller} {
		for _, p := range e.algs {
			named := func(end *party) bool { return slices.Contains(p.NamePorts, end.Port) }
			if slices.Contains(p.Protos, r.tuple.Proto) && (named(ends[side]) || slices.Contains(p.Ports, ends[side].Port)) {
				return mode{p, named(&r.caller) || named(&r.callee)}, side
			}
		}
	}
	return signalling, nat.Callee
}

func (f *follower) close() {
	delete(f.e.followers, f.flow)
	delete(f.e.busy, f)
	if f.stream != nil {
		f.stream.Close()
	}
	f.closePassive()
}

func (f *follower) closePassive() {
	for l := range f.leases {
		if l.passive {
			l.End()
		}
	}
}

func (f *follower) count(name string) { f.e.events[event{f.plugin.Name, name}]++ }

func (f *follower) end(s alg.Side) *nat.End {
	if s == alg.Server {
		return &f.flow.Ends[f.server]
	}
	return &f.flow.Ends[f.server.Other()]
}

// Proto implements alg.Flow.
func (f *follower) Proto() alg.Proto { return f.flow.Proto() }

// Party implements alg.Flow.
func (f *follower) Party(s alg.Side) alg.Target { return f.end(s).Target() }

// Split and Edit put the follower between the ALG and its stream, so that TCP
// and UDP messages start the same way.
func (f *follower) Split(from alg.Side, data []byte) (int, error) { return f.handler.Split(from, data) }

func (f *follower) Edit(from alg.Side, msg []byte) ([]alg.Edit, error) {
	f.relayed, f.spelled = f.relayed[:0], nil
	f.e.signalled, f.e.offered = nil, f.e.offered[:0]
	edits, err := f.handler.Edit(from, msg)
	if err == nil {
		f.recordMessage(from, msg)
	}
	switch {
	case err == nil && len(edits) > 0:
		f.count("edited")
		f.traceEdits(from, msg, edits)
	case errors.Is(err, alg.ErrRefused):
		f.count("refused")
		f.noteRefusal(from, reasonOf(err))
	}
	return edits, err
}

func (f *follower) handle(a *arrival, from nat.Side) error {
	// An edit makes a new checksum, which must not hide that the old was wrong.
	if !a.NoChecksum && !a.ChecksumOK() {
		return badChecksum
	}
	side := alg.Client
	if from == f.server {
		side = alg.Server
	}
	handle := f.handleDatagram
	if f.stream != nil {
		handle = f.handleSegment
	}
	flags := nat.Flags(a.Flags())
	err := handle(a, side)
	if err != nil {
		return err
	}
	if f.e.flows.Note(f.e.now, f.flow, from, flags); f.flow.State() == nat.Closed {
		f.closePassive()
	}
	return nil
}

func (f *follower) handleDatagram(a *arrival, from alg.Side) error {
	if f.heldIn > f.e.round {
		return alg.ErrPending // do not overtake
	}
	var edits []alg.Edit
	var err error
	if !f.opaque {
		edits, err = f.Edit(from, a.Payload())
	}
	var edited []byte
	if err == nil && len(edits) > 0 {
		edited, err = alg.Apply(append(f.e.scratch[:0], a.Header()...), a.Payload(), edits)
	}
	switch {
	case errors.Is(err, alg.ErrPending):
		f.heldIn = f.e.round + 1
		return err
	case errors.Is(err, alg.ErrRefused), len(edited) > packet.MaxLen:
		return messageRefused
	case errors.Is(err, alg.ErrOpaque):
		f.opaque = true
	case err != nil:
		f.count("unreadable")
	case edited != nil:
		a.Resize(edited)
	}
	// The sender cannot make room for what we add, so it gets no "too big".
	a.AllowFragments(f.e.fragmentID())
	f.e.deliver(a, f.end(from.Other()).Tuple())
	return nil
}

func (f *follower) handleSegment(a *arrival, from alg.Side) error {
	f.carrier = a
	err := f.stream.Handle(f.e.now, from, a.Segment())
	f.watch()
	if f.carrier == nil {
		return nil
	}
	f.carrier = nil
	switch {
	case errors.Is(err, stream.ErrBudget):
		return bufferShare
	case err != nil:
		return badSegment
	}
	f.e.out.Drop(a.Ticket) // the stream has taken its data
	return nil
}

// send gives the first onward segment to the packet that caused it, so that it
// passes the operator's forward chain, and injects any others.
func (f *follower) send(to alg.Side, s packet.Segment) {
	e, t := f.e, f.end(to).Tuple()
	v := packet.TCP(e.scratch, t.Dst, t.Src, s)
	// An ICMP error would quote sequence numbers that the sender never used.
	v.AllowFragments(e.fragmentID())
	a := f.carrier
	if a == nil || a.Aggregate || a.tuple() != f.end(to.Other()).Tuple() {
		e.out.Inject(t.Link, v.Bytes)
		return
	}
	v.Inherit(&a.View)
	f.carrier = nil
	e.forwarded++
	e.out.Forward(a.Ticket, t.Link, v.Bytes)
}

func (f *follower) tick() {
	f.stream.Tick(f.e.now)
	f.watch()
}

func (f *follower) watch() {
	if f.stream.Busy() && f.e.followers[f.flow] == f {
		f.e.busy[f] = struct{}{}
	} else {
		delete(f.e.busy, f)
	}
}
