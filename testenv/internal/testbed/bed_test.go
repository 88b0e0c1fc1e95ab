package testbed_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// unplugged returns the standard topology with no ces on its gateways.
func unplugged() *testbed.Topology {
	topo := testbed.Standard()
	for _, n := range topo.Nodes {
		n.Gateway, n.Router = nil, n.Router || n.Gateway != nil
	}
	return topo
}

func TestWhoHearsWhom(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "curl")
	bed := bedtest.Wire(t, unplugged())
	for _, name := range []string{"hosta", "twin", "hostb", "gwa", "guest2", "hostd"} {
		check(t, bed.Host(name).StartHTTP(80))
	}
	for _, c := range []struct{ from, to, want string }{
		{"hostc", "10.1.0.120", "hosta sees 10.1.0.121:"},
		{"sipb", "10.1.0.120", "hostb sees 10.1.0.10:"},
		{"guest1", "10.2.0.1", "gwa sees 10.2.0.11:"},
		{"far", "198.51.100.101", "hostd sees 203.0.113.80:"},
	} {
		page, err := bed.Host(c.from).Run(t.Context(), "curl", "-sS", "http://"+c.to)
		if !strings.HasPrefix(page, c.want) {
			t.Errorf("%s to %s: %q, %v; want %q", c.from, c.to, page, err, c.want)
		}
	}
	for _, c := range []struct{ from, to, want string }{
		{"guest1", "10.2.0.12:80", "no route to host"},
		{"hostd", "192.0.2.1:80", "network is unreachable"},
	} {
		if _, err := bed.Host(c.from).Dial(t.Context(), "tcp", c.to); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s to %s: %v, want %q", c.from, c.to, err, c.want)
		}
	}
}

func TestFarIsBehindASmallerMTU(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "tracepath")
	out, err := internet(t).Host("hostd").Run(t.Context(), "tracepath", "-n", "far.public.test")
	if want := fmt.Sprintf("pmtu %d hops 2", testbed.FarMTU); !strings.Contains(out, want) {
		t.Errorf("tracepath: %v\n%s\nwant %q", err, out, want)
	}
}

func TestProgramsSeeTheirHost(t *testing.T) {
	t.Parallel()
	before, err := os.ReadFile("/etc/resolv.conf")
	check(t, err)
	bed := bedtest.Wire(t, unplugged().Keep("hosta"))
	out, err := bed.Host("hosta").Run(t.Context(), "sh", "-c", "uname -n; cat /etc/resolv.conf; ls /sys/class/net/eth0/mtu")
	if want := "hosta\nnameserver 10.1.0.1\n/sys/class/net/eth0/mtu\n"; out != want {
		t.Errorf("got %q, %v; want %q", out, err, want)
	}
	if after, err := os.ReadFile("/etc/resolv.conf"); string(after) != string(before) {
		t.Errorf("the machine's resolv.conf became %q, %v", after, err)
	}
}

func TestFailuresCarryTheirOutput(t *testing.T) {
	t.Parallel()
	bed := bedtest.Wire(t, unplugged().Keep("hosta"))
	host := bed.Host("hosta")

	out, err := host.Run(t.Context(), "sh", "-c", `echo out; printf 'no\033[2J' >&2; exit 3`)
	if exit, ok := errors.AsType[*exec.ExitError](err); out != "out\n" || !ok || exit.ExitCode() != 3 || !strings.HasSuffix(err.Error(), "no\uFFFD[2J") {
		t.Errorf("Run = %q, %q", out, err)
	}

	p, err := host.Start("sh", "-c", "echo last $((6*7))")
	check(t, err)
	if _, err := p.WaitOutput(t.Context(), "never"); err == nil || !strings.Contains(err.Error(), "last 42") {
		t.Errorf("waiting on a program that ends: %v", err)
	}
	if logs := bed.Logs(5); !strings.Contains(logs, "last 42") || !strings.Contains(logs, "exit status 3") {
		t.Errorf("logs:\n%s", logs)
	}
	if _, err := host.Start("no-such-program"); !errors.Is(err, exec.ErrNotFound) {
		t.Errorf("starting a missing program: %v", err)
	}
}

