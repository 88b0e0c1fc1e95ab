package quality

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

var check = bedtest.Check

// TestMain runs more tests at once than there are cores, as they mostly wait for RTCP.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "5"); err != nil {
		panic(err)
	}
	m.Run()
}

// A seat is a phone's host, and the server that it registers at.
type seat struct{ host, server string }

// A scene is a bed with one call in progress, whose phones are on lines.
type scene struct {
	*testbed.Bed
	t              *testing.T
	caller, callee *testbed.Phone
}

var domains = map[string]string{"sipa": "sip.cesa.test", "sipb": "sip.cesb.test", "sippub": "sip.public.test"}

type setting struct {
	fast           bool
	caller, callee seat
	relay          bool
	prepare        func(*testbed.Bed)
}

var (
	siteA = seat{"hosta", "sipa"}
	siteB = seat{"hostb", "sipb"}
)

func newScene(t *testing.T, o setting) *scene {
	bedtest.Need(t, "baresip", "kamailio")
	nodes := []string{"dns", "gwa", o.caller.host, o.caller.server, o.callee.host, o.callee.server}
	if o.callee == siteB {
		nodes = append(nodes, "gwb")
	}
	topo := testbed.Standard().Keep(nodes...)
	for _, c := range topo.Configs() {
		c.FastPath, c.Web.Listen = o.fast, "8053"
	}
	topo.AddLine(o.caller.host, "eth0")
	topo.AddLine(o.callee.host, "eth0")
	topo.AddLine("gwa", "wan0")
	s := &scene{Bed: bedtest.Start(t, topo), t: t}
	for _, server := range slices.Compact([]string{o.caller.server, o.callee.server}) {
		bedtest.Must(s.Host(server).StartSIPServerWith(t.Context(), domains[server], testbed.SIPServerOptions{Anchor: o.relay}))(t)
	}
	phone := func(at seat, user string, hz int) *testbed.Phone {
		return bedtest.Must(s.Host(at.host).StartPhone(t.Context(), testbed.PhoneOptions{User: user, Server: domains[at.server], Tone: hz}))(t)
	}
	s.caller, s.callee = phone(o.caller, "alice", 440), phone(o.callee, "bob", 1000)
	if o.prepare != nil {
		o.prepare(s.Bed)
	}
	check(t, s.caller.Call(t.Context(), s.callee.URI))
	return s
}

func (s *scene) hangUp() {
	check(s.t, s.caller.HangUp())
	check(s.t, s.callee.Ended(s.t.Context()))
}

// await waits until a gateway has just the one call, and good is content with it.
func (s *scene) await(gateway string, good func(admin.Call) error) (call admin.Call) {
	s.t.Helper()
	bedtest.Until(s.t, func() error {
		calls := bedtest.Must(s.Gateway(gateway).Calls(s.t.Context()))(s.t)
		if len(calls) != 1 {
			return fmt.Errorf("%s has %d calls", gateway, len(calls))
		}
		if err := good(calls[0]); err != nil {
			text, _ := json.Marshal(calls[0])
			return fmt.Errorf("%s: %w, in %s", gateway, err, text)
		}
		call = calls[0]
		return nil
	})
	return call
}

// flowing wants so many streams, each with some packets.
func flowing(streams int, packets int64) func(admin.Call) error {
	return func(c admin.Call) error {
		if len(c.Streams) != streams || slices.ContainsFunc(c.Streams, func(s admin.Stream) bool { return s.Packets < packets }) {
			return fmt.Errorf("want %d streams of %d packets", streams, packets)
		}
		return nil
	}
}

// losing wants each stream, known by its sender, to have lost so many in each segment.
func losing(want map[string]string) func(admin.Call) error {
	return func(c admin.Call) (err error) {
		for _, s := range c.Streams {
			var got []string
			for _, g := range s.Segments {
				if g.Lost != nil {
					got = append(got, g.Where+": "+strconv.FormatInt(*g.Lost, 10))
				}
			}
			if got := strings.Join(got, ", "); got != want[s.Sender] {
				err = errors.Join(err, fmt.Errorf("%s lost %q, want %q", s.Sender, got, want[s.Sender]))
			}
		}
		return errors.Join(err, flowing(len(want), 1)(c))
	}
}

// lose has each lane lose every nth audio packet for three seconds' worth, and
// returns how many each really did. Meanwhile the audio must keep to its path.
func (s *scene) lose(every map[*testbed.Lane]int) map[*testbed.Lane]int {
	s.t.Helper()
	defer s.watchPath("gwa")()
	var over atomic.Bool
	for lane, n := range every {
		lane.Set(testbed.Fault{Every: n, Only: func(p []byte) bool { return !over.Load() && testbed.IsAudio(p) }})
	}
	for lane := range every {
		bedtest.Until(s.t, func() error {
			if picked, _ := lane.Counts(); picked < 150 {
				return fmt.Errorf("a lane has carried %d audio packets", picked)
			}
			return nil
		})
	}
	over.Store(true)
	lost := make(map[*testbed.Lane]int)
	for lane := range every {
		_, lost[lane] = lane.Counts()
	}
	return lost
}

// watchPath returns a check that a gateway has since forwarded the call's audio the
// way that its config says.
func (s *scene) watchPath(gateway string) func() {
	g := s.Gateway(gateway)
	count := func() (due, other uint64) {
		for _, f := range bedtest.Must(g.Flows(s.t.Context()))(s.t) {
			if f.ALG == "" {
				due, other = due+f.FastPackets, other+f.EnginePackets
			}
		}
		if !g.Config.FastPath {
			return other, due
		}
		return due, other
	}
	dueBefore, otherBefore := count()
	return func() {
		// The flow of RTCP may begin meanwhile, from both ends at once.
		if due, other := count(); due-dueBefore < 200 || other-otherBefore > 2 {
			s.t.Errorf("%s forwarded %d packets the right way, and %d the other", gateway, due-dueBefore, other-otherBefore)
		}
	}
}

func (s *scene) ces(gateway string, args ...string) string {
	s.t.Helper()
	return bedtest.Must(s.Gateway(gateway).CES(s.t.Context(), "calls", args...))(s.t)
}

func (s *scene) metrics(gateway string) string {
	s.t.Helper()
	return bedtest.Must(s.Host(gateway).Run(s.t.Context(), "curl", "-sS", "http://localhost:8053/metrics"))(s.t)
}
