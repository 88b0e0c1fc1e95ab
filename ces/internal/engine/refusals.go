package engine

import (
	"net/netip"

	"customeredge/alg"
	"customeredge/internal/admin"
	"customeredge/nat"
)

const (
	maxRefusals  = 256 // from each of the realms, the peers and the public
	refusalShare = 16  // from one sender
)

// refusals are the latest refusals, by the kind of link that they came from.
// The public can forge any number of senders, and so must not share a ring
// with the site's hosts.
type refusals [nat.Public + 1]ring

// A ring forgets its oldest entry to make room, or else the oldest of a sender
// that has its whole share.
type ring struct {
	entries []refusal
	clock   uint64
}

type refusal struct {
	from  sender
	clock uint64 // when it last happened
	admin.Refused
}

// repeats reports whether two refusals differ only in time, size or source port.
func (r *refusal) repeats(ev *admin.Event) bool {
	return r.Sent.Dst == ev.Sent.Dst && r.Reason == ev.Reason && r.Proto == ev.Proto && r.From == ev.From && r.To == ev.To && r.ALG == ev.ALG
}

func (r *ring) add(from sender, ev admin.Event) {
	r.clock++
	fresh := refusal{from, r.clock, admin.Refused{Event: ev, Count: 1}}
	var oldest, oldestOwn *refusal
	own := 0
	for i := range r.entries {
		old := &r.entries[i]
		if oldest == nil || old.clock < oldest.clock {
			oldest = old
		}
		if old.from != from {
			continue
		}
		if old.repeats(&ev) {
			fresh.Count += old.Count
			*old = fresh
			return
		}
		if own++; oldestOwn == nil || old.clock < oldestOwn.clock {
			oldestOwn = old
		}
	}
	switch {
	case own >= refusalShare:
		*oldestOwn = fresh
	case len(r.entries) >= maxRefusals:
		*oldest = fresh
	default:
		r.entries = append(r.entries, fresh)
	}
}

func (e *Engine) remember(link nat.Link, ev admin.Event) {
	from, kind := sender{link, ev.Sent.Src.Addr()}, nat.Public
	if l := e.links[link]; l != nil {
		kind = l.kind
	}
	if ev.Reason == string(spoofedSource) || ev.Reason == string(noSession) {
		from.addr = netip.Addr{} // all made-up addresses are one sender
	}
	e.refusals[kind].add(from, ev)
}

// noteRefusal remembers and traces a refusal that is no packet's verdict.
func (e *Engine) noteRefusal(link nat.Link, ev admin.Event) {
	e.remember(link, ev)
	if e.tracer != nil {
		e.tracer.report(ev)
	}
}

func (e *Engine) noteDrop(a *arrival, why Reason) {
	ev := e.event(admin.Drop, why, a.sighting())
	if t := e.tracer; t != nil {
		if t.packet.Tuple == a.tuple() {
			ev.Flags = flagNames(t.packet.flags) // only a packet that it has seen is known to be sound
		}
		t.packet = sighting{}
	}
	e.noteRefusal(a.Link, ev)
}

// noteLookup records why a host was given no address for a name.
func (e *Engine) noteLookup(link nat.Link, asker netip.Addr, name string, why Reason) {
	ev := e.event(admin.Refuse, why, sighting{Tuple: nat.Tuple{Link: link}})
	ev.Proto, ev.From, ev.To = "dns", e.nameAt(link, asker), printable(name)
	ev.Sent.Src = netip.AddrPortFrom(asker, 0)
	e.noteRefusal(link, ev)
}

func (f *follower) noteRefusal(from alg.Side, why Reason) {
	f.e.noteRefusal(f.end(from).Tuple().Link, f.event(admin.Refuse, why, from))
}
