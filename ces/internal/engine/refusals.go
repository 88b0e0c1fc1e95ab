package engine

import (
	"container/list"
	"encoding/binary"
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
	senders []uint64 // of each entry, packed so that they are quick to search in a flood
	entries []*refusal
	byAge   list.List // of entries
	clock   uint64
}

type refusal struct {
	index   int
	element *list.Element
	clock   uint64 // when it last happened
	admin.Refused
}

// repeats reports whether two refusals differ only in time, size or source port.
func (r *refusal) repeats(ev *admin.Event) bool {
	return r.Sent.Dst == ev.Sent.Dst && r.Reason == ev.Reason && r.Proto == ev.Proto && r.From == ev.From && r.To == ev.To && r.ALG == ev.ALG
}

func (r *ring) add(from uint64, ev *admin.Event) {
	entry, count := r.place(from, ev)
	r.clock++
	r.senders[entry.index], entry.clock, entry.Refused = from, r.clock, admin.Refused{Event: *ev, Count: count + 1}
	r.byAge.MoveToBack(entry.element)
}

// place returns the entry to write a refusal in, and how often it has happened.
func (r *ring) place(from uint64, ev *admin.Event) (*refusal, uint64) {
	var oldestOwn *refusal
	own := 0
	for i, sender := range r.senders {
		if sender != from {
			continue
		}
		old := r.entries[i]
		if old.repeats(ev) {
			return old, old.Count
		}
		if own++; oldestOwn == nil || old.clock < oldestOwn.clock {
			oldestOwn = old
		}
	}
	switch {
	case own >= refusalShare:
		return oldestOwn, 0
	case len(r.entries) >= maxRefusals:
		return r.byAge.Front().Value.(*refusal), 0
	}
	fresh := &refusal{index: len(r.entries)}
	fresh.element = r.byAge.PushBack(fresh)
	r.senders, r.entries = append(r.senders, from), append(r.entries, fresh)
	return fresh, 0
}

func (e *Engine) remember(link nat.Link, ev admin.Event) {
	from, kind := uint64(link)<<32, nat.Public
	if l := e.links[link]; l != nil {
		kind = l.kind
	}
	// All made-up addresses are one sender.
	if src := ev.Sent.Src.Addr(); src.Is4() && ev.Reason != string(spoofedSource) && ev.Reason != string(noSession) {
		from |= uint64(binary.BigEndian.Uint32(src.AsSlice()))
	}
	e.refusals[kind].add(from, &ev)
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

// noteAbandoned counts n datagrams whose fragments were given up.
func (e *Engine) noteAbandoned(l *link, why Reason, n int) {
	if n > 0 {
		e.counts[why] += uint64(n)
		e.noteRefusal(l.id(), e.event(admin.Drop, why, sighting{Tuple: nat.Tuple{Link: l.id()}}))
	}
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
