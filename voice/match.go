package voice

import (
	"cmp"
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

func (m *matcher) close() Comparison {
	for len(m.waiting) > 0 {
		m.retire()
	}
	c := Comparison{Unmatched: m.unmatched}
	if m.offset != nil {
		c.ClockOffsetMs = new(inMs(*m.offset))
	}
	if m.paths == 0 {
		c.Warnings = []string{"the two captures have no RTP packet in common"}
		return c
	}
	c.Warnings = []string{clockWarning(m.offset, m.negative)}
	if c.Unmatched != [2]int64{} {
		c.Warnings = append(c.Warnings, fmt.Sprintf(
			"%d streams passed only the first point and %d only the second: they were lost whole, rewritten, or took another way", c.Unmatched[0], c.Unmatched[1]))
	}
	if m.overflow > 0 {
		c.Warnings = append(c.Warnings, fmt.Sprintf("%d packets had no room to wait for their match, and may look like loss", m.overflow))
	}
	return c
}

// only counts the packets that one point saw and the other should have.
func (p *pair) only(point int) int64 {
	first, last := p.first[point], p.last[point]
	between := last.packets - first.packets + 1 - p.lag.n
	return first.alone + between + p.views[point].alone - last.alone
}

func (p *pair) path(offset *time.Duration) Path {
	corrected := p.lag.mean()
	if offset != nil {
		corrected -= *offset
	}
	// Upstream has the higher TTL, the packets that the other lacks, and the
	// earlier times. Each can mislead, the clocks most of all.
	votes := 2*cmp.Compare(p.views[0].ttl, p.views[1].ttl) + 2*cmp.Compare(p.only(0), p.only(1)) + cmp.Compare(corrected, 0)
	from, to, mean, least, most := 0, 1, p.lag.mean(), p.lag.least, p.lag.most
	if votes < 0 {
		from, to, mean, least, most, corrected = 1, 0, -mean, -most, -least, -corrected
	}
	lost := p.only(from)
	path := Path{
		SSRC: p.views[0].ssrc, From: p.views[from].Crossing, To: p.views[to].Crossing,
		Sent: p.lag.n + lost, Lost: lost, LossPercent: percentOf(lost, p.lag.n+lost), Missed: p.only(to),
		DelayMs: inMs(mean), MinDelayMs: inMs(least), MaxDelayMs: inMs(most),
	}
	if offset != nil {
		path.CorrectedDelayMs = new(inMs(corrected))
	}
	return path
}
