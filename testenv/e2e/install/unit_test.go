package install

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// connectOut opens a connection from the PC to the public host, and returns a
// function that passes bytes both ways on it.
func connectOut(t *testing.T, bed *testbed.Bed) (exchange func()) {
	t.Helper()
	l, err := bed.Host("hostd").Listen(":7000")
	check(t, err)
	client, err := bed.Host("pc").Dial(t.Context(), "tcp", "hostd.public.test:7000")
	check(t, err)
	server, err := l.Accept()
	check(t, err)
	t.Cleanup(func() { server.Close() })
	return func() {
		t.Helper()
		for _, ends := range [][2]net.Conn{{client, server}, {server, client}} {
			_, err := ends[0].Write([]byte("ping"))
			check(t, err)
			check(t, ends[1].SetReadDeadline(time.Now().Add(testbed.Patience)))
			_, err = io.ReadFull(ends[1], make([]byte, 4))
			check(t, err)
		}
	}
}

func TestUnit(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "unbound", "nft", "systemd-analyze", "man")
	bed := bedtest.Wire(t, twoSites().Keep("dns", "hostd", "east", "pc"))
	check(t, bed.StartResolvers(t.Context()))
	r := newInstalledRouter(t, bed.Host("east"))
	// It exits 0 for a setting that it does not know.
	if out := r.sh("MANPATH=/usr/local/share/man systemd-analyze verify /usr/local/lib/systemd/system/ces.service"); strings.Contains(out, "ces.service") {
		t.Errorf("systemd-analyze says: %s", out)
	}
	if _, err := r.try("systemctl start ces"); err == nil {
		t.Fatal("it started with no config")
	}
	before := r.networkState()
	bedtest.Contains(t, r.sh("ces init; systemctl start ces; ces status"), "zone: east.internal")

	const capabilities = 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW | 1<<unix.CAP_NET_BIND_SERVICE | 1<<unix.CAP_BPF | 1<<unix.CAP_PERFMON
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", r.manager.pid()))
	check(t, err)
	bedtest.Contains(t, string(status), "Name:\tces\n", fmt.Sprintf("CapPrm:\t%016x", uint64(capabilities)))
	check(t, r.manager.await("WATCHDOG=1"))

	exchange := connectOut(t, bed)
	fast := func() uint64 {
		t.Helper()
		exchange()
		var flows []admin.Flow
		check(t, json.Unmarshal([]byte(r.sh("ces flows --json")), &flows))
		i := slices.IndexFunc(flows, func(f admin.Flow) bool { return f.Sent.Dst.Port() == 7000 && f.State == "established" })
		if i < 0 {
			t.Fatalf("the flow is not among %+v", flows)
		}
		return flows[i].FastPackets
	}
	last := fast()
	for _, end := range []func(){func() { r.sh("systemctl stop ces") }, r.manager.crash} {
		end()
		exchange()
		r.sh("systemctl start ces")
		now := fast()
		if now <= last {
			t.Errorf("the fast path had carried %d packets of the flow, and after a restart %d", last, now)
		}
		last = now
	}

	// The control: the pins are what keeps the flow, and their lack is reported.
	r.sh("systemctl stop ces; umount /sys/fs/bpf; systemctl start ces")
	bedtest.Contains(t, r.manager.daemon.Output(), "no BPF file system is mounted")
	if flows := r.sh("ces flows"); strings.Contains(flows, ":7000") {
		t.Errorf("with no pins, the flow was adopted all the same:\n%s", flows)
	}

	r.sh("systemctl stop ces; mount -t bpf bpf /sys/fs/bpf; systemctl start ces; ces down")
	check(t, r.manager.daemon.Wait(t.Context()))
	if after := r.networkState(); after != before {
		t.Errorf("before:\n%s\nafter ces down:\n%s", before, after)
	}
}
