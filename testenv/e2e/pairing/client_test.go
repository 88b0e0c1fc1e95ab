package pairing

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func (s site) devices() (list []admin.Device) {
	s.t.Helper()
	check(s.t, json.Unmarshal([]byte(s.ces("client", "list", "--json")), &list))
	return list
}

// flows returns those to port 7000.
func (s site) flows() []admin.Flow {
	s.t.Helper()
	return slices.DeleteFunc(bedtest.Must(s.Flows(s.t.Context()))(s.t), func(f admin.Flow) bool { return f.Sent.Dst.Port() != 7000 })
}

func TestRemoteWorker(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		topo := strangers()
		topo.AddPublicHost("hostd", "198.51.100.100")
		topo.AddPublicHost("laptop", "198.51.100.70")
		topo.AddPublicHost("phone", "198.51.100.71")
		topo.Node("gwa").Gateway.FastPath, topo.Node("gwa").Gateway.Coexist = fast, fast
		bed, a, b := wire(t, topo)
		laptop, phone, hosta, hostb := bed.Host("laptop"), bed.Host("phone"), bed.Host("hosta"), bed.Host("hostb")
		check(t, errors.Join(bed.Host("hostd").StartHTTP(80), laptop.StartHTTP(80)))
		a.start()
		b.start()
		a.ces("join", b.invite("--reach", "hostb:tcp/80,tcp/7000"))
		config := a.read("ces.yaml")

		code := a.sh("ces client add Laptop --reach office:tcp/80,tcp/7000 2>&1 >laptop.conf")
		profile := a.read("laptop.conf")
		if scanned := scan(t, a.Host, code); strings.TrimSpace(scanned) != strings.TrimSpace(profile) {
			t.Fatalf("the QR code holds:\n%s\nand the config is:\n%s", scanned, profile)
		}
		bedtest.StartWireGuardApp(t, laptop, profile)
		fetch(t, laptop, "hosta.cesa.test")
		fetch(t, laptop, "hostb.cesb.test")
		bedtest.Contains(t, b.ces("bindings"), "laptop.cesa.test")
		isRefused(t, laptop, "hosta.cesa.test:22")
		isRefused(t, hosta, "laptop.cesa.test:80")
		want := bedtest.Must(hostb.Publish("big", 1<<18))(t)
		bedtest.Must(laptop.Run(t.Context(), "curl", "-sSO", "http://hostb.cesb.test/big"))(t)
		if got := bedtest.Must(laptop.Checksum("big"))(t); got != want {
			t.Error("a download was damaged")
		}

		bedtest.Must(a.Listen(":2222"))(t)
		if _, err := laptop.DialWith(t.Context(), net.Dialer{Timeout: 300 * time.Millisecond}, "tcp", "10.203.232.1:2222"); err == nil {
			t.Error("a client reaches a service of the router")
		}

		local, atA := connect(t, laptop, hosta, "hosta.cesa.test")
		far, atB := connect(t, laptop, hostb, "hostb.cesb.test")
		bedtest.StartWireGuardApp(t, phone, a.ces("client", "add", "phone", "--all-traffic", "--reach", "laptop:tcp/80"))
		fetch(t, phone, "laptop.cesa.test")
		isRefused(t, phone, "hosta.cesa.test:80")
		bedtest.Must(phone.Run(t.Context(), "ip", "route", "add", "198.51.100.100", "dev", "wg0"))(t)
		bedtest.Contains(t, bedtest.Must(phone.Run(t.Context(), "curl", "-sS", "198.51.100.100"))(t), "hostd sees 198.51.100.1:")
		bedtest.Contains(t, a.sh("ces explain laptop 198.51.100.100 tcp/80 || true"), "deny rule 1 of laptop")
		if d := a.devices()[0]; d.Name != "laptop" || d.Handshake.IsZero() || d.From.Addr() != laptop.Addr() || d.Sent < 1<<18 {
			t.Errorf("the list has %+v", d)
		}

		bedtest.Until(t, func() error {
			exchange(t, local, atA)
			exchange(t, far, atB)
			flows := a.flows()
			if len(flows) != 2 || slices.ContainsFunc(flows, func(f admin.Flow) bool { return f.FastPackets > 0 != fast }) {
				return fmt.Errorf("the flows are %+v", flows)
			}
			return nil
		})
		// The phone's entry names the laptop.
		bedtest.Contains(t, a.ces("client", "remove", "laptop"), "its name is kept")
		if flows := a.flows(); len(flows) > 0 {
			t.Errorf("after the removal, the flows are %+v", flows)
		}
		staysOut(t, a, laptop, profile, map[net.Conn]net.Conn{local: atA, far: atB})

		bedtest.Contains(t, a.ces("client", "remove", "phone")+a.ces("client", "remove", "laptop"), "removed\nremoved\n")
		a.hasDropIns("peer-cesb.test.yaml")
		if a.Listening("udp", 7420) == nil || strings.Contains(a.sh("ip link"), "ces1") || a.read("ces.yaml") != config {
			t.Error("with no clients, their port or their interface is left, or the config has changed")
		}
		fetch(t, hosta, "hostb.cesb.test")
	})
}

