package e2e

import (
	"flag"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestMain(m *testing.M) {
	// The tests mostly wait, so run more of them than there are cores. The
	// command line is parsed later, and wins.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

var (
	addr = netip.MustParseAddr

	uplinkA   = addr("198.51.100.1")
	officeA   = addr("10.1.0.1") // the gateway, in both office and lab
	webPublic = addr("198.51.100.12")
	proxyPool = netip.MustParsePrefix("198.18.0.0/16")
)

// The allow rules admit the ports that newPort returns, and not closedPort.
const (
	firstPort, openPorts = 8000, 12000
	closedPort           = 7000
)

var portsUsed atomic.Uint32

// newPort keeps the tests on one bed out of each other's flows.
func newPort() uint16 { return firstPort + uint16(portsUsed.Add(1)%openPorts) }

// topology returns the standard one with only the named hosts, besides gwa and
// the resolver. It adds "web" to the lab, with a public address, and "stranger"
// to the office, with no entry in the config.
func topology(hosts ...string) *testbed.Topology {
	topo := testbed.Standard()
	ports := fmt.Sprintf("%d-%d", firstPort, firstPort+openPorts-1)
	open := []string{"tcp/" + ports, "udp/" + ports, "icmp"}
	for _, c := range topo.Configs() {
		for _, h := range c.Hosts {
			if len(h.Allow) > 0 && !h.SIPServer {
				h.Allow[0].Ports = open
			}
		}
	}
	web := topo.Site("gwa").Realm("lab").AddHost("web", "10.1.0.80")
	web.PublicAddress = webPublic.String()
	web.Allow = []testbed.Rule{{From: []string{"public"}, Ports: open}}
	topo.Site("gwa").Realm("office").AddStranger("stranger", "10.1.0.200")
	return topo.Keep(append(hosts, "gwa", "dns")...)
}

// everyHost is enough for all the paths.
var everyHost = []string{"hosta", "hostc", "twin", "web", "guest1", "guest2", "gwb", "hostb", "hostd", "router", "far"}

func withFastPath(topo *testbed.Topology, fast bool) *testbed.Topology {
	for _, c := range topo.Configs() {
		c.FastPath = fast
	}
	return topo
}

var check = bedtest.Check

// run runs a program that must succeed. The line is split at spaces.
func run(t *testing.T, h *testbed.Host, format string, args ...any) string {
	t.Helper()
	words := strings.Fields(fmt.Sprintf(format, args...))
	bedtest.Need(t, words[0])
	out, err := h.Run(t.Context(), words[0], words[1:]...)
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return out
}

func nft(t *testing.T, h *testbed.Host, script string) {
	t.Helper()
	bedtest.Need(t, "nft")
	_, err := h.Run(t.Context(), "nft", script)
	check(t, err)
}

func lookup(t *testing.T, h *testbed.Host, name string) netip.Addr {
	t.Helper()
	if a, err := netip.ParseAddr(name); err == nil {
		return a
	}
	a, err := h.Lookup(t.Context(), name)
	check(t, err)
	return a
}

// procTable returns the words of each line of a file under /proc/net.
func procTable(t *testing.T, h *testbed.Host, name string) (rows [][]string) {
	t.Helper()
	check(t, h.Do(func() error {
		text, err := os.ReadFile("/proc/thread-self/net/" + name)
		for line := range strings.Lines(string(text)) {
			rows = append(rows, strings.Fields(line))
		}
		return err
	}))
	return rows
}

func number(t *testing.T, text string) int {
	t.Helper()
	n, err := strconv.Atoi(text)
	check(t, err)
	return n
}

// checksumErrors returns how many packets the host's kernel has found corrupt.
func checksumErrors(t *testing.T, h *testbed.Host) (n int) {
	t.Helper()
	rows := procTable(t, h, "snmp")
	for i := 0; i+1 < len(rows); i += 2 {
		for j, name := range rows[i] {
			if name == "InCsumErrors" || name == "InHdrErrors" {
				n += number(t, rows[i+1][j])
			}
		}
	}
	return n
}

// withoutOffload makes hosts fill in the checksums of what they send. Otherwise
// veth leaves that undone, and the receiver does not look.
func withoutOffload(t *testing.T, bed *testbed.Bed, hosts ...string) {
	t.Helper()
	for _, name := range hosts {
		for _, ifc := range bed.Host(name).Interfaces {
			run(t, bed.Host(name), "ethtool -K %s tx off rx off", ifc.Name)
		}
	}
}
