// Package calls keeps the record of the calls that cross a gateway.
//
// Package voice does the analysis. This one feeds it, away from the engine's lock:
//
//	engine ──▶ inbox ─┐                ┌─▶ SIP: a voice.Tracker for each call (call.go)
//	                  ├─▶ Poll, by time┤
//	eBPF ────▶ ring ──┘                └─▶ RTP, RTCP: a voice.Meter for each SSRC (media.go)
//
// It adds what no capture can know: the hosts' names, and in which segment of
// the way a packet was lost (segments.go).
package calls

import (
	"maps"
	"slices"
	"sync"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/cetp"
	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/nat"
)

const (
	// PollInterval is how often to call Poll. The ring holds this long of 7,000 calls.
	PollInterval = 100 * time.Millisecond

	// reviewInterval is how often peers are told, and silence is noticed.
	reviewInterval = 2 * time.Second
)

// Options join a Monitor to its gateway. The functions are called from Poll and
// Stop, and may call the engine but not the Monitor's listings.
type Options struct {
	// Drain gives the summaries that the fast path has made so far. Nil if it is off.
	Drain func(take func(packet.Summary)) error
	// Report sends figures to peers, and returns the round trip to each.
	Report func([]cetp.StreamReport) map[string]time.Duration
	Ended  func(admin.Call)
	Count  func(event string, n uint64)
}

// A Monitor is safe for concurrent use, but for Poll and Stop, which take turns.
type Monitor struct {
	Options
	inbox inbox
	homer homer

	mu       sync.Mutex // guards what follows
	calls    map[uint64]*call
	lanes    map[nat.Tuple]*lane
	arrivals map[arrival]*call
	invited  map[nat.Tuple]invitation // the latest to each end
	reviewed time.Time
	recent   recent
}

// New returns a monitor with no calls.
func New(o Options) *Monitor {
	return &Monitor{
		Options: o, calls: make(map[uint64]*call), lanes: make(map[nat.Tuple]*lane),
		arrivals: make(map[arrival]*call), invited: make(map[nat.Tuple]invitation),
	}
}

// Poll catches up with the engine and the fast path.
func (m *Monitor) Poll(now time.Time) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	err := m.catchUp()
	if now.Sub(m.reviewed) >= reviewInterval {
		m.reviewed = now
		m.review(now)
	}
	return err
}

// catchUp merges the two sources, since one flow's packets may take either path.
func (m *Monitor) catchUp() (err error) {
	// The inbox is taken only once Drain has fixed how much of the ring it will read. By then the inbox
	// has the flow of every summary in that part.
	take, done := sync.OnceValue(m.inbox.take), 0
	applyNext := func() {
		if e := &take()[done]; e.apply != nil {
			e.apply(e.Head)
		} else {
			m.packet(&e.Summary)
		}
		done++
	}
	if m.Drain != nil {
		err = m.Drain(func(s packet.Summary) {
			for events := take(); done < len(events) && !events[done].At.After(s.At); {
				applyNext()
			}
			m.packet(&s)
		})
	}
	for done < len(take()) {
		applyNext()
	}
	return err
}

func (m *Monitor) review(now time.Time) {
	var reports []cetp.StreamReport
	var reported []*stream
	for _, c := range m.calls {
		c.review(now)
		for _, s := range c.streams {
			if r, changed := s.report(); changed {
				reports, reported = append(reports, r), append(reported, s)
			}
		}
	}
	if len(reports) == 0 {
		return
	}
	pings := m.Report(reports)
	for _, s := range reported {
		s.peer.ping = pings[s.lane.peerEnd().Site]
	}
}

// Stop ends the record of the calls in progress, which go on without it.
func (m *Monitor) Stop(now time.Time) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	err := m.catchUp()
	for _, number := range slices.Sorted(maps.Keys(m.calls)) {
		m.finish(now, m.calls[number], admin.Interrupted)
	}
	m.SendHEP(config.HEP{})
	return err
}

func (m *Monitor) finish(now time.Time, c *call, state admin.CallState) {
	delete(m.calls, c.number)
	for _, a := range c.arrivals {
		if m.arrivals[a] == c {
			delete(m.arrivals, a)
		}
	}
	for _, to := range c.invited {
		if m.invited[to].call == c {
			delete(m.invited, to)
		}
	}
	for _, l := range c.lanes {
		if m.lanes[l.from.Tuple] == l {
			delete(m.lanes, l.from.Tuple)
		}
	}
	if record, ok := c.finish(now, state); ok {
		m.recent.add(&record)
		m.Ended(brief(record))
	}
}
