package algs

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/algs/stream"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A mode is which ALG follows a flow, and whether it writes names.
type mode struct {
	plugin *plugin
	names  bool
}

// A follower joins one flow to its ALG. It is attached to the flow, and is that
// ALG's [alg.Flow].
type follower struct {
	mode
	a       *ALGs
	flow    *table.Flow
	server  nat.Side
	handler alg.Handler
	leases  map[*lease]struct{}
	message message

	stream    *stream.Conn    // for TCP
	flags     [2]nat.Flags    // by side, as in a Connection
	announced []*lease        // those that have had a Data pinhole, oldest first
	recorded  uint64          // its ID in the journal, or zero
	carrier   *wire.Arrival   // the segment being handled, until it has its verdict
	waits     [2]*reason.Wait // by side, while a message is held back

	redirected [2]uint16     // by side, the port at which its datagrams are delivered instead
	ownCLAT    [2]netip.Addr // by side, the IPv4 address that it has from a translator of its own

	unreadable run  // of the latest datagrams
	served     bool // it has had an edit or a lease, so it is of the ALG's protocol
	opaque     bool
	crashed    time.Time // zero unless its ALG has panicked
}

// message is what is known of the message being edited.
type message struct {
	relayed []relayed             // what it has only passed on
	spelled map[netip.Addr]string // how it named other sites' public addresses
	wait    reason.Wait           // why Encode last said to wait

	where     map[nat.ID]netip.Addr // at which of its addresses it last named a host
	undecided bool                  // it has an address whose host is being asked for
}

// Join starts the ALG that a new flow calls for, or else ties the flow to the
// pinholes that it uses.
func (a *ALGs) Join(now time.Time, f *table.Flow, ends [2]*table.Party, payer *site.Account) {
	a.now = now
	if m, server := a.modeFor(f.Proto(), ends); m.plugin != nil {
		a.follow(f, m, server, payer)
		return
	}
	for side, end := range ends {
		a.attach(end.Pinhole, f, nat.Side(side))
	}
	a.assign(f)
	a.lookForCalls(f, ends)
}

// WouldFollow names the ALG that a flow between two parties calls for, if any.
func (a *ALGs) WouldFollow(proto nat.Proto, ends [2]*table.Party) string {
	if m, _ := a.modeFor(proto, ends); m.plugin != nil {
		return m.plugin.Name
	}
	return ""
}

// Following names the ALG that follows a flow, if any.
func Following(f *table.Flow) string {
	if fl, ok := table.Attached[*follower](f); ok {
		return fl.plugin.Name
	}
	return ""
}

// MayGoOn reports whether the ALG that follows a flow, if any, is still on for it.
func MayGoOn(f *table.Flow, ends [2]*table.Party) bool {
	fl, ok := table.Attached[*follower](f)
	return !ok || !fl.plugin.isOff() && !fl.plugin.isOffFor(ends)
}

func (p *plugin) isOffFor(ends [2]*table.Party) bool {
	return ends[nat.Caller].Host.Disables(p.Name) || ends[nat.Callee].Host.Disables(p.Name)
}

func (a *ALGs) modeFor(proto nat.Proto, ends [2]*table.Party) (mode, nat.Side) {
	var m mode
	for side, end := range ends {
		switch g := a.grants[end.Pinhole]; {
		case g == nil:
		case g.purpose == alg.Signalling:
			m = g.mode
		case g.purpose == alg.Data && nat.Side(side) == nat.Callee, g.purpose == alg.Media && end.Host != nil:
			return mode{}, nat.Callee // its port may happen to be an ALG's
		}
	}
	p, server := a.pluginAt(proto, ends)
	if p != nil {
		m = mode{p, slices.Contains(p.NamePorts, ends[nat.Caller].Port) || slices.Contains(p.NamePorts, ends[nat.Callee].Port)}
	}
	if m.plugin != nil && m.plugin.isOffFor(ends) {
		return mode{}, nat.Callee
	}
	return m, server
}

// pluginAt returns the ALG that has the port of either end, or nil, and which end that is.
func (a *ALGs) pluginAt(proto nat.Proto, ends [2]*table.Party) (*plugin, nat.Side) {
	for _, side := range []nat.Side{nat.Callee, nat.Caller} {
		for _, p := range a.plugins {
			if p.hasPort(proto, ends[side].Port) {
				return p, side
			}
		}
	}
	return nil, nat.Callee
}

