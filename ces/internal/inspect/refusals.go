package inspect

import (
	"container/list"
	"encoding/binary"

	"customeredge/ces/internal/reason"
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
	return r.Sent.Dst == ev.Sent.Dst && r.Reason == ev.Reason && r.Proto == ev.Proto && r.From == ev.From && r.To == ev.To && r.ALG == ev.ALG &&
		r.AfterCall == ev.AfterCall && r.LateAnswer == ev.LateAnswer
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

// noteRefusal remembers and traces a refusal.
func (i *Inspector) noteRefusal(link nat.Link, ev admin.Event) {
	from, kind := uint64(link)<<32, nat.Public
	if l := i.Site.Link(link); l != nil {
		kind = l.Kind
	}
	// All made-up addresses are one sender.
	if src := ev.Sent.Src.Addr(); src.Is4() && ev.Reason != string(reason.SpoofedSource) && ev.Reason != string(reason.NoSession) {
		from |= uint64(binary.BigEndian.Uint32(src.AsSlice()))
	}
	i.refusals[kind].add(from, &ev)
	if i.trace != nil {
		i.trace(i.withRemedy(ev))
	}
}
