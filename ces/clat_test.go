package ces

import (
	"net/netip"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/site"
	"customeredge/internal/packet"
	"customeredge/internal/siit"
)

// isInOwnNetwork reports whether the process has an empty network namespace. If not, it runs the
// test again in one that has.
func isInOwnNetwork(t *testing.T) bool {
	const variable = "CES_TEST_OWN_NETWORK"
	if os.Getenv(variable) != "" {
		return true
	}
	if os.Geteuid() != 0 && os.Getenv("CI") == "" {
		t.Skip("a network namespace needs root")
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), variable+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
	return false
}

func TestMendingTheCLATReportsOnlyAChange(t *testing.T) {
	if !isInOwnNetwork(t) {
		return
	}
	cfg := &config.Config{IPv6: true, Uplinks: []config.Uplink{{Interface: "wan0"}}}
	g := &gateway{cfg: cfg}
	c, prefix := &g.ipv6.clat, netip.MustParsePrefix("64:ff9b::/96")
	c.open([32]byte{})
	c.provider.Store(&prefix)
	defer c.close()
	mend := func() bool {
		ifaces, err := interfaces(cfg)
		if err != nil {
			t.Fatal(err)
		}
		// There is no engine to tell of a new mapping.
		c.mapping.Store(&siit.Mapping{V4: config.CLATAddress.Addr(), V6: c.address(cfg, ifaces, "wan0"), Prefix: prefix, MTU: packet.LeastMTU6, Router: site.Nowhere})
		return clatKeeper{g}.mend(cfg, ifaces)
	}
	for _, script := range []string{
		`ip link add wan0 type veth peer name far0; ip link set far0 up; ip link set wan0 up
		ip addr add 2001:db8::2/64 dev wan0 nodad; ip route add default via 2001:db8::1`,
		"ip link set wan0 mtu 1400",
		"ip link set ces4 down",
		"ip -4 addr flush dev ces4",
		"ip link set ces4 alias other",
		"ip addr add 198.51.100.1/24 dev wan0",
	} {
		if out, err := exec.CommandContext(t.Context(), "sh", "-ec", script).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", script, err, out)
		}
		if first, second := mend(), mend(); !first || second {
			t.Errorf("after %q, mend reports %v and then %v", script, first, second)
		}
		if err := g.faults.cause(clatFault); err != nil {
			t.Fatal(err)
		}
	}
}