func (a *ALGs) follow(f *table.Flow, m mode, server nat.Side, payer *site.Account) *follower {
	fl := &follower{mode: m, a: a, flow: f, server: server, leases: make(map[*lease]struct{})}
	f.Attach(fl)
	if f.Proto() == nat.TCP {
		fl.stream = stream.New(stream.Config{
			Handler: fl,
			Send:    fl.send,
			Fault:   func(error) { fl.count("unreadable") },
			Budget:  &payer.Streams,
		})
	}
	fl.guard(func() { fl.handler = m.plugin.alg.Follow(fl) })
	return fl
}

func (f *follower) count(name string) { f.a.counters.Event(f.plugin.Name, name) }

func (f *follower) sideOf(s alg.Side) nat.Side {
	if s == alg.Server {
		return f.server
	}
	return f.server.Other()
}

func (f *follower) end(s alg.Side) *nat.End { return &f.flow.Ends[f.sideOf(s)] }

// host returns the host of ours at one side, or nil.
func (f *follower) host(s alg.Side) *site.Host { return f.a.site.Hosts.ByID(f.end(s).Host) }

// Proto implements alg.Flow.
func (f *follower) Proto() alg.Proto { return f.flow.Proto() }

// Party implements alg.Flow.
func (f *follower) Party(s alg.Side) alg.Target { return f.end(s).Target() }

// Split and Edit put the follower between the ALG and its stream, so that TCP and
// UDP messages start the same way.
func (f *follower) Split(from alg.Side, data []byte) (n int, err error) {
	if !f.guard(func() { n, err = f.handler.Split(from, data) }) {
		return 0, nil // so nothing passes
	}
	switch {
	case errors.Is(err, alg.ErrOpaque) && len(f.plugin.SecurePorts) > 0:
		f.a.noteSecureLine(f.flow)
	case errors.Is(err, alg.ErrPending):
		return 0, nil
	case n == 0 && err == nil && f.server == nat.Caller && !f.served:
		return 0, alg.ErrDoubtful // the caller may have got the port by chance
	}
	return n, err
}

func (f *follower) Edit(from alg.Side, msg []byte) (edits []alg.Edit, err error) {
	f.message, f.waits[from] = message{relayed: f.message.relayed[:0]}, nil
	f.a.calls.startMessage()
	ok := f.guard(func() { edits, err = f.handler.Edit(from, msg) })
	f.a.saveTouched()
	if !ok {
		return nil, alg.ErrRefused
	}
	f.served = f.served || len(edits) > 0 || len(f.leases) > 0
	switch {
	case errors.Is(err, alg.ErrSkipped) && f.stream != nil:
		f.count("unreadable")
		return nil, nil
	case err == nil:
		f.unreadable = run{}
		f.recordMessage(from, msg)
		if len(edits) > 0 {
			f.count("edited")
			f.a.Observer.Edited(f.plugin.Name, f.flow, f.sideOf(from), msg, edits)
		}
	case errors.Is(err, alg.ErrPending):
		f.waits[from] = new(f.message.wait)
	case errors.Is(err, alg.ErrRefused):
		f.count("refused")
		f.a.Observer.Refused(f.plugin.Name, f.flow, f.sideOf(from), reason.Of(err))
	}
	return edits, err
}

// Packet implements table.Attachment. It takes every packet that it does not refuse.
func (f *follower) Packet(now time.Time, _ *table.Flow, a *wire.Arrival, from nat.Side) (taken bool, err error) {
	size := uint64(len(a.Bytes))
	f.a.now = now
	side, flags := alg.Client, nat.Flags(a.Flags())
	if from == f.server {
		side = alg.Server
	}
	switch {
	case f.hasCrashed():
		err = f.quarantine()
	case !a.NoChecksum && !a.ChecksumOK(): // an edit makes a new one, which must not hide that
		err = reason.BadChecksum
	case f.stream != nil:
		err = f.handleSegment(a, side)
	default:
		err = f.handleDatagram(a, side)
	}
	if err != nil {
		return false, err
	}
	f.a.table.Note(now, f.flow, from, flags)
	f.a.table.Count(f.flow, from, size)
	if f.flow.State() == nat.Closed {
		f.closePassive()
	}
	f.offload()
	return true, nil
}

