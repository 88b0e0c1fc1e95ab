package public

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestMain(m *testing.M) {
	// The tests mostly wait. The command line is parsed later, and wins.
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

const zone = ".cesa.test"

var (
	uplink   = netip.MustParseAddr("198.51.100.1")
	poolAddr = netip.MustParseAddr("198.51.100.20")
)

// A plan is a site with one realm, and the public hosts of the standard topology.
type plan struct {
	*testbed.Topology
	office testbed.LAN
	config *testbed.Config
}

func newPlan(pool ...string) plan {
	topo := testbed.Standard().Keep("dns", "hostd", "router", "far")
	office := topo.AddSite("gw", zone[1:], uplink.String()).AddRealm("office", "10.1.0.1/24")
	c := topo.Node("gw").Gateway
	c.Uplinks[0].Pool = pool
	return plan{topo, office, c}
}

func public(ports ...string) []testbed.Rule {
	return []testbed.Rule{{From: []string{"public"}, Ports: ports}}
}

// host adds a host that opens some ports to the public.
func (p plan) host(name string, ports ...string) *testbed.HostConfig {
	h := p.office.AddHost(name, fmt.Sprint("10.1.0.", 10+len(p.config.Hosts)))
	if len(ports) > 0 {
		h.Allow = public(ports...)
	}
	return h
}

// A scene is a running bed.
type scene struct {
	*testbed.Bed
	gw     *testbed.Gateway
	client *testbed.Host
}

// start runs the gateway and a strict resolver on each node marked for one.
func start(t *testing.T, topo *testbed.Topology, programs ...string) scene {
	t.Helper()
	bedtest.Need(t, append(programs, "unbound", "ip")...)
	bed := bedtest.Wire(t, topo)
	s := scene{Bed: bed, gw: bed.Gateway("gw")}
	check(t, s.gw.Start(t.Context()))
	for _, n := range topo.Nodes {
		if n.Resolver {
			bedtest.Must(bed.Host(n.Name).StartStrictResolver(t.Context()))(t)
		}
		if n.Name == "hostd" {
			s.client = bed.Host(n.Name)
		}
	}
	t.Cleanup(func() {
		if t.Failed() {
			out, _ := s.gw.CES(context.WithoutCancel(t.Context()), "status")
			t.Log(out)
		}
	})
	return s
}

var check = bedtest.Check

// each calls f for 0 to n-1, a few at a time.
func each(t *testing.T, n, atOnce int, f func(i int) error) {
	t.Helper()
	var group errgroup.Group
	group.SetLimit(atOnce)
	for i := range n {
		group.Go(func() error { return f(i) })
	}
	check(t, group.Wait())
}

// run runs a program that must succeed. The line is split at spaces.
func run(t *testing.T, h *testbed.Host, format string, args ...any) string {
	t.Helper()
	words := strings.Fields(fmt.Sprintf(format, args...))
	out, err := h.Run(t.Context(), words[0], words[1:]...)
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return out
}

func (s scene) counter(t *testing.T, name string) uint64 {
	t.Helper()
	return bedtest.Must(s.gw.Status(t.Context()))(t).Counters[name]
}

func (s scene) awaitCounter(t *testing.T, name string, least uint64) {
	t.Helper()
	bedtest.Until(t, func() error {
		if n := s.counter(t, name); n < least {
			return fmt.Errorf("%s is %d, want %d", name, n, least)
		}
		return nil
	})
}

// flowOf returns the gateway's flow for a connection that a client opened.
func (s scene) flowOf(t *testing.T, c net.Conn) (admin.Flow, bool) {
	t.Helper()
	for _, f := range bedtest.Must(s.gw.Flows(t.Context()))(t) {
		if f.Sent.Src.String() == c.LocalAddr().String() && f.Sent.Dst.String() == c.RemoteAddr().String() {
			return f, true
		}
	}
	return admin.Flow{}, false
}

// dialFrom connects from one of a host's addresses.
func dialFrom(t *testing.T, h *testbed.Host, from, network string, to netip.AddrPort) net.Conn {
	t.Helper()
	local := netip.AddrPortFrom(netip.MustParseAddr(from), 0)
	d := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(local)}
	if network == "udp" {
		d.LocalAddr = net.UDPAddrFromAddrPort(local)
	}
	return bedtest.Must(h.DialWith(t.Context(), d, network, to.String()))(t)
}

