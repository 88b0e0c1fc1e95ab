package algs_test

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/parttest"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/internal/packet"
	"customeredge/nat"
)

func (s *scene) expectHeld(leases, pinholes int) {
	s.t.Helper()
	l, p, _ := s.ALGs.Len()
	parttest.Equal(s.t, "leases and pinholes", [2]int{l, p}, [2]int{leases, pinholes})
}

func TestAPinholeShutsAsSoonAsItsALGIsOff(t *testing.T) {
	for name, change := range map[string][2]string{
		"for all":      {"{ports: [7000]}", "off"},
		"for the host": {"name: phone,", "name: phone, disable_alg: [probe],"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t)
			s.offer(signalling)
			parttest.Equal(t, "admits at first", s.admitsFar(), true)
			s.Reload(change[0], change[1])
			s.ALGs.Reload()
			parttest.Equal(t, "admits before the chore", s.admitsFar(), false)
			s.Chores.Finish(s.Now)
			s.expectHeld(0, 0)
		})
	}
}

func TestWhatADepartedMachineOpenedServesNoOne(t *testing.T) {
	s := newScene(t)
	s.offer(media)
	parttest.Equal(t, "admits at first", s.admitsFar(), true)
	s.Reload("10.1.0.10", "10.1.0.20")
	s.ALGs.CutOff(s.Site.Hosts.Departed())
	parttest.Equal(t, "admits before the chore", s.admitsFar(), false)

	// The new machine might repeat its own address, and so offer the old one's port.
	got, err := s.pass(s.line("guest", "phone", probePort), media, s.expand("{phone.proxy}:4000"))
	s.Must(err)
	parttest.Equal(t, "what the new machine gets", got, parseAddr(s.expand("{phone.proxy}:4000")))

	s.Chores.Finish(s.Now)
	s.expectHeld(1, 0) // the lease that began after the departure
}

func TestALeaseOutlastsItsTimeWhileMediaUsesIt(t *testing.T) {
	s := newScene(t)
	s.offer(media)
	phone := s.Host("phone")
	f := s.ToPublic(phone, nat.UDP, 4000, netip.AddrPortFrom(farAddr, 5000))
	caller := &table.Party{Host: phone, Pinhole: s.ALGs.PinholeFor(s.target("phone", 4000), nat.UDP, far)}
	s.ALGs.Join(s.Now, f, [2]*table.Party{caller, {}}, &phone.Outbound)
	s.ALGs.Tick(s.Now.Add(time.Hour))
	s.expectHeld(1, 1)
	parttest.Equal(t, "the media has a mapping", s.Table.Ports.ByPublic(nat.UDP, usualPort) != nil, true)
	s.Table.End(s.Now, f)
	s.ALGs.Tick(s.Now.Add(2 * time.Hour))
	s.expectHeld(0, 0)
	parttest.Equal(t, "the media's mapping", s.Table.Ports.ByPublic(nat.UDP, usualPort), nil)
}

// connect opens a followed flow, and returns how to send a message on it.
func (s *scene) connect(proto nat.Proto) (f *table.Flow, send func() error) {
	f = s.join(s.ToPublic(s.Host("phone"), proto, 5000, netip.AddrPortFrom(farAddr, probePort)))
	segment := func(from nat.Side, seg packet.Segment) error {
		seg.Window = 1000
		_, err := f.Show(s.Now, s.Segment(f.Tuples()[from], seg), from)
		return err
	}
	if proto == nat.UDP {
		return f, func() error {
			_, err := f.Show(s.Now, s.Datagram(f.Tuples()[nat.Caller], "hello"), nat.Caller)
			return err
		}
	}
	s.Must(segment(nat.Caller, packet.Segment{Flags: packet.SYN}))
	s.Must(segment(nat.Callee, packet.Segment{Flags: packet.SYN | packet.ACK, Ack: 1}))
	s.Out.Take()
	return f, func() error {
		return segment(nat.Caller, packet.Segment{Flags: packet.ACK, Seq: 1, Ack: 1, Payload: []byte("hello")})
	}
}

func TestAPanicHappensOnceAndPassesNothing(t *testing.T) {
	for _, c := range []struct {
		proto  nat.Proto
		method string
	}{{nat.UDP, "Follow"}, {nat.UDP, "Edit"}, {nat.TCP, "Split"}, {nat.TCP, "Edit"}} {
		t.Run(c.proto.String()+" "+c.method, func(t *testing.T) {
			s := newScene(t)
			s.panicsIn = c.method
			f, send := s.connect(c.proto)
			for range 3 {
				parttest.Equal[error](t, "a packet", send(), reason.ALGFailed)
				s.ALGs.Tick(s.Now)
			}
			if len(s.crashes) != 1 || s.crashes[0].Cause != "in "+c.method || !strings.Contains(s.crashes[0].Stack, c.method) {
				t.Fatalf("the crashes are %v", s.crashes)
			}
			parttest.Equal(t, "counted", s.Count("probe.panic"), 1)
			parttest.Equal(t, "packets passed", len(s.Out.Take()), 0)
			parttest.Equal(t, "bytes free for streams", s.Host("phone").Outbound.Streams.Free, site.StreamShare)

			parttest.Equal(t, "lives in quarantine", s.Table.Check(s.Now, f), true)
			s.Now = s.Now.Add(algs.Quarantine)
			parttest.Equal[error](t, "the last packet", send(), reason.ALGFailed)
			parttest.Equal(t, "lives after it", s.Table.Check(s.Now, f), false)
		})
	}
}

func TestAPanicShutsThePassivePortsOfItsFlow(t *testing.T) {
	s := newScene(t)
	_, send := s.connect(nat.TCP)
	s.Must(s.followed.OpenPassive(s.use(s.followed, alg.Data).Lease))
	passive := func() bool {
		return s.ALGs.PinholeFor(nat.Target{Endpoint: far, Port: 50000}, nat.TCP, s.Host("phone").Endpoint()) != nil
	}
	parttest.Equal(t, "open before", passive(), true)
	s.panicsIn = "Edit"
	parttest.Equal[error](t, "the packet", send(), reason.ALGFailed)
	parttest.Equal(t, "open after", passive(), false)
}

func TestAPanicAtTheEndOfALeaseStillFreesIt(t *testing.T) {
	s := newScene(t)
	s.offer(media)
	s.panicsIn = "ended"
	s.ALGs.Tick(s.Now.Add(time.Minute))
	s.expectHeld(0, 0)
	parttest.Equal(t, "crashes", len(s.crashes), 1)
}