// MayOffload implements table.Attachment.
func (*follower) MayOffload(*packet.Translation) bool { return false }

// Ended implements table.Attachment.
func (f *follower) Ended(now time.Time, _ *table.Flow) {
	f.a.now = now
	if f.stream != nil {
		f.stream.Close()
		f.watch()
	}
	f.closePassive()
}

// Keeps implements table.Keeper: a flow that this one announced may still be running.
func (f *follower) Keeps() bool {
	for l := range f.leases {
		if l.inUse() {
			return true
		}
	}
	return false
}

// Quote implements table.Quoter. The ALG wrote the payload with the addresses of
// another realm.
func (*follower) Quote(quoted *packet.View, _ nat.Side) { quoted.Redact() }

func (f *follower) closePassive() {
	for l := range f.leases {
		if l.passive {
			l.End()
		}
	}
}

func (f *follower) handleDatagram(a *wire.Arrival, from alg.Side) error {
	var edits []alg.Edit
	var edited []byte
	var err error
	if !f.opaque {
		edits, err = f.Edit(from, a.Payload())
	}
	if err == nil && len(edits) > 0 {
		edited, err = alg.Apply(append(f.a.out.Scratch(), a.Header()...), a.Payload(), edits)
	}
	switch {
	case f.hasCrashed():
		return reason.ALGFailed
	case errors.Is(err, alg.ErrPending):
		return f.message.wait
	case errors.Is(err, alg.ErrRefused), len(edited) > packet.MaxLen:
		return reason.MessageRefused
	case errors.Is(err, alg.ErrOpaque):
		f.opaque = true
	case err != nil:
		f.count("unreadable")
		f.opaque = !f.served && f.unreadable.add(f.a.now)
	case edited != nil:
		a.Resize(edited)
	}
	// The sender cannot make room for what we add, so it gets no "too big".
	f.a.out.AllowFragments(&a.View)
	f.a.out.Deliver(a, f.destination(from.Other()))
	return nil
}

func (f *follower) handleSegment(a *wire.Arrival, from alg.Side) error {
	f.carrier = a
	err := f.stream.Handle(f.a.now, from, a.Segment())
	carried := f.carrier == nil
	f.carrier = nil
	if carried || err == nil {
		f.flags[f.sideOf(from)] |= nat.Flags(a.Flags() & (packet.ACK | packet.FIN))
	}
	f.watch()
	switch {
	case carried:
		return nil
	case f.hasCrashed():
		return reason.ALGFailed
	case errors.Is(err, stream.ErrBudget):
		return reason.BufferShare
	case err != nil:
		return reason.BadSegment
	}
	f.a.out.Drop(a.Ticket) // the stream has taken its data
	return nil
}

// send gives the first onward segment to the packet that caused it, so that it
// passes the operator's forward chain, and injects any others.
func (f *follower) send(to alg.Side, s packet.Segment) {
	if f.hasCrashed() {
		return
	}
	out, t := f.a.out, f.end(to).Tuple()
	v := out.TCP(t.Dst, t.Src, s)
	// An ICMP error would quote sequence numbers that the sender never used.
	out.AllowFragments(&v)
	a := f.carrier
	if a == nil || a.Aggregate || a.Tuple() != f.end(to.Other()).Tuple() {
		out.Inject(t.Link, v.Bytes)
		return
	}
	v.Inherit(&a.View)
	f.carrier = nil
	out.Forward(a.Ticket, t.Link, v.Bytes)
}

func (f *follower) tick() {
	if f.a.table.Check(f.a.now, f.flow) {
		f.stream.Tick(f.a.now)
		f.watch()
	}
}

// watch notes what the stream needs, after each call to it.
func (f *follower) watch() {
	if f.hasCrashed() {
		f.stream.Close()
	}
	f.record()
	delete(f.a.busy, f)
	delete(f.a.waiting, f)
	if f.stream.Busy() && !f.flow.HasEnded() {
		f.a.busy[f] = struct{}{}
		if f.waits != [2]*reason.Wait{} {
			f.a.waiting[f] = struct{}{}
		}
	}
}
