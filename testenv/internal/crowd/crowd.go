// Package crowd sends many public clients to many hosts behind a small pool, and
// tells whom each of them reached.
package crowd

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"customeredge/testenv/internal/testbed"
)

const (
	// Zone is the zone of the gateway, "gw".
	Zone = "cesa.test"
	// Port is where every host serves.
	Port = 7000

	// firstAttempt ends a connection before TCP would repeat its SYN.
	firstAttempt = 950 * time.Millisecond
)

// clients are all on the machine "crowd".
var clients = netip.MustParsePrefix("100.64.0.0/16")

// Client returns the address of a client. Clients 0 to 255 share one /24, the next 256 another, and so on.
func Client(n int) netip.Addr { return netip.AddrFrom4([4]byte{100, 64, byte(n >> 8), byte(n)}) }

// Name returns the full name of a host.
func Name(host int) string { return fmt.Sprintf("h%d.%s", host, Zone) }

func hostAddr(host int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 1, byte(1 + host/250), byte(1 + host%250)})
}

// Topology returns a gateway "gw" with a pool of that size, a machine "servers"
// that has the address of each host, and the clients' machine.
func Topology(poolSize, hosts int) *testbed.Topology {
	t := &testbed.Topology{Networks: []*testbed.Network{{Name: testbed.PublicNetwork}}}
	t.AddSite("gw", Zone, "198.51.100.1").AddRealm("office", "10.1.0.1/16").AddStranger("servers", "10.1.0.2")
	gw, servers := t.Node("gw"), &t.Node("servers").Interfaces[0]
	gw.Routes = append(gw.Routes, testbed.Route{To: clients, Via: t.AddPublicHost("crowd", "198.51.100.200").Addr()})
	for i := range poolSize {
		gw.Gateway.Uplinks[0].Pool = append(gw.Gateway.Uplinks[0].Pool, fmt.Sprint("198.51.100.", 20+i))
	}
	for i := range hosts {
		servers.Addrs = append(servers.Addrs, netip.PrefixFrom(hostAddr(i), 16))
		gw.Gateway.Hosts = append(gw.Gateway.Hosts, &testbed.HostConfig{
			Name: fmt.Sprint("h", i), Address: hostAddr(i).String(),
			Allow: []testbed.Rule{{From: []string{"public"}, Ports: []string{fmt.Sprint("tcp/", Port)}}},
		})
	}
	return t
}

// A Crowd is the clients of a bed made from [Topology].
type Crowd struct{ *testbed.Host }

// Start gives the clients their addresses, and has each host answer a connection
// with the host's address, which tells the client whom it has reached.
func Start(ctx context.Context, bed *testbed.Bed) (Crowd, error) {
	l, err := bed.Host("servers").Listen(fmt.Sprint(":", Port))
	if err != nil {
		return Crowd{}, err
	}
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			fmt.Fprint(c, c.LocalAddr())
			c.Close()
		}
	}()
	c := Crowd{bed.Host("crowd")}
	_, err = c.Run(ctx, "ip", "route", "add", "local", clients.String(), "dev", "lo")
	return c, err
}

// An Outcome is what became of a client.
type Outcome int

// The outcomes.
const (
	Served    Outcome = iota
	NoAddress         // the lookup failed
	NoAnswer          // to its first SYN
	WrongHost
)

func (o Outcome) String() string {
	return [...]string{"served", "no address", "no answer", "wrong host"}[o]
}

// Connect makes one attempt to reach a host at a pool address.
func (c Crowd) Connect(ctx context.Context, from, to netip.Addr, host int) Outcome {
	d := net.Dialer{LocalAddr: &net.TCPAddr{IP: from.AsSlice()}, Timeout: firstAttempt}
	conn, err := c.DialWith(ctx, d, "tcp", netip.AddrPortFrom(to, Port).String())
	if err != nil {
		return NoAnswer
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(testbed.Patience)) // it is open
	switch reached, err := io.ReadAll(conn); {
	case err != nil:
		return NoAnswer
	case string(reached) != netip.AddrPortFrom(hostAddr(host), Port).String():
		return WrongHost
	}
	return Served
}
