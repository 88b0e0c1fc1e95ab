package cetp

import (
	"container/heap"
	"time"
)

// deadline returns when a session must end unless another packet passes, and
// the counter for that.
func (s *Session) deadline(lastPacket time.Time) (time.Time, string) {
	if lastPacket.Before(s.opened) {
		lastPacket = s.opened
	}
	idle, hard := lastPacket.Add(s.Limits.Idle), s.opened.Add(s.Limits.Lifetime)
	if s.Limits.Lifetime == 0 || s.Limits.Idle != 0 && idle.Before(hard) {
		return idle, "session_idle"
	}
	return hard, "session_lifetime"
}

// watch starts a new session's lifetimes, if it has any.
func (t *Table) watch(s *Session) {
	if s.index = -1; s.Limits.Idle != 0 || s.Limits.Lifetime != 0 {
		s.due, _ = s.deadline(s.opened)
		heap.Push(&t.byDue, s)
	}
}

func (t *Table) unwatch(s *Session) {
	if s.index >= 0 {
		heap.Remove(&t.byDue, s.index)
	}
}

// enforceLifetimes asks about packets only when a session seems to be due, so
// that they cost nothing as they pass.
func (t *Table) enforceLifetimes() {
	for len(t.byDue) > 0 && !t.now.Before(t.byDue[0].due) {
		s := t.byDue[0]
		var event string
		if s.due, event = s.deadline(t.site.LastPacket(s)); t.now.Before(s.due) {
			heap.Fix(&t.byDue, 0)
			continue
		}
		t.site.Count(event)
		t.close(s)
	}
}

// dueHeap has the session that is due soonest on top.
type dueHeap []*Session

func (h dueHeap) Len() int           { return len(h) }
func (h dueHeap) Less(i, j int) bool { return h[i].due.Before(h[j].due) }

func (h dueHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *dueHeap) Push(x any) {
	s := x.(*Session)
	s.index = len(*h)
	*h = append(*h, s)
}

func (h *dueHeap) Pop() any {
	last := len(*h) - 1
	s := (*h)[last]
	(*h)[last], *h, s.index = nil, (*h)[:last], -1
	return s
}
