package voice

import (
	"fmt"
	"slices"
	"time"
)

const (
	// matchTimeout is how long a packet waits for its like at the other point,
	// once the clocks are lined up.
	matchTimeout = 5 * time.Second
	maxPassages  = 1 << 20 // waiting
	maxAlike     = 8       // of those, with one fingerprint
	// spanMargin allows for a packet being on its way as a capture starts or stops.
	spanMargin = time.Second
)

// A matcher pairs up the packets, and so the streams, that two points saw.
type matcher struct {
	surveys *[2]survey
	shift   time.Duration
	offset  *time.Duration
	each    func(Path) error
	err     error

	views   [2]map[int]*view // by stream ID
	waiting []*passage       // oldest first
	alike   map[fingerprint]*passage
	now     time.Time // by the first clock

	unmatched       [2]int64
	paths, overflow int64
	negative        bool // a path's delay was
}

// A view is a stream as one point sees it.
type view struct {
	Crossing
	ssrc    uint32
	ttl     uint8
	pairs   []*pair
	waiting int
	ended   bool
	progress
}

// progress counts a view's packets that are done waiting.
type progress struct {
	packets int64
	alone   int64 // not seen at the other point, though it was capturing
}

// A passage is a packet at one point.
type passage struct {
	fingerprint
	view      *view
	at, since time.Time // by its point's clock, and by the matcher's
	pairs     []*pair
	next      *passage // the next newer with its fingerprint
}

// A pair is two views that have packets in common.
type pair struct {
	views       [2]*view
	first, last [2]progress // of each, as of the first and last packets in common
	lag         spread      // of the second point behind the first
}

func newMatcher(surveys *[2]survey, each func(Path) error) *matcher {
	m := &matcher{surveys: surveys, each: each, views: [2]map[int]*view{{}, {}}, alike: map[fingerprint]*passage{}}
	m.shift, m.offset = alignClocks(&surveys[0], &surveys[1])
	return m
}

// aligned turns a point's time into that of the first.
func (m *matcher) aligned(point int, t time.Time) time.Time {
	return t.Add(-time.Duration(point) * m.shift)
}

func (m *matcher) advance(now time.Time) {
	m.now = now
	for len(m.waiting) > 0 && now.Sub(m.waiting[0].since).Abs() > matchTimeout {
		m.retire()
	}
}

func (m *matcher) sight(point int, p *Packet) {
	if p.Kind != KindRTP || p.Duplicate {
		return
	}
	v := m.views[point][p.Stream]
	if v == nil {
		v = &view{Crossing: Crossing{point + 1, p.Source, p.Destination}, ssrc: p.ssrc, ttl: p.ttl}
		m.views[point][p.Stream] = v
	}
	if len(m.waiting) == maxPassages {
		m.overflow++
		m.retire()
	}
	s := &passage{fingerprint: fingerprint{p.ssrc, p.RTP.Timestamp, uint32(p.RTP.Sequence)}, view: v, at: p.Time, since: m.now}
	var newest *passage
	n := 0
	for o := m.alike[s.fingerprint]; o != nil; o = o.next {
		if newest, n = o, n+1; o.view.Point < v.Point {
			match(o, s)
		} else if o.view.Point > v.Point {
			match(s, o)
		}
	}
	switch {
	case n == 0:
		m.alike[s.fingerprint] = s
	case n < maxAlike:
		newest.next = s
	default:
		m.overflow++
	}
	m.waiting = append(m.waiting, s)
	v.waiting++
}

func match(first, second *passage) {
	a, b := first.view, second.view
	i := slices.IndexFunc(a.pairs, func(p *pair) bool { return p.views[1] == b })
	if i < 0 {
		p := &pair{views: [2]*view{a, b}}
		i, a.pairs, b.pairs = len(a.pairs), append(a.pairs, p), append(b.pairs, p)
	}
	if p := a.pairs[i]; !slices.Contains(first.pairs, p) && !slices.Contains(second.pairs, p) {
		p.lag.add(second.at.Sub(first.at))
		first.pairs, second.pairs = append(first.pairs, p), append(second.pairs, p)
	}
}

// retire ends the wait of the oldest passage.
func (m *matcher) retire() {
	s := m.waiting[0]
	m.waiting[0], m.waiting = nil, m.waiting[1:]
	if m.alike[s.fingerprint] == s {
		if m.alike[s.fingerprint] = s.next; s.next == nil {
			delete(m.alike, s.fingerprint)
		}
	}
	v, point := s.view, s.view.Point-1
	v.packets++
	at, other := m.aligned(point, s.at), &m.surveys[1-point]
	if len(s.pairs) == 0 && at.Sub(m.aligned(1-point, other.start)) > spanMargin && m.aligned(1-point, other.end).Sub(at) > spanMargin {
		v.alone++
	}
	for _, p := range s.pairs {
		if p.last[point] = v.progress; p.first[point].packets == 0 {
			p.first[point] = v.progress
		}
	}
	v.waiting--
	m.finish(v)
}

func (m *matcher) end(point, stream int) {
	v := m.views[point][stream]
	delete(m.views[point], stream)
	v.ended = true
	m.finish(v)
}

func (v *view) done() bool { return v.ended && v.waiting == 0 }

// finish gives out the paths that waited only for v.
func (m *matcher) finish(v *view) {
	if !v.done() {
		return
	}
	if len(v.pairs) == 0 {
		m.unmatched[v.Point-1]++
	}
	for _, p := range v.pairs {
		if p.views[0].done() && p.views[1].done() && m.err == nil {
			path := p.path(m.offset)
			m.paths++
			m.negative = m.negative || path.MinDelayMs < 0
			m.err = m.each(path)
		}
	}
}

func (m *matcher) close(warn func(string)) Comparison {
	for len(m.waiting) > 0 {
		m.retire()
	}
	c := Comparison{Unmatched: m.unmatched}
	if m.offset != nil {
		c.ClockOffsetMs = new(inMs(*m.offset))
	}
	if m.paths == 0 {
		warn("the two captures have no RTP packet in common")
		return c
	}
	warn(clockWarning(m.offset, m.negative))
	if c.Unmatched != [2]int64{} {
		warn(fmt.Sprintf(
			"%d streams passed only the first point and %d only the second: they were lost whole, rewritten, or took another way", c.Unmatched[0], c.Unmatched[1]))
	}
	if m.overflow > 0 {
		warn(fmt.Sprintf("%d packets had no room to wait for their match, and may look like loss", m.overflow))
	}
	return c
}

// clockWarning says how far the delays can be trusted.
func clockWarning(offset *time.Duration, negative bool) string {
	text := "one-way delays include any offset between the two clocks"
	if negative {
		text = "the two clocks are offset: packets seem to arrive before they leave, so one-way delays are wrong"
	}
	switch {
	case offset == nil:
		return text + "; with media going only one way, the offset cannot be estimated"
	case *offset < 0:
		return fmt.Sprintf("%s; if the delay is the same each way, the second clock is %v behind", text, -offset.Round(time.Microsecond))
	}
	return fmt.Sprintf("%s; if the delay is the same each way, the second clock is %v ahead", text, offset.Round(time.Microsecond))
}
