package ftp

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// A condition spoils a scene's network. When the test is over, it checks that
// the traffic met with it.
type condition struct {
	name  string
	size  int // of a file, for some tens of segments
	apply func(*scene, *testing.T)
}

var conditions = []condition{
	{"lossy", 48 << 10, (*scene).lose},
	{"small-mss", 4 << 10, func(s *scene, t *testing.T) {
		s.shrinkMSS(t)
		s.expectCuts(t)
	}},
	{"clean", 256 << 10, func(*scene, *testing.T) {}},
}

// links returns the networks that the path crosses.
func (s *scene) links() []string {
	network := func(host string) string { return s.Host(host).Interfaces[0].Network }
	if s.path == sites {
		return []string{network("client"), testbed.PublicNetwork, network(vsftpd)}
	}
	return []string{network("client"), network(vsftpd)}
}

func (s *scene) ends() []*testbed.Host {
	return []*testbed.Host{s.client, s.Host(vsftpd), s.Host(pureFTPD)}
}

func (s *scene) count(t *testing.T, network, match string) func() int {
	t.Helper()
	bedtest.Need(t, "nft")
	tally, err := s.Count(t.Context(), network, match)
	check(t, err)
	return reader(t, tally)
}

func reader(t *testing.T, tally testbed.Tally) func() int {
	return func() int {
		n, err := tally.Packets(context.WithoutCancel(t.Context()))
		check(t, err)
		return n
	}
}

// expect fails the test unless, by its end, some packet has matched.
func (s *scene) expect(t *testing.T, what, network, match string) {
	t.Helper()
	n := s.count(t, network, match)
	t.Cleanup(func() {
		if got := n(); got == 0 {
			t.Errorf("no %s on %s", what, network)
		} else {
			t.Logf("%d %s on %s", got, what, network)
		}
	})
}

func (s *scene) cutAggregates(t *testing.T) {
	t.Helper()
	bedtest.Need(t, "ethtool")
	check(t, s.CutAggregates(t.Context()))
}

// lose drops 5% of the packets on each link, in each direction.
func (s *scene) lose(t *testing.T) {
	const percent = 5
	s.cutAggregates(t)
	// Left to themselves, the hosts now and then back off for a minute. With a
	// lower ceiling they need more retries, or they abandon a closed socket's data.
	s.changeRoutes(t, "rto_min 20ms")
	s.sysctl(t, "tcp_rto_max_ms", "1000")
	for _, name := range []string{"tcp_orphan_retries", "tcp_retries2", "tcp_syn_retries", "tcp_synack_retries"} {
		s.sysctl(t, name, "60")
	}
	for _, network := range s.links() {
		sent, aggregates := s.count(t, network, ""), s.count(t, network, "ip length > 1500")
		tally, err := s.Lose(t.Context(), network, percent)
		check(t, err)
		t.Cleanup(func() {
			lost, all := float64(reader(t, tally)()), float64(sent())
			t.Logf("%s lost %.0f of %.0f packets", network, lost, all)
			if mean := all * percent / 100; lost == 0 || math.Abs(lost-mean) > 6*math.Sqrt(mean) {
				t.Errorf("that is not %d%%", percent)
			}
			if n := aggregates(); n > 0 {
				t.Errorf("%d packets on %s were aggregates", n, network)
			}
		})
	}
}

// hurryHandshakes has the hosts send each SYN three times. A lost one otherwise
// costs a second, which Linux has no setting for, and hundreds of connections in
// a row would take minutes. The copies are lost like any other packet.
func (s *scene) hurryHandshakes(t *testing.T) {
	s.sysctl(t, "tcp_invalid_ratelimit", "0") // answer each copy
	for _, h := range s.ends() {
		next := "ip daddr"
		if h.Interfaces[0].Network != testbed.PublicNetwork {
			next = h.Routes[0].Via.String()
		}
		onSYN(t, h, "dup to "+next)
		onSYN(t, h, "dup to "+next)
	}
}

// onSYN applies an nftables statement to each SYN that a host sends.
func onSYN(t *testing.T, h *testbed.Host, statement string) {
	t.Helper()
	bedtest.Need(t, "nft")
	_, err := h.Run(t.Context(), "nft", "table ip t { chain c { type filter hook output priority 0; tcp flags & syn == syn "+statement+"; }; }")
	check(t, err)
}

// shrinkMSS has the hosts ask for 48, the least that Linux will send. Timestamps
// leave 36 bytes of that. A route's advmss would stop at 88.
func (s *scene) shrinkMSS(t *testing.T) {
	s.cutAggregates(t)
	for _, h := range s.ends() {
		onSYN(t, h, "tcp option maxseg size set 48")
	}
}

// cut matches a full segment at that MSS whose last byte is not a newline.
const cut = "ip length 88 tcp doff 8 @th,536,8 != 0x0a"

func (s *scene) expectCuts(t *testing.T) {
	starts := func(text string) string { return fmt.Sprintf(" @th,256,32 0x%x", text) }
	links := s.links()
	s.expect(t, "cut RETR", links[0], "tcp dport 21 "+cut+starts("RETR"))
	s.expect(t, "cut 227", links[len(links)-1], "tcp sport 21 "+cut+starts("227 "))
	s.expect(t, "cut 229", links[len(links)-1], "tcp sport 21 "+cut+starts("229 "))
}

func (s *scene) changeRoutes(t *testing.T, metric string) {
	for _, h := range s.ends() {
		routes, err := h.Run(t.Context(), "ip", "route")
		check(t, err)
		for route := range strings.Lines(routes) {
			_, err := h.Run(t.Context(), "ip", strings.Fields("route change "+route+" "+metric)...)
			check(t, err)
		}
	}
}

// sysctl sets a TCP timer on the hosts. A kernel that lacks it is only slower.
func (s *scene) sysctl(t *testing.T, name, value string) {
	for _, h := range s.ends() {
		err := h.Do(func() error { return os.WriteFile("/proc/sys/net/ipv4/"+name, []byte(value), 0) })
		if !errors.Is(err, fs.ErrNotExist) {
			check(t, err)
		}
	}
}
