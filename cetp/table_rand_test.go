package cetp

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"
)

// TestRandomHistories drives two sites through crossing opens, refusals, delays,
// lost connections and restarts. Once the wire is empty they must agree.
func TestRandomHistories(t *testing.T) {
	ties := 0
	for seed := range uint64(3000) {
		if !t.Run(fmt.Sprint(seed), func(t *testing.T) { ties += randomHistory(t, seed) }) {
			break
		}
	}
	if ties == 0 {
		t.Error("no history needed the tie-break")
	}
}

// randomHistory returns how often the two sites held different tags for one pair.
func randomHistory(t *testing.T, seed uint64) (ties int) {
	const hosts = 2
	rnd := rand.New(rand.NewPCG(seed, 1))
	a, b := connectedSim(t)
	meaning := map[netip.Addr][2]Host{}
	connected := true
	upset := []int{0, 2, 12}[seed%3] // how many of the rarer steps this history has
	if seed%2 == 1 {                 // some opens take a query, and some an admit
		for _, s := range []*simSite{a, b} {
			for n := range hosts {
				s.policies[host(1+n).ID] = Policy{
					Offer: TypesOf(Name, ID), Available: TypesOf(SIP), Want: Types(rnd.IntN(2)) << SIP,
					Limits: Limits{Lifetime: time.Duration(rnd.IntN(2)) * time.Hour},
				}
			}
		}
	}

	for range 150 {
		s := []*simSite{a, b}[rnd.IntN(2)]
		local, remote := 1+rnd.IntN(hosts), 1+rnd.IntN(hosts)
		switch step := rnd.IntN(88 + upset); {
		case step < 30:
			x, err := s.open(local, []Host{byID(remote), byName(remote), alias(remote)}[rnd.IntN(3)])
			if err == nil && (x.Local != host(local) || x.Remote != host(remote) || s.sessions[tagOf(x.In)] != x) {
				t.Fatalf("open %d to %d gave %+v", local, remote, x)
			}
		case step < 75:
			if connected {
				s.deliver()
			}
		case step < 85: // as if it had been idle
			if x := s.peer(s.other.zone).byID[pairByID(host(local), host(remote))]; x != nil {
				s.close(x)
			}
		case step < 88:
			if !connected {
				s.reconnect()
				connected = true
			} else {
				s.settle()
				s.wantMirror()
			}
		case step < 90:
			s.closed[host(local).ID] = !s.closed[host(local).ID]
		case step < 94:
			s.wait(time.Duration(rnd.IntN(2500)) * time.Millisecond)
		case step < 96:
			s.reconnect()
			connected = true
		case step < 98: // the other site may not notice
			s.event(Event{Kind: Down})
			connected = false
		default:
			s.restart()
			connected = false
		}

		for _, x := range s.sessions {
			pair := [2]Host{x.Local, x.Remote}
			if old, ok := meaning[x.In]; ok && old != pair || !s.block.Contains(x.In) {
				t.Fatalf("tag %v, once %v, is now %v", x.In, old, pair)
			}
			meaning[x.In] = pair
			if y := s.other.peer(s.zone).byID[pairByID(x.Remote, x.Local)]; upset == 0 && y != nil && y.tags() != x.tags().reversed() {
				ties++
			}
		}
	}

	if !connected {
		a.reconnect()
	}
	a.settle()
	a.wantMirror()
	for _, s := range []*simSite{a, b} {
		if n := len(s.proposed) + len(s.peer(s.other.zone).asked); n > 0 {
			t.Fatalf("%s still waits for an answer", s.zone)
		}
	}

	// Every pair can still meet, and in the end nothing is left.
	clear(b.closed)
	a.wait(requestTimeout)
	for i := range hosts * hosts {
		a.mustOpen(1+i/hosts, byID(1+i%hosts))
	}
	a.wantMirror()
	a.wait(idleTimeout)
	a.settle()
	b.wait(0)
	for _, s := range []*simSite{a, b} {
		p := s.peer(s.other.zone)
		if n := s.Len() + s.byAge.Len() + s.byDue.Len() + len(p.byID) + len(p.byName) + len(p.sessions) + len(p.requests) + len(p.questions); n > 0 {
			t.Fatalf("%s has leftovers: %+v", s.zone, p)
		}
	}
	return ties
}

// TestCrossingOpens tries every order of delivery for every way to name the hosts.
func TestCrossingOpens(t *testing.T) {
	ways := []Host{byID(1), byName(1), alias(1)}
	for i := range len(ways) * len(ways) << 6 {
		fromA, fromB, order := ways[i>>6/len(ways)], ways[i>>6%len(ways)], i
		a, b := connectedSim(t)
		a.wantErr(1, fromA, ErrPending)
		b.wantErr(1, fromB, ErrPending)
		for range 6 {
			[]*simSite{a, b}[order&1].deliver()
			order >>= 1
		}
		a.settle()
		_, errA := a.open(1, fromA)
		_, errB := b.open(1, fromB)
		if err := errors.Join(errA, errB); err != nil || a.Len() != 1 {
			t.Fatalf("%v and %v: %d sessions, %v", fromA, fromB, a.Len(), err)
		}
		a.wantMirror()
		if fromA != alias(1) && fromB != alias(1) && len(a.ended)+len(b.ended) > 0 {
			t.Fatalf("%v and %v: the tags changed", fromA, fromB)
		}
	}
}