// shut checks that the gateway drops the first packet of a flow, for want of a
// host to give it to.
func (s scene) shut(t *testing.T, from, network string, to netip.AddrPort) {
	t.Helper()
	dropped := func() uint64 {
		c := bedtest.Must(s.gw.Status(t.Context()))(t).Counters
		return c["drop.no_mapping"] + c["drop.no_rule"]
	}
	before := dropped()
	check(t, s.client.SendIP(firstPacket(network, netip.MustParseAddr(from), to)))
	bedtest.Until(t, func() error {
		if dropped() == before {
			return fmt.Errorf("%s from %s to %s was not dropped", network, from, to)
		}
		return nil
	})
}

// serveName answers each datagram, and each read of a connection, with the host's name.
func serveName(h *testbed.Host, port uint16) error {
	l, tcpErr := h.Listen(fmt.Sprint(":", port))
	u, udpErr := h.ListenUDP(fmt.Sprint(":", port))
	if err := errors.Join(tcpErr, udpErr); err != nil {
		return err
	}
	go func() {
		for {
			_, from, err := u.ReadFrom(make([]byte, 64))
			if err != nil {
				return
			}
			_, _ = u.WriteTo([]byte(h.Name), from) // the client will miss it
		}
	}()
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			go func() {
				defer c.Close()
				_ = c.SetDeadline(time.Now().Add(4 * testbed.Patience)) // its client may vanish
				for _, err := c.Read(make([]byte, 64)); err == nil; _, err = c.Read(make([]byte, 64)) {
					fmt.Fprint(c, h.Name)
				}
			}()
		}
	}()
	return nil
}

// answers returns nil if serveName on that host is at the other end.
func answers(c net.Conn, host string) error {
	got := make([]byte, 64)
	err := c.SetDeadline(time.Now().Add(testbed.Patience))
	if err == nil {
		_, err = io.WriteString(c, "who?")
	}
	if err != nil {
		return err
	}
	n, err := c.Read(got)
	if err != nil || string(got[:n]) != host {
		return fmt.Errorf("%s got %q (%w), want %q", c.LocalAddr(), got[:n], err, host)
	}
	return nil
}

// An sshClient knows each server by its key, so a login proves who answered.
type sshClient struct {
	*testbed.Host
	key string
}

func newSSHClient(t *testing.T, h *testbed.Host) sshClient {
	t.Helper()
	return sshClient{h, bedtest.Must(h.SSHKey(t.Context(), "id"))(t)}
}

func (c sshClient) serve(t *testing.T, h *testbed.Host, port uint16) error {
	key, err := h.StartSSH(t.Context(), port, c.key)
	return errors.Join(err, c.WriteFile("known/"+h.Name, []byte("* "+key+"\n")))
}

func (c sshClient) login(t *testing.T, name string, port uint16, host string) error {
	out, err := c.Run(t.Context(), "ssh", "-F", "none", "-i", "id", "-p", fmt.Sprint(port), "-oBatchMode=yes", "-oConnectTimeout=30",
		"-oKexAlgorithms=curve25519-sha256", "-oStrictHostKeyChecking=yes", "-oUpdateHostKeys=no", "-oUserKnownHostsFile=known/"+host,
		testbed.SSHUser+"@"+name, "uname -n")
	if err == nil && out != host+"\n" {
		err = fmt.Errorf("ssh %s reached %q", name, out)
	}
	return err
}
