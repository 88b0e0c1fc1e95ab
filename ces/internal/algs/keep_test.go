package algs_test

import (
	"maps"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/parttest"
	"customeredge/ces/internal/state"
)

// stored returns the ALG's states that the disk holds, by lease.
func (s *scene) stored() map[uint64]string {
	all := make(map[uint64]string)
	for _, c := range s.Disk.Writes {
		switch c := c.(type) {
		case state.Lease:
			all[c.ID] = string(c.State)
		case state.ForgetLease:
			delete(all, uint64(c))
		}
	}
	return all
}

func TestALoneLeaseIsWrittenAtOnce(t *testing.T) {
	s := newScene(t)
	l := s.use(s.line("phone", "far", probePort), alg.Media).Lease
	for i := range 1000 {
		l.(alg.LateKeeper).KeepLate(func() []byte { return []byte(strconv.Itoa(i)) })
		parttest.Equal(t, "stored", s.stored()[1], strconv.Itoa(i))
		s.ALGs.Tick(s.Now)
	}
}

func TestACrowdOfLeasesIsWrittenByTheNextTick(t *testing.T) {
	for seed := range uint64(10) {
		s, r := newScene(t), rand.New(rand.NewPCG(seed, 0))
		f, want, ended := s.line("phone", "far", probePort), make(map[uint64]string), make(map[uint64]bool)
		leases := make([]alg.Lease, 20+r.IntN(600))
		for i := range leases {
			leases[i] = s.use(f, alg.Media).Lease
		}
		for step := range 10000 {
			i := r.IntN(len(leases))
			l, id, text := leases[i], uint64(i+1), strconv.Itoa(step)
			switch n := r.IntN(100); {
			case ended[id]:
				l.Keep([]byte(text))
			case n < 1:
				l.End()
				ended[id] = true
				delete(want, id)
			case n < 10:
				l.Keep(nil)
				delete(want, id)
			case n < 20:
				l.(alg.LateKeeper).KeepLate(func() []byte { return nil })
				delete(want, id)
			case n < 40:
				l.Renew(time.Minute)
			case n < 60:
				l.Keep([]byte(text))
				want[id] = text
			default:
				asked := false
				l.(alg.LateKeeper).KeepLate(func() []byte {
					if asked || ended[id] {
						t.Errorf("seed %d: lease %d was asked twice, or after its end", seed, id)
					}
					asked = true
					return []byte(text)
				})
				want[id] = text
			}
			if step%2000 == 1999 {
				if s.ALGs.Tick(s.Now); !maps.Equal(s.stored(), want) {
					t.Fatalf("seed %d, step %d: the disk has %v, want %v", seed, step, s.stored(), want)
				}
			}
		}
	}
}

func TestAPanicInALateStateLeavesNoOldRecord(t *testing.T) {
	s := newScene(t)
	l := s.use(s.line("phone", "far", probePort), alg.Media).Lease
	l.Keep([]byte("old"))
	l.(alg.LateKeeper).KeepLate(func() []byte { panic("in state") })
	parttest.Equal(t, "crashes", len(s.crashes), 1)
	parttest.Equal(t, "records", len(s.stored()), 0)
}
