package table_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"customeredge/ces/internal/chore"
	"customeredge/ces/internal/parttest"
	"customeredge/ces/internal/table"
	"customeredge/nat"
)

// A record is a flow as a naive table has it, which applies each review at once.
type record struct {
	flow      *table.Flow
	port      uint16
	alive     bool
	isCut     bool  // something other than a review ended it, so it may have missed some
	want, had []int // the numbers of its reviews
	watcher
}

// A model does each operation on the real table and on the naive one.
type model struct {
	*parttest.Rig
	random  *rand.Rand
	records []*record
	byFlow  map[*table.Flow]*record
	byPort  map[uint16]*record // the latest
	reviews int
}

const modelPorts = 8 * chore.Step

func (m *model) randomPort() uint16 { return nat.FirstUnprivileged + uint16(m.random.IntN(modelPorts)) }

// send finds the flow of a port, or opens one.
func (m *model) send(port uint16) {
	pc := m.Host("pc")
	end := m.HostEnd(pc, nat.UDP, port, server)
	got, _ := m.Table.Lookup(m.Now, end.Tuple())
	if r := m.byPort[port]; r != nil && r.alive {
		if got != r.flow || !slices.Equal(r.had, r.want) {
			m.T.Fatalf("port %d: found %p for %p, after reviews %v of %v", port, got, r.flow, r.had, r.want)
		}
		return
	}
	if got != nil {
		m.T.Fatalf("port %d: found a flow that should have ended", port)
	}
	r := &record{flow: m.ToPublic(pc, nat.UDP, port, server), port: port, alive: true}
	r.flow.Attach(&r.watcher)
	m.Table.Offload(r.flow)
	m.records = append(m.records, r)
	m.byFlow[r.flow], m.byPort[port] = r, r
}

func (m *model) review() {
	m.reviews++
	number, modulus := m.reviews, 5+m.random.IntN(30)
	passes := func(r *record) bool { return (int(r.port)+number)%modulus != 0 }
	for _, r := range m.records {
		if r.alive {
			r.want, r.alive = append(r.want, number), passes(r)
		}
	}
	m.Table.Sweep(func(_ time.Time, f *table.Flow) bool {
		r := m.byFlow[f]
		r.had = append(r.had, number)
		return passes(r)
	})
}

func (m *model) cut() *table.Flow {
	r := m.records[m.random.IntN(len(m.records))]
	r.alive, r.isCut = false, true
	return r.flow
}

func (m *model) step() {
	switch n := m.random.IntN(100); {
	case n < 2:
		m.review()
	case n < 8:
		m.Chores.Work(m.Now)
	case n < 10:
		m.Table.EndDoomed(m.Now)
	case n < 15:
		m.Table.End(m.Now, m.cut())
	case n < 20:
		m.Table.Doom(m.cut())
	default:
		m.send(m.randomPort())
	}
}

func (m *model) finishAndCompare() {
	m.Chores.Finish(m.Now)
	for m.Table.HasDoomed() {
		m.Table.EndDoomed(m.Now)
	}
	alive := 0
	for _, r := range m.records {
		want, ends := r.want, 1
		if r.isCut {
			want = want[:min(len(want), len(r.had))]
		}
		if r.alive {
			alive, ends = alive+1, 0
		}
		if r.flow.HasEnded() == r.alive || r.ended != ends || !slices.Equal(r.had, want) {
			m.T.Fatalf("port %d: alive should be %v; it ended %d times, after reviews %v of %v", r.port, r.alive, r.ended, r.had, r.want)
		}
	}
	parttest.Equal(m.T, "flows", m.Table.Len(), alive)
	parttest.Equal(m.T, "cached flows", len(m.Cache), alive)
	parttest.Equal(m.T, "mappings", m.Table.Ports.Len(), alive)
}

func TestSweepsComeToTheSameAsReviewsAtOnce(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := &model{Rig: newRig(t), random: rand.New(rand.NewPCG(seed, 0)), byFlow: map[*table.Flow]*record{}, byPort: map[uint16]*record{}}
			for range modelPorts {
				m.send(m.randomPort())
			}
			for range 3 {
				for range 1000 {
					m.step()
				}
				m.finishAndCompare()
			}
		})
	}
}

func TestASweepGoesInStepsAndPeekDoesNotHurryIt(t *testing.T) {
	r := newRig(t)
	for port := range uint16(chore.Step + 1) {
		r.ToPublic(r.Host("pc"), nat.UDP, 2000+port, server)
	}
	r.Table.SweepEnds(func(*nat.End) bool { return true })
	r.Chores.Work(r.Now)
	left := slices.Collect(r.Table.All())
	if len(left) != 1 {
		t.Fatalf("one step left %d flows", len(left))
	}
	f, _ := r.Table.Peek(left[0].Tuples()[nat.Callee])
	parttest.Equal(t, "Peek", f, left[0])
	parttest.Equal(t, "sweeping", r.Table.IsSweeping(), true)

	r.Table.Expire(r.Now.Add(2*time.Second), 1)
	parttest.Equal(t, "flows after its timer", r.Table.Len(), 0)
	r.Chores.Finish(r.Now)
	parttest.Equal(t, "sweeping at the end", r.Table.IsSweeping(), false)
}
