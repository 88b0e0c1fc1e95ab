package algs_test

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/parttest"
	"customeredge/ces/internal/state"
	"customeredge/cetp"
	"customeredge/nat"
)

// records returns what the disk holds, by lease.
func (s *scene) records() map[uint64]state.Lease {
	all := make(map[uint64]state.Lease)
	for _, c := range s.Disk.Writes {
		switch c := c.(type) {
		case state.Lease:
			all[c.ID] = c
		case state.ForgetLease:
			delete(all, uint64(c))
		}
	}
	return all
}

// stored returns the ALG's states in those records.
func (s *scene) stored() map[uint64]string {
	all := make(map[uint64]string)
	for id, l := range s.records() {
		all[id] = string(l.State)
	}
	return all
}

// write has an ALG meet an address in a message from the client of a flow.
func (s *scene) write(f alg.Flow, u alg.Use, text string) {
	s.editing = func() {
		_, err := s.passUnder(f, u, text)
		s.Must(err)
	}
	_, err := f.(alg.Handler).Edit(alg.Client, nil)
	s.Must(err)
}

// keep returns the use of a new lease, which is stored with phonePort.
func (s *scene) keep(f alg.Flow, p alg.Purpose) alg.Use {
	u := s.use(f, p)
	s.write(f, u, phonePort)
	u.Lease.Keep([]byte("kept"))
	return u
}

func (s *scene) storedPort(lease uint64) netip.AddrPort { return s.records()[lease].Pinholes[0].Public }

// lineFrom opens a flow from the phone to the Internet, by a public address of the site.
func (s *scene) lineFrom(public netip.Addr, port uint16) alg.Flow {
	h, server := s.Host("phone"), netip.AddrPortFrom(farAddr, probePort)
	caller, callee := s.HostEnd(h, nat.UDP, port, server), nat.End{}
	caller.Mapping = s.Table.MapAt(h, h.Socket(nat.UDP, port, public), port)
	callee.SetTuple(nat.Tuple{Link: parttest.WAN, Proto: nat.UDP, Src: server, Dst: caller.Mapping.Public()})
	s.join(s.Add(h, caller, callee))
	return s.followed
}

const phonePort = "10.1.0.10:4000"

var (
	usualPort = netip.MustParseAddrPort("198.51.100.1:4000")
	otherPort = netip.MustParseAddrPort("198.51.100.20:4000")
)

func TestAMovedPinholeIsStoredWithEachLeaseThatHoldsIt(t *testing.T) {
	for name, c := range map[string]struct {
		move func(*scene)
		want netip.AddrPort
	}{
		"by another lease": {want: otherPort, move: func(s *scene) {
			f := s.lineFrom(otherPort.Addr(), 5001)
			s.write(f, s.use(f, media), phonePort)
		}},
		"by an eviction": {move: func(s *scene) {
			s.ALGs.Evict(map[*nat.Mapping]bool{s.Table.Ports.ByPublic(nat.UDP, usualPort): true})
			s.Chores.Finish(s.Now)
		}},
		"by a new transit": {move: func(s *scene) {
			s.ALGs.FollowOwnTransit(cetp.Transit{Tag: netip.MustParseAddr("240.0.0.1"), Public: usualPort.Addr(), First: 4000, Last: 4099})
		}},
		"by a restart that finds its port taken": {move: func(s *scene) {
			s.WithALGs()
			pbx := s.Host("pbx")
			s.Table.MapAt(pbx, pbx.Socket(nat.UDP, 4000, usualPort.Addr()), 4000)
			s.ALGs.Resume(s.Now, slices.Collect(maps.Values(s.records())))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t)
			f := s.line("phone", "far", probePort)
			first := s.keep(f, media)
			s.keep(f, media)
			s.keep(f, media)
			first.Lease.End()
			parttest.Equal(t, "before", s.storedPort(2), usualPort)
			c.move(s)
			parttest.Equal(t, "records", len(s.records()), 2)
			parttest.Equal(t, "the older lease's port", s.storedPort(2), c.want)
			parttest.Equal(t, "the newer lease's port", s.storedPort(3), c.want)
		})
	}
}

func TestAPinholeThatACrowdHoldsIsStoredOnceATick(t *testing.T) {
	const crowd = 300
	s := newScene(t)
	usual, other := s.line("phone", "far", probePort), s.lineFrom(otherPort.Addr(), 5001)
	for range crowd {
		s.keep(usual, signalling)
	}
	s.ALGs.Tick(s.Now)
	before := len(s.Disk.Writes)
	for _, f := range []alg.Flow{other, usual, other} {
		s.write(f, s.use(f, signalling), phonePort)
	}
	s.ALGs.Tick(s.Now)
	s.ALGs.Tick(s.Now)
	parttest.Equal(t, "writes", len(s.Disk.Writes)-before, crowd)
	for _, l := range s.records() {
		parttest.Equal(t, "the port", l.Pinholes[0].Public, otherPort)
	}
}

func TestAPortThatIsLentToAPeerIsStored(t *testing.T) {
	s := newScene(t)
	s.keep(s.line("phone", "remote", probePort), media)
	_, err := s.ALGs.Lend(s.Now, "b.test", cetp.Port{Host: s.Host("phone").ID, Proto: nat.UDP, Port: 4000})
	s.Must(err)
	parttest.Equal(t, "the port", s.storedPort(1), usualPort)
}

func TestWhatAMessageAddsToALeaseIsStored(t *testing.T) {
	for _, c := range []struct {
		name, from, to string
		purpose        alg.Purpose
		wrote          string
		has            func(state.Lease) bool
	}{
		{"pinhole", "phone", "far", media, "10.1.0.10:4002", func(l state.Lease) bool { return len(l.Pinholes) == 2 }},
		{"own offer", "phone", "far", media, phonePort, func(l state.Lease) bool { return !l.Pinholes[0].Relayed }},
		{"offer to a peer", "server", "remote", media, phonePort, func(l state.Lease) bool { return len(l.Pinholes[0].OfferedTo) == 1 }},
		{"proxy address", "phone", "guest", mention, phonePort, func(l state.Lease) bool { return len(l.Proxies) == 1 }},
		{"token", "pbx", "far", mention, phonePort, func(l state.Lease) bool { return len(l.Tokens) == 1 }},
		{"stand-in", "guest", "phone", mention, "10.1.0.77:4000", func(l state.Lease) bool { return len(l.Borrowed) == 1 }},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newScene(t)
			first := s.line("phone", "far", namePort)
			s.write(first, s.use(first, media), phonePort)
			u := s.keep(s.line("server", "far", namePort), media) // it only passes that on
			f := s.line(c.from, c.to, probePort)
			u.Purpose = c.purpose
			parttest.Equal(t, "before", c.has(s.records()[2]), false)
			s.write(f, u, c.wrote)
			parttest.Equal(t, "after", c.has(s.records()[2]), true)
			writes := len(s.Disk.Writes)
			s.write(f, u, c.wrote)
			parttest.Equal(t, "writes for a repeat", len(s.Disk.Writes), writes)
		})
	}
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
	parttest.Equal(t, "stored", s.stored()[1], "old")
	l.(alg.LateKeeper).KeepLate(func() []byte { panic("in state") })
	parttest.Equal(t, "crashes", len(s.crashes), 1)
	parttest.Equal(t, "records", len(s.stored()), 0)
}
