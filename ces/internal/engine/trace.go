package engine

import (
	"fmt"
	"net/netip"
	"strings"

	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// observed is what the engine keeps for operators. No decision depends on it.
type observed struct {
	tracer     *tracer // nil unless someone is watching
	refusals   refusals
	logMapping func(admin.Mapping)
}

// A tracer stands in for the engine's Output, and so sees every verdict, at no
// cost to an engine without one.
type tracer struct {
	Output
	e      *Engine
	report func(admin.Event)
	packet sighting // the one being decided, until it has been reported
}

// A sighting is a packet as it arrived, before any rewriting.
type sighting struct {
	nat.Tuple
	flags  uint8
	length int
}

func (a *arrival) sighting() sighting {
	return sighting{Tuple: a.tuple(), length: len(a.Bytes)}
}

// Trace has report called for each verdict, refusal and edit, or with nil ends
// that. Like an Output, report must not block or call the engine.
func (e *Engine) Trace(report func(admin.Event)) {
	if e.tracer != nil {
		e.out, e.tracer = e.tracer.Output, nil
	}
	if report != nil {
		e.tracer = &tracer{Output: e.out, e: e, report: report}
		e.out = e.tracer
	}
}

// see says which packet the next verdict is for.
func (t *tracer) see(a *arrival) {
	if t == nil {
		return
	}
	t.packet = a.sighting()
	if !a.IsFragment() {
		t.packet.flags = a.Flags()
	}
}

// tell reports the verdict on the packet last seen, if none has been. out is
// how it leaves, if it does.
func (t *tracer) tell(v admin.Verdict, out nat.Tuple) {
	if t == nil || t.packet == (sighting{}) {
		return
	}
	ev := t.e.event(v, "", t.packet)
	ev.Delivered, t.packet = admin.Tuple{Src: out.Src, Dst: out.Dst}, sighting{}
	if l := t.e.links[out.Link]; l != nil && l.kind == nat.Local {
		ev.To = t.e.nameAt(out.Link, out.Dst.Addr()) // an ICMP error has no flow of its own to tell
	}
	t.report(ev)
}

func (t *tracer) Forward(ticket Ticket, to nat.Link, b []byte) {
	var v packet.View
	_ = v.Parse(b) // we made it
	t.tell(admin.Forward, nat.Tuple{Link: to, Src: v.Src, Dst: v.Dst})
	t.Output.Forward(ticket, to, b)
}

func (t *tracer) Keep(ticket Ticket, b []byte) {
	t.tell(admin.Keep, nat.Tuple{})
	t.Output.Keep(ticket, b)
}

// Drop finds that a packet dropped for a reason has been reported already.
func (t *tracer) Drop(ticket Ticket) {
	t.tell(admin.Absorb, nat.Tuple{})
	t.Output.Drop(ticket)
}

func (e *Engine) event(v admin.Verdict, why Reason, s sighting) admin.Event {
	ev := admin.Event{
		Time: e.now, Verdict: v, Reason: string(why), Why: meanings[why],
		Interface: e.interfaceName(s.Link), Flags: flagNames(s.flags), Length: s.length,
	}
	if s.Src.IsValid() {
		ev.Proto, ev.Sent = s.Proto.String(), admin.Tuple{Src: s.Src, Dst: s.Dst}
		from, to := e.parties(s.Tuple)
		ev.From, ev.To = printable(from), printable(to)
	}
	return ev
}

func (e *Engine) interfaceName(id nat.Link) string {
	if l := e.links[id]; l != nil {
		return l.name
	}
	return ""
}

// parties names the sender and receiver of a packet, as far as they can be told.
func (e *Engine) parties(t nat.Tuple) (from, to string) {
	if f, side := e.flows.Lookup(t); f != nil {
		return e.nameOf(f.Ends[side].Target().Endpoint), e.nameOf(f.Ends[side.Other()].Target().Endpoint)
	}
	if l := e.links[t.Link]; l != nil && l.kind == nat.Peer {
		if s, err := e.sessionOf(t); err == nil {
			return fullName(s.Remote, s.Peer), e.ownName(s.Local)
		}
	}
	from, to = e.nameAt(t.Link, t.Src.Addr()), t.Dst.Addr().String()
	if b := e.bindings.ByProxy(t.Dst.Addr()); b != nil {
		to = e.nameOf(b.Endpoint)
	} else if target, ok := e.behind(t.Proto, e.called(t)); ok {
		to = e.nameOf(target.Endpoint)
	}
	return from, to
}

func (e *Engine) nameAt(id nat.Link, a netip.Addr) string {
	if l := e.links[id]; l != nil && l.kind == nat.Local {
		if h := e.hosts.byAddr[hostKey{l.realm.Name, a}]; h != nil {
			return e.nameOf(h.endpoint())
		}
	}
	return a.String()
}

func flagNames(flags uint8) string {
	var names []string
	for bit, name := range []string{"FIN", "SYN", "RST", "PSH", "ACK"} {
		if flags&(1<<bit) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, ",")
}

// printable makes text from the network short, and harmless wherever it is shown.
func printable(text string) string {
	const limit = 256
	unsafe := func(r rune) bool { return r < ' ' || r > '~' }
	if len(text) > limit {
		text = text[:limit] + "..."
	}
	if !strings.ContainsFunc(text, unsafe) {
		return text
	}
	var b []byte
	for _, c := range []byte(text) {
		if unsafe(rune(c)) {
			b = fmt.Appendf(b, `\x%02x`, c)
		} else {
			b = append(b, c)
		}
	}
	return string(b)
}
