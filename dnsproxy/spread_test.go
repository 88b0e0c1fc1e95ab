package dnsproxy

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
)

// picky never answers a name that starts with "dead", and takes a while over one that starts with "slow".
func picky(delay time.Duration, data string) dns.HandlerFunc {
	return func(w dns.ResponseWriter, q *dns.Msg) {
		switch name := q.Question[0].Name; {
		case strings.HasPrefix(name, "dead"):
			return
		case strings.HasPrefix(name, "slow"):
			time.Sleep(delay)
		}
		answering(data)(w, q)
	}
}

// impatient has the waits that are short, so that a test can outlast them.
func impatient(s *settings) { s.hedge, s.outageWait = 10*time.Millisecond, 20*time.Millisecond }

// outlastDeadNames asks for names that get no answer. Once each upstream has replied, if only to
// a ping, it moves the clock past every wait for them.
func (r *rig) outlastDeadNames(names ...string) {
	r.t.Helper()
	for _, name := range names {
		r.udp(lan).send(question(name + " A"))
	}
	r.awaitCount("forwarded", len(names))
	r.awaitReplies(r.upstreams)
	for _, us := range *r.forwardZones.Load() {
		r.awaitReplies(us)
	}
	r.advance(r.upstreamWait)
}

// awaitReplies waits until each of some upstreams has been heard. It polls, as that is no counted event.
func (r *rig) awaitReplies(us *upstreams) {
	r.t.Helper()
	someUnheard := func() bool {
		us.mu.Lock()
		defer us.mu.Unlock()
		return slices.ContainsFunc(us.list, func(u *upstream) bool { return u.replies == 0 })
	}
	for start := time.Now(); someUnheard(); time.Sleep(time.Millisecond) {
		if time.Since(start) > giveUp {
			r.t.Fatal("an upstream was never heard")
		}
	}
}

func TestDeadNamesCostASlowOneNothing(t *testing.T) {
	up := newUpstream(t, picky(100*time.Millisecond, "60 A 192.0.2.1"))
	for name, cfg := range map[string]Config{"upstream": through(up), "zone": {ForwardZones: []ForwardZone{zoneAt("example", up)}}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, cfg, impatient)
			r.outlastDeadNames("dead1.example", "dead2.example", "dead3.example")
			r.udp(lan2).expect("slow.example A", "NOERROR; 192.0.2.1")
		})
	}
}

func TestADeadNameDoesNotDemoteAnUpstream(t *testing.T) {
	r := newRig(t, through(newUpstream(t, picky(0, "60 A 192.0.2.1")), newUpstream(t, picky(0, "60 A 192.0.2.2"))), impatient)
	r.outlastDeadNames("dead.example")
	order, atOnce := r.upstreams.plan()
	equal(t, "first choice", order[0], r.upstreams.list[0])
	equal(t, "asked at once", atOnce, 1)
}

func TestARefusalWaitsForAnUpstreamThatMissedOneName(t *testing.T) {
	r := newRig(t, through(newUpstream(t, failing(dns.RcodeRefused)), newUpstream(t, picky(50*time.Millisecond, "60 A 192.0.2.2"))), impatient)
	r.outlastDeadNames("dead.example")
	r.udp(lan).expect("slow.example A", "NOERROR; 192.0.2.2")
}

func TestAPingEndsAnOutageAheadOfASlowAnswer(t *testing.T) {
	release := make(chan struct{})
	r := newRig(t, through(newUpstream(t, func(w dns.ResponseWriter, q *dns.Msg) {
		if q.Question[0].Name == "." {
			answering()(w, q)
		} else {
			held(t, release)(w, q)
		}
	})))
	r.upstreams.heard(r.upstreams.list[0], errSilent)
	c := r.udp(lan)
	c.send(question("slow.example A"))
	r.awaitReplies(r.upstreams)
	equal(t, "still down", r.upstreams.allDown(), false)
	close(release)
	equal(t, "reply", summary(c.read()), "NOERROR; 192.0.2.1")
}

// The flight is made up, as a real socket would stop the bubble's clock.
func TestAClientWaitsOnIfTheOutageEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, err := New(Config{Directory: fakeDirectory{}, Upstreams: []netip.AddrPort{netip.MustParseAddrPort("127.53.1.1:53")}})
		must(t, err)
		s.refreshUpstreams()
		key, f, u := cacheKey{via: s.upstreams}, &flight{done: make(chan struct{})}, s.upstreams.list[0]
		s.inFlight[key] = f
		s.upstreams.heard(u, errSilent)
		time.AfterFunc(s.outageWait-1, func() { s.upstreams.heard(u, nil) })
		time.AfterFunc(s.upstreamWait-1, func() { close(f.done) })
		equal(t, "code", s.awaitFlight(t.Context(), key, Client{}, nil).rcode, dns.RcodeSuccess)
	})
}

// answerTo asks, and passes over the replies to earlier queries.
func (c client) answerTo(text string) string {
	c.t.Helper()
	q := question(text)
	c.send(q)
	for {
		if m := c.read(); m.Question[0] == q.Question[0] {
			return summary(m)
		}
	}
}

// slowDirectory never hears from cesb.test, and makes each other name wait once.
func slowDirectory() Directory {
	var asked sync.Map
	forever, done := make(chan struct{}), make(chan struct{})
	close(done)
	return fakeDirectory{lookup: func(_ Client, name, zone string) (netip.Addr, <-chan struct{}, error) {
		if zone == "cesb.test" {
			return netip.Addr{}, forever, nil
		}
		if _, again := asked.LoadOrStore(name, true); !again {
			return netip.Addr{}, done, nil
		}
		return netip.MustParseAddr("192.0.2.1"), nil, nil
	}}
}

func TestQueriesThatHangLeaveRoomForOthers(t *testing.T) {
	small := share{client: 4, link: 16}
	for event, tc := range map[string]struct {
		adjust     func(*settings)
		dead, live string
	}{
		"limit_forwarding":        {func(s *settings) { s.flights = small }, "example", "example"},
		"limit_waiting_upstream":  {func(s *settings) { s.waiting = small }, "example", "example"},
		"limit_waiting_directory": {func(s *settings) { s.waiting = small }, "cesb.test", "branch.cesa.test"},
	} {
		t.Run(event, func(t *testing.T) {
			cfg := through(newUpstream(t, picky(0, "60 A 192.0.2.1")))
			cfg.Directory = slowDirectory()
			r := newRig(t, cfg, tc.adjust)
			var c client
			for host := range small.link / small.client {
				c = r.dial("udp", lan, fmt.Sprint("127.0.0.", 2+host))
				for n := range small.client + 1 {
					c.send(question(fmt.Sprintf("dead%d-%d.%s A", host, n, tc.dead)))
				}
				r.awaitCount(event, host+1)
			}
			equal(t, "the host that asked them gets", c.answerTo("own."+tc.live+" A"), "NOERROR; 192.0.2.1")
			for n := range 2 { // the interface is full again
				c.send(question(fmt.Sprintf("dead%d.%s A", n, tc.dead)))
			}
			equal(t, "another host gets", r.udp(lan).answerTo("other."+tc.live+" A"), "NOERROR; 192.0.2.1")
		})
	}
}
