package cetp

import "time"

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
	if s.Limits.Idle != 0 || s.Limits.Lifetime != 0 {
		at, _ := s.deadline(s.opened)
		t.byDue.Set(&s.due, s, at)
	}
}

// enforceLifetimes asks about packets only when a session seems to be due, so
// that they cost nothing as they pass.
func (t *Table) enforceLifetimes() {
	for s := t.byDue.Next(t.now); s != nil; s = t.byDue.Next(t.now) {
		at, event := s.deadline(t.site.LastPacket(s))
		if t.now.Before(at) {
			t.byDue.Set(&s.due, s, at)
			continue
		}
		t.site.Count(event)
		t.close(s)
	}
}
