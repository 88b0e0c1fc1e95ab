package pool

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"
)

// A model is visitors who each look up one of 20 hosts with the same port, the
// nth 1/n as often as the first. They connect 100 to 300 ms after the answer, and
// five more times with no new query.
type model struct {
	size       int           // of the pool
	gap        time.Duration // the mean, between visitors
	reuse      time.Duration // over which the later connections are spread
	roundRobin bool          // takes the next free address, in place of the pool's choice
}

// run returns the percentages of connections that reach the wrong host, and none.
func (m model) run(tb testing.TB, visitors int) (wrong, lost float64) {
	const (
		hosts, resolvers, connections = 20, 50, 6
		step, patience                = 10 * time.Millisecond, 1500 * time.Millisecond
	)
	b, r := newBench(tb, m.size), rand.New(rand.NewPCG(1, 1))
	var elapsed time.Duration
	agenda := make(map[time.Duration][]func())
	after := func(d time.Duration, f func()) {
		at := (elapsed + d).Truncate(step) + step
		agenda[at] = append(agenda[at], f)
	}
	var turn int
	reserve := func(host int, by Requester) (a netip.Addr) {
		if !m.roundRobin {
			a, _ = b.Reserve(b.now, b.addrs, ssh(host), by)
		}
		for i := 0; m.roundRobin && i < m.size && !a.IsValid(); i++ {
			turn = (turn + 1) % m.size
			a, _ = b.Reserve(b.now, b.addrs[turn:turn+1], ssh(host), by)
		}
		return a
	}

	share := 100 / float64(visitors*connections)
	var arrival time.Duration
	for n := range visitors {
		arrival += time.Duration(r.ExpFloat64() * float64(m.gap))
		host, by, deadline := 0, resolver(r.IntN(resolvers)), arrival+patience
		for host == 0 || r.IntN(host) != 0 {
			host = 1 + r.IntN(hosts)
		}
		delays := []time.Duration{100*time.Millisecond + time.Duration(r.Int64N(int64(200*time.Millisecond)))}
		for range connections - 1 {
			delays = append(delays, delays[0]+time.Duration(r.Int64N(int64(m.reuse))))
		}
		var ask func()
		ask = func() {
			switch a := reserve(host, by); {
			case a.IsValid():
				for _, d := range delays {
					after(d, func() {
						if got := b.connect(ip(3, n), a); got == 0 {
							lost += share
						} else if got != host {
							wrong += share
						}
					})
				}
			case elapsed < deadline:
				after(0, ask)
			default:
				lost += connections * share
			}
		}
		after(arrival, ask)
	}
	for ; len(agenda) > 0; elapsed += step {
		b.wait(step)
		for _, f := range agenda[elapsed] {
			f()
		}
		delete(agenda, elapsed)
	}
	return wrong, lost
}

// Round robin is at its best for parallel connections, which end before an
// address comes round again. Choosing must match that, and beat it for caches.
func TestMixUpsAreRare(t *testing.T) {
	for reuse, factor := range map[time.Duration]float64{time.Second: 1, time.Minute: 0.5} {
		wrong, lost := model{8, time.Second, reuse, false}.run(t, 2000)
		naive, _ := model{8, time.Second, reuse, true}.run(t, 2000)
		if wrong > factor*naive || lost > 1 {
			t.Errorf("over %v, %.2f%% reach no host and %.2f%% the wrong one, against %.2f%% with round robin", reuse, lost, wrong, naive)
		}
	}
}

// BenchmarkMixUps prints the table in docs/public.md.
func BenchmarkMixUps(b *testing.B) {
	for _, gap := range []time.Duration{10 * time.Second, time.Second} {
		for _, size := range []int{1, 3, 8, 20} {
			for _, reuse := range []time.Duration{time.Second, time.Minute} {
				b.Run(fmt.Sprintf("gap=%v/pool=%d/reuse=%v", gap, size, reuse), func(b *testing.B) {
					const visitors = 10000
					for b.Loop() {
						wrong, lost := model{size, gap, reuse, false}.run(b, visitors)
						naive, _ := model{size, gap, reuse, true}.run(b, visitors)
						b.ReportMetric(wrong, "%wrong")
						b.ReportMetric(lost, "%lost")
						b.ReportMetric(naive, "%wrong-round-robin")
					}
				})
			}
		}
	}
}