func TestCloseLeavesNothing(t *testing.T) {
	t.Parallel()
	bed := bedtest.Wire(t, unplugged().Keep("hosta"))
	// A daemon leaves its process group, so only its namespace gives it away.
	out, err := bed.Host("hosta").Run(t.Context(), "sh", "-c", "setsid sleep 600 >/dev/null 2>&1 & echo $!")
	check(t, err)
	traces := []string{"/proc/" + strings.TrimSpace(out) + "/ns/net", bed.Dir(), "/run/netns/ces-" + bed.Name + ".*"}
	present := func() (n int) {
		for _, pattern := range traces {
			paths, _ := filepath.Glob(pattern)
			if slices.ContainsFunc(paths, func(p string) bool { _, err := os.Stat(p); return err == nil }) {
				n++
			}
		}
		return n
	}
	if n := present(); n != len(traces) {
		t.Fatalf("only %d of %v exist before Close", n, traces)
	}
	check(t, bed.Close())
	if n := present(); n != 0 {
		t.Errorf("%d of %v remain", n, traces)
	}
}

func TestBadTopology(t *testing.T) {
	t.Parallel()
	bedtest.Need(t)
	name := fmt.Sprint("bad-", os.Getpid())
	for want, spoil := range map[string]func(*testbed.Topology){
		"two hosts are named hostd": func(t *testbed.Topology) { t.AddPublicHost("hostd", "198.51.100.7") },
		"bad host name":             func(t *testbed.Topology) { t.AddPublicHost("../x", "198.51.100.7") },
		"unknown network":           func(t *testbed.Topology) { t.AddHost("x", "moon", "10.0.0.2/24", "10.0.0.1") },
		"wire x: route":             func(t *testbed.Topology) { t.AddHost("x", "public", "10.0.0.2/24", "10.9.9.9") },
	} {
		topo := unplugged().Keep("hostd")
		spoil(topo)
		bed, err := testbed.Up(topo, testbed.Options{Name: name})
		if err == nil {
			bed.Close()
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Up = %v, want %q", err, want)
		}
		if left, _ := filepath.Glob("/run/netns/ces-" + name + ".*"); left != nil {
			t.Errorf("%s: left %v", want, left)
		}
	}
}

func TestCaptureSeesASpoofedPacket(t *testing.T) {
	t.Parallel()
	bed := bedtest.Wire(t, unplugged().Keep("hosta", "hostc"))
	capture, err := bed.Host("hostc").Capture("eth0")
	check(t, err)

	src, dst := netip.MustParseAddrPort("10.1.0.99:1234"), netip.MustParseAddrPort("10.1.0.121:9")
	buf := gopacket.NewSerializeBuffer()
	check(t, gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true},
		&layers.IPv4{Version: 4, TTL: 9, Protocol: layers.IPProtocolUDP, SrcIP: src.Addr().AsSlice(), DstIP: dst.Addr().AsSlice()},
		&layers.UDP{SrcPort: 1234, DstPort: 9}))
	check(t, bed.Host("hosta").SendIP(buf.Bytes()))

	ours := func(p testbed.Packet) bool { return p.Src == src && p.Dst == dst && !p.Outgoing }
	_, err = capture.Wait(t.Context(), ours)
	check(t, err)
	over, cancel := context.WithCancel(t.Context())
	cancel()
	if p, err := capture.Wait(over, ours); err == nil {
		t.Errorf("Wait returned %v again", p)
	}
	if all, err := capture.Packets(); err != nil || !slices.ContainsFunc(all, ours) {
		t.Errorf("Packets = %v, %v", all, err)
	}
}

func BenchmarkUp(b *testing.B) {
	bedtest.Need(b)
	for b.Loop() {
		bed, err := testbed.Up(testbed.Standard(), testbed.Options{})
		if err != nil {
			b.Fatal(err)
		}
		if err := bed.Close(); err != nil {
			b.Fatal(err)
		}
	}
}
