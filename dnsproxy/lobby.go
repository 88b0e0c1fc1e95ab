package dnsproxy

import (
	"container/list"
	"sync"
)

// A lobby is a quota for queries that wait, perhaps in vain. When it is full an old query gives way to
// the newcomer, so that a dead name or peer cannot keep the others out. Some seats are firm and never
// give way, or a flood would leave no query the time to be answered.
type lobby struct {
	quota *quota

	mu    sync.Mutex
	firm  map[int]int        // how many seats of each link do not give way
	loose map[int]*list.List // of *seat: those that do, oldest first
}

// A seat is one query's place in a lobby.
type seat struct {
	Client
	oust  func()        // tells the query that it has given way; it must not block
	loose *list.Element // nil if it is firm
	left  bool
}

func newLobby(limit share, isForwarder func(Client) bool) *lobby {
	return &lobby{quota: newQuota(limit, isForwarder), firm: make(map[int]int), loose: make(map[int]*list.List)}
}

// enter returns nil if there is no seat for c. Any other must be passed to leave.
func (l *lobby) enter(c Client, oust func()) *seat {
	l.mu.Lock()
	defer l.mu.Unlock()
	limit := l.quota.limit
	heavy := 2*l.quota.held(c) >= limit.client
	if !l.quota.take(c) {
		old := l.oldest(c, heavy)
		if old == nil {
			return nil
		}
		l.vacate(old)
		old.oust()
		if !l.quota.take(c) {
			return nil
		}
	}
	s := &seat{Client: c, oust: oust}
	if !heavy && 4*l.firm[c.Link] < 3*limit.link {
		l.firm[c.Link]++
		return s
	}
	if l.loose[c.Link] == nil {
		l.loose[c.Link] = list.New()
	}
	s.loose = l.loose[c.Link].PushBack(s)
	return s
}

// oldest returns the seat that gives way to c, or nil. A heavy client takes only its own.
func (l *lobby) oldest(c Client, heavy bool) *seat {
	if l.loose[c.Link] == nil {
		return nil
	}
	for el := l.loose[c.Link].Front(); el != nil; el = el.Next() {
		if s := el.Value.(*seat); !heavy || s.Client == c {
			return s
		}
	}
	return nil
}

func (l *lobby) leave(s *seat) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !s.left {
		l.vacate(s)
	}
}

func (l *lobby) vacate(s *seat) {
	s.left = true
	l.quota.release(s.Client)
	if s.loose == nil {
		l.firm[s.Link]--
		if l.firm[s.Link] == 0 {
			delete(l.firm, s.Link)
		}
		return
	}
	l.loose[s.Link].Remove(s.loose)
	if l.loose[s.Link].Len() == 0 {
		delete(l.loose, s.Link)
	}
}