// staysOut wants nothing to arrive from a device's open connections, and its next handshake refused.
func staysOut(t *testing.T, gateway site, h *testbed.Host, profile string, farEnds map[net.Conn]net.Conn) {
	t.Helper()
	for near := range farEnds {
		// A segment that was on its way during the removal draws a reset.
		if _, err := near.Write([]byte("late")); !errors.Is(err, syscall.ECONNRESET) {
			check(t, err)
		}
	}
	bedtest.Must(h.Run(t.Context(), "ip", "link", "delete", "wg0"))(t)
	bedtest.Counted(t, gateway.Gateway, "client.handshake_refused", 1, func() { bedtest.StartWireGuardApp(t, h, profile) })
	// That came by the same way, and later.
	for _, far := range farEnds {
		check(t, far.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
		if n, _ := far.Read(make([]byte, 4)); n > 0 {
			t.Error("a removed client still sends on its connection")
		}
	}
}

func TestClientsThroughTrouble(t *testing.T) {
	t.Parallel()
	topo := strangers()
	topo.AddPublicHost("laptop", "198.51.100.70")
	topo.AddPublicHost("dns", "198.51.100.53").Resolver = true // or the doctor would wait for it
	topo.Node("gwa").Gateway.Hosts[0].Allow = []testbed.Rule{{From: []string{"clients"}}}
	bed, a, _ := wire(t, topo)
	laptop, hosta := bed.Host("laptop"), bed.Host("hosta")
	check(t, bed.StartResolvers(t.Context()))
	a.sh("ip route add blackhole 10.200.0.0/14")
	awaitFaults := func(want int) {
		t.Helper()
		bedtest.Until(t, func() error {
			if faults := bedtest.Must(a.Status(t.Context()))(t).Faults; len(faults) != want || want == 0 && !strings.Contains(a.sh("ip address"), "172.29.232.1/22") {
				return fmt.Errorf("the faults are %+v, or the interface is missing", faults)
			}
			return nil
		})
	}

	a.refuses("the name hosta is in use at", "client", "add", "hosta")
	a.refuses("cannot be a host's name", "client", "add", "../x")
	squatter := bedtest.Must(a.ListenUDP(":7420"))(t)
	a.start()
	a.refuses("cannot listen on UDP port 7420", "client", "add", "laptop")
	a.hasDropIns()
	if strings.Contains(a.sh("ip link"), "ces1") {
		t.Error("a refused client has left its interface")
	}

	check(t, a.Stop(t.Context()))
	profile := a.ces("client", "add", "laptop")
	a.ces("client", "add", "spare")
	a.ces("check")
	a.start()
	awaitFaults(1)
	check(t, squatter.Close())
	awaitFaults(0)
	a.sh("ip link delete ces1")
	awaitFaults(0)
	bedtest.Until(t, func() error { return a.Listening("udp", 7420) })
	a.ces("reload") // which waits for the repair to end
	bedtest.StartWireGuardApp(t, laptop, profile)
	near, far := connect(t, laptop, hosta, "hosta.cesa.test")
	exchange(t, near, far)

	check(t, a.Restart(t.Context()))
	if d := a.devices()[0]; d.Sent == 0 || d.From.Addr() != laptop.Addr() {
		t.Errorf("after a restart, the gateway has not called %+v", d)
	}
	exchange(t, near, far)

	a.sh(`nft 'add table inet f; add chain inet f in {type filter hook input priority 0;}; add rule inet f in udp dport 7420 drop; add rule inet f in iifname ces1 drop; add chain inet f on {type filter hook forward priority 0; policy drop;}'`)
	bedtest.Contains(t, a.sh("ces doctor || true"), "clients' calls to udp/7420", "clients' DNS queries", "clients' calls to hosta")
	a.sh("nft delete table inet f")
	exchange(t, near, far)

	// No mistake in a file may stand in the way of a removal.
	config := a.read("ces.yaml")
	check(t, a.WriteFile("ces.yaml", []byte(config+"hots: [")))
	a.ces("client", "remove", "laptop")
	if flows := a.flows(); len(flows) > 0 {
		t.Errorf("after the removal, the flows are %+v", flows)
	}
	staysOut(t, a, laptop, profile, map[net.Conn]net.Conn{near: far})
	check(t, os.WriteFile(a.Path("ces.yaml"), []byte(config), 0o600))

	bedtest.Must(laptop.Run(t.Context(), "ip", "link", "delete", "wg0"))(t)
	profile = a.ces("client", "add", "laptop")
	bedtest.StartWireGuardApp(t, laptop, profile)
	near, far = connect(t, laptop, hosta, "hosta.cesa.test")

	// Nor may a gateway that can take no config just now.
	a.sh("ip address add 198.18.0.1/24 dev lan0")
	a.refuses("proxy_pool", "client", "remove", "laptop")
	staysOut(t, a, laptop, profile, map[net.Conn]net.Conn{near: far})
}
