package ftp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"testing"

	"customeredge/testenv/internal/testbed"
)

// A puppet is a server that says what the test tells it to, and checks nothing.
type puppet struct {
	*scene
	listener *net.TCPListener
}

func (s *scene) puppet(t *testing.T) puppet {
	t.Helper()
	l, err := s.Host(vsftpd).Listen(":21")
	check(t, err)
	return puppet{s, l}
}

// connect returns both ends of a new connection, after the greeting.
func (p puppet) connect(t *testing.T) (client, server *control) {
	t.Helper()
	client = p.dial(t, p.client, net.Dialer{}, vsftpd)
	server = newControl(t, p.Host(vsftpd), accept(t, p.listener))
	server.tell(client, "220 Ready")
	return client, server
}

// tell sends a line, and returns it as it arrives.
func (c *control) tell(other *control, line string) string {
	c.t.Helper()
	c.send(line)
	return other.line()
}

// offer announces a data port in a mode, and returns it as the other end sees it.
func offer(client, server *control, m mode, a netip.AddrPort) netip.AddrPort {
	client.t.Helper()
	var seen netip.AddrPort
	var err error
	if m.passive() {
		client.tell(server, string(m))
		seen, err = parseAnnounced(server.tell(client, announce(m, a)), client.peer())
	} else {
		seen, err = parseAnnounced(client.tell(server, announce(m, a)), server.peer())
		server.tell(client, "200 OK")
	}
	check(client.t, err)
	return seen
}

// refused requires a gateway to drop a host's call. It may do so in silence.
func (s *scene) refused(t *testing.T, h *testbed.Host, to netip.AddrPort) {
	t.Helper()
	drops := func() int {
		return s.counted(t, "drop.no_rule", "drop.no_mapping", "drop.peer_refused", "drop.not_admitted")
	}
	before := drops()
	ctx, cancel := context.WithCancel(t.Context())
	dialled := make(chan error, 1)
	go func() {
		_, err := h.Dial(ctx, "tcp", to.String())
		if dialled <- err; err == nil {
			cancel()
		}
	}()
	err := testbed.Until(ctx, func() error {
		if drops() == before {
			return errors.New("no gateway has refused it")
		}
		return nil
	})
	cancel()
	if <-dialled == nil {
		err = errors.New("it was admitted")
	}
	if err != nil {
		t.Fatalf("%s called %s: %v", h.Name, to, err)
	}
}

func TestPinholeAdmitsOneConnectionFromOneParty(t *testing.T) {
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t)
		pup := s.puppet(t)
		for _, m := range modes {
			client, server := pup.connect(t)
			owner, at, party, other := client, p.clients, server.host, s.Host(pureFTPD)
			if m.passive() {
				owner, at, party, other = server, p.servers, client.host, s.Host("stranger")
			}
			if at == internet {
				continue // No gateway guards it.
			}
			l, a := owner.listen()
			seen := offer(client, server, m, a)
			s.refused(t, other, seen)
			s.refused(t, party, netip.AddrPortFrom(seen.Addr(), seen.Port()^1))

			conn, err := party.Dial(t.Context(), "tcp", seen.String())
			check(t, err)
			data := accept(t, l)
			s.refused(t, party, seen)
			conn.Close()
			data.Close()

			// A port that is never used goes with the session.
			_, a = owner.listen()
			seen = offer(client, server, m, a)
			client.tell(server, "QUIT")
			server.tell(client, "221 Goodbye")
			s.refused(t, party, seen)
		}
		s.awaitNothingHeld(t)
	})
}

func TestPortThatMayNotBeOffered(t *testing.T) {
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t)
		client, server := s.puppet(t).connect(t)
		addrs := []string{
			secondAddr + ":5000", // a private host, and neither party
			"192.168.7.7:5000",
			"127.0.0.1:5000",
			"198.18.0.1:5000", // in the proxy pool
			client.own().String() + ":22",
			client.own().String() + ":1023",
			"198.51.100.102:25",
		}
		for _, m := range []mode{port, eprt} {
			for _, a := range addrs {
				command := announce(m, netip.MustParseAddrPort(a))
				if got := client.tell(server, command); got != string(m) {
					t.Errorf("%q arrived as %q", command, got)
				}
				if n := s.held(t); n > 0 {
					t.Fatalf("%q left %d pinholes and leases", command, n)
				}
				server.tell(client, "501 No address")
			}
		}
		if p != outbound {
			client.tell(server, "PASV")
			if got := server.tell(client, announce(pasv, netip.AddrPortFrom(server.own(), 22))); got[:3] != "425" || s.held(t) > 0 {
				t.Errorf("a 227 for port 22 arrived as %q, and left %d pinholes and leases", got, s.held(t))
			}
		}
		offer(client, server, port, netip.AddrPortFrom(client.own(), 1024))
		if s.held(t) == 0 {
			t.Error("a good PORT holds nothing either")
		}
	})
}

func TestSmuggledCommands(t *testing.T) {
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t)
		pup := s.puppet(t)
		for _, first := range []string{"POST / HTTP/1.1", "GET /" + fmt.Sprintf("%03000d", 0) + " HTTP/1.1", "OPTIONS * RTSP/1.0"} {
			client, server := pup.connect(t)
			_, active := client.listen()
			_, passive := server.listen()
			// Each line starts a segment, as a web page can arrange.
			for _, line := range []string{first, "Content-Type: text/plain", "", "USER anonymous", announce(port, active), "PASV"} {
				if got := client.tell(server, line); got != line {
					t.Errorf("%q arrived as %q", line, got)
				}
			}
			server.tell(client, "200 OK")
			server.tell(client, announce(pasv, passive))
			if n := s.held(t); n > 0 {
				t.Fatalf("%.20q left %d pinholes and leases", first, n)
			}
			if p != inbound {
				s.refused(t, server.host, netip.AddrPortFrom(server.peer(), active.Port()))
			}
		}
		if n := s.counted(t, "ftp.unreadable"); n != 3*len(s.Gateways()) {
			t.Errorf("%d connections were counted as unreadable", n)
		}
	})
}

// TestDataOnThePortOfAnALG has a server choose SIP's port, as one with no range of
// its own sooner or later does.
func TestDataOnThePortOfAnALG(t *testing.T) {
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t)
		s.publish(t, 64<<10)
		s.serve(t, []string{"pasv_min_port=50600", "pasv_max_port=50600"}, nil)
		j := s.job(curl, vsftpd, 0, 6, epsv)
		launch(t, j)()
		s.checkFlows(t, []*job{j})
	})
}
