package watch

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"time"
)

// A site has uplinks a and b, which lead as far as the test says.
type site struct {
	Watcher
	now     time.Time
	uplinks []Uplink

	mu     sync.Mutex
	reach  map[string]reach
	checks map[string]int

	answersARP bool
}

func newSite() *site {
	s := &site{
		now: time.Unix(1e9, 0), uplinks: []Uplink{{Name: "a", Up: true}, {Name: "b", Up: true}},
		reach: map[string]reach{"a": internet, "b": internet}, checks: make(map[string]int),
	}
	s.check = func(_ context.Context, u Uplink) result {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.checks[u.Name]++
		return result{s.reach[u.Name], s.answersARP}
	}
	return s
}

// expect runs some rounds, each of which must name the same uplinks.
func (s *site) expect(t *testing.T, rounds int, failed string) {
	t.Helper()
	for i := range rounds {
		s.now = s.now.Add(Interval)
		if got := fmt.Sprint(s.Round(t.Context(), s.now, s.uplinks)); got != "["+failed+"]" {
			t.Fatalf("round %d: %s have failed, want [%s]", i, got, failed)
		}
	}
}

func TestStandbyIsSpared(t *testing.T) {
	s := newSite()
	if s.expect(t, 60, ""); s.checks["a"] != 60 || s.checks["b"] != 2 {
		t.Errorf("checks: %v", s.checks)
	}
	s.uplinks, s.checks = s.uplinks[:1], map[string]int{}
	if s.expect(t, 60, ""); s.checks["a"] != 6 {
		t.Errorf("checks of a lone uplink: %v", s.checks)
	}
}

func TestFailureAndReturn(t *testing.T) {
	s := newSite()
	s.expect(t, 5, "")
	for range 3 {
		s.reach["a"] = router
		s.expect(t, 2, "a")
		s.reach["a"] = internet
		s.expect(t, 9, "a")
	}
	s.expect(t, 5, "")
}

func TestHoldDownYieldsToNeed(t *testing.T) {
	s := newSite()
	s.uplinks[0].Up = false
	s.expect(t, 2, "a")
	s.uplinks[0].Up = true
	s.expect(t, 2, "a")
	s.reach["b"] = nowhere
	s.expect(t, 2, "b")
}

func TestDeadResolverFailsNoUplink(t *testing.T) {
	s := newSite()
	s.expect(t, 5, "")
	s.reach["a"], s.reach["b"] = router, router
	s.expect(t, 40, "")
	s.reach["a"], s.reach["b"] = internet, internet
	s.now = s.now.Add(standbyInterval)
	s.expect(t, 40, "")
}

// The last in the list is the likeliest to be metered.
func TestLastResortIsSpared(t *testing.T) {
	s := newSite()
	s.reach["a"] = router
	if s.expect(t, 60, "a"); s.checks["a"] != 60 || s.checks["b"] != 2 {
		t.Errorf("checks: %v", s.checks)
	}
	s.reach["a"], s.reach["b"] = internet, nowhere
	s.expect(t, 5, "b")
}

func TestLinkWithNoRouterIsAsGoodAsOneThatAnswers(t *testing.T) {
	if got := probe(t.Context(), Uplink{Name: "ppp0", Up: true}); got != router {
		t.Errorf("it leads as far as %d", got)
	}
}

func TestTroubleNeedsNoRival(t *testing.T) {
	s := newSite()
	s.uplinks = s.uplinks[:1]
	for _, c := range []struct {
		reach   reach
		arp     bool
		watched []netip.Addr
		want    Trouble
	}{
		{router, false, nil, Trouble{}},
		{router, false, make([]netip.Addr, 1), deadLine},
		{nowhere, false, nil, deadRouter},
		{nowhere, true, nil, Trouble{}},
		{nowhere, true, make([]netip.Addr, 1), deadRouter},
		{internet, false, make([]netip.Addr, 1), Trouble{}},
	} {
		s.reach["a"], s.answersARP, s.uplinks[0].Hosts = c.reach, c.arp, c.watched
		s.expect(t, 10, "")
		if got := s.Troubles(s.uplinks)["a"]; got != c.want {
			t.Errorf("%+v gave %v", c, got)
		}
	}
}
