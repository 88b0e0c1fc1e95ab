package cetp

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun/tuntest"
)

// prompt is less than WireGuard's retry, so a lost handshake fails a test.
const prompt = device.RekeyTimeout - time.Second

var loopback = netip.MustParseAddr("127.0.0.1")

func keyOf(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

func publicOf(name string) ed25519.PublicKey { return keyOf(name).Public().(ed25519.PublicKey) }

func peerOf(zone string) Peer { return Peer{Zone: zone, Keys: []ed25519.PublicKey{publicOf(zone)}} }

// A testNode is a Node with one peer, whose DNS fails until find is called.
type testNode struct {
	*Node
	t      *testing.T
	tun    *tuntest.ChannelTUN
	peer   string
	block  netip.Prefix // that it gives the peer
	events chan Event
	stop   func()

	mu      sync.Mutex
	records []dns.RR
	counts  map[string]int
}

func newNode(t *testing.T, zone, peer string, edits ...func(*Config)) *testNode {
	t.Helper()
	n := &testNode{t: t, peer: peer, block: choiceOf(peer, 0), events: make(chan Event, 1000), counts: map[string]int{}}
	config := Config{
		Zone: zone, Trust: Trust{Key: keyOf(zone), Peers: []Peer{peerOf(peer)}},
		Handle: func(e Event) { n.events <- e },
		Count: func(event string) {
			n.mu.Lock()
			defer n.mu.Unlock()
			n.counts[event]++
		},
		Exchange: func(_ context.Context, q *dns.Msg) (*dns.Msg, error) {
			n.mu.Lock()
			defer n.mu.Unlock()
			if n.records == nil {
				return new(dns.Msg).SetRcode(q, dns.RcodeServerFailure), nil
			}
			return &dns.Msg{Answer: n.records}, nil
		},
	}
	for _, edit := range edits {
		edit(&config)
	}
	if err := n.listen(config); err != nil {
		t.Fatal(err)
	}
	return n
}

// listen makes the Node, at a free port unless the config names one.
func (n *testNode) listen(config Config) error {
	at := func(port uint16) (err error) {
		n.tun = tuntest.NewChannelTUN()
		config.Port, config.TUN = port, n.tun.TUN()
		n.Node, err = Listen(config)
		return err
	}
	if config.Port != 0 {
		return at(config.Port)
	}
	return atFreePort(at)
}

var portsTried atomic.Uint32

// atFreePort calls bind with one new port after another, until it finds one that is not in use.
// They are below those that the kernel hands out. So no other socket takes the port of a node that
// restarts, or gets what is still sent to one that has stopped.
func atFreePort(bind func(port uint16) error) (err error) {
	const first, count, perProcess = 10000, 20000, 1009
	for range 100 {
		port := first + (uint32(os.Getpid())*perProcess+portsTried.Add(1))%count
		if err = bind(uint16(port)); err == nil || !strings.Contains(err.Error(), "in use") {
			break
		}
	}
	return err
}

func (n *testNode) start() {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- n.Run(ctx) }()
	n.stop = sync.OnceFunc(func() {
		cancel()
		for {
			select {
			case <-n.tun.Inbound: // an unread packet would hold up the device
			case err := <-done:
				if err != nil {
					n.t.Error(err)
				}
				return
			}
		}
	})
	n.t.Cleanup(n.stop)
}

func (n *testNode) liaison() *liaison {
	n.Node.mu.Lock()
	defer n.Node.mu.Unlock()
	return n.liaisons[n.peer]
}

func (n *testNode) locator() netip.AddrPort { return netip.AddrPortFrom(loopback, n.port()) }

func (n *testNode) find(locators ...netip.AddrPort) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.records = nil
	for _, l := range locators {
		n.records = append(n.records, Announcement(n.peer, l))
	}
}

func (n *testNode) count(event string) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.counts[event]
}

func (n *testNode) next() Event {
	n.t.Helper()
	return receive(n.t, n.events)
}

func receive[T any](t *testing.T, c <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-c:
	case <-time.After(prompt):
		t.Fatalf("no %T arrived", v)
	}
	return v
}

// until skips to the next event of a kind.
func (n *testNode) until(kind EventKind) {
	n.t.Helper()
	for range 8 {
		if n.next().Kind == kind {
			return
		}
	}
	n.t.Fatalf("%s: no event of kind %d", n.config.Zone, kind)
}

// packetTo returns a packet of a session between the two nodes.
func (n *testNode) packetTo(other *testNode) []byte {
	return tuntest.Ping(n.block.Addr(), other.block.Addr())
}

// wantUp has each node send a packet and a message the moment that it is up.
func wantUp(t *testing.T, a, b *testNode) {
	t.Helper()
	var wg sync.WaitGroup
	for n, other := range map[*testNode]*testNode{a: b, b: a} {
		wg.Go(func() {
			n.until(Up)
			n.tun.Outbound <- n.packetTo(other)
			n.Send(other.config.Zone, Message{kind: kindList, request: 7})
			if e := n.next(); e.Kind != Received || e.Message.request != 7 {
				t.Errorf("%s: got %+v, want the message", n.config.Zone, e)
			}
			if got := receive(t, n.tun.Inbound); !bytes.Equal(got, other.packetTo(n)) {
				t.Errorf("%s: got packet %x", n.config.Zone, got)
			}
		})
	}
	wg.Wait()
	if t.Failed() {
		t.FailNow()
	}
}

// bothWays runs a test with the dialer as the lesser zone, and as the greater.
func bothWays(t *testing.T, test func(t *testing.T, dialer, listener *testNode)) {
	for _, zones := range [][2]string{{"a.test", "b.test"}, {"b.test", "a.test"}} {
		t.Run(zones[0]+" dials", func(t *testing.T) {
			t.Parallel()
			dialer, listener := newNode(t, zones[0], zones[1]), newNode(t, zones[1], zones[0])
			dialer.find(listener.locator())
			listener.start()
			dialer.start()
			wantUp(t, dialer, listener)
			test(t, dialer, listener)
		})
	}
}

func TestTunnelChecksSource(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b *testNode) {
		a.tun.Outbound <- tuntest.Ping(a.block.Addr(), b.block.Addr().Prev())
		a.tun.Outbound <- a.packetTo(b)
		if got := receive(t, b.tun.Inbound); !bytes.Equal(got, a.packetTo(b)) {
			t.Error("a packet from outside the peer's block came through")
		}
		if b.count("tunnel_foreign_tag") != 1 {
			t.Error("it was not counted")
		}
	})
}

func TestReconnect(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b *testNode) {
		a.liaison().current.Load().fail(errSilent)
		if e := b.next(); e.Kind != Down {
			t.Fatalf("got %+v", e)
		}
		wantUp(t, a, b)
	})
}

func TestPeerThatStopsReadingIsDroppedAndCounted(t *testing.T) {
	resume := make(chan struct{})
	defer close(resume)
	a := newNode(t, "a.test", "b.test")
	b := newNode(t, "b.test", "a.test", func(c *Config) {
		c.Handle = func(e Event) {
			if e.Kind == Received {
				<-resume
			}
		}
	})
	a.find(b.locator())
	b.start()
	a.start()
	a.until(Up)

	m := Message{kind: kindClose, pairs: make([]tagPair, maxPairs)}
	for range 16 * maxQueued / maxBody { // the sockets take some too
		a.Send("b.test", m)
	}
	if e := a.next(); e.Kind != Down || !errors.Is(e.Err, errQueueFull) || a.count("limit_send_queue") != 1 {
		t.Errorf("got %+v, counted %d times", e, a.count("limit_send_queue"))
	}
}

func TestListenerRestarts(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b *testNode) {
		port := b.port()
		b.stop()
		a.until(Down)
		a.tun.Outbound <- tuntest.Ping(a.block.Addr(), loopback) // traffic does not wait for an Up
		b = newNode(t, b.config.Zone, a.config.Zone, func(c *Config) { c.Port = port })
		b.start()
		wantUp(t, a, b)
	})
}

// The old process stays, so that its connection looks alive as after a power cut.
func TestRestartReplacesConnection(t *testing.T) {
	bothWays(t, func(t *testing.T, old, b *testNode) {
		// It knows the path and would dial again, so it is held at its next event.
		for len(old.events) < cap(old.events) {
			old.events <- Event{}
		}
		t.Cleanup(func() {
			for len(old.events) > 0 {
				<-old.events
			}
		})
		a := newNode(t, old.config.Zone, b.config.Zone, func(c *Config) {
			c.Peers[0].Locators = []netip.AddrPort{b.locator()}
		})
		a.start()
		wantUp(t, a, b)
		if b.count("peer_lost") > 0 {
			t.Error("the replacement came with a Down")
		}
	})
}

func TestSimultaneousDial(t *testing.T) {
	for range 20 {
		a, b := newNode(t, "a.test", "b.test"), newNode(t, "b.test", "a.test")
		a.find(b.locator())
		b.find(a.locator())
		a.start()
		b.start()
		wantUp(t, a, b)
		for _, n := range []*testNode{a, b} {
			if n.count("peer_up") != 1 || n.count("peer_lost")+n.count("dial_failed") > 0 {
				t.Fatalf("%s: counted %v", n.config.Zone, n.counts)
			}
		}
		a.stop()
		b.stop()
	}
}

// Traffic of surviving sessions must not start a handshake out of turn.
func TestConnectUnderTraffic(t *testing.T) {
	for range 10 {
		a, b := newNode(t, "a.test", "b.test"), newNode(t, "b.test", "a.test")
		a.find(b.locator())
		ctx, cancel := context.WithCancel(t.Context())
		for n, other := range map[*testNode]*testNode{a: b, b: a} {
			go func() {
				for ctx.Err() == nil {
					select {
					case n.tun.Outbound <- n.packetTo(other):
					case <-ctx.Done():
					}
				}
			}()
			n.start()
		}
		receive(t, a.tun.Inbound)
		receive(t, b.tun.Inbound)
		cancel()
		a.stop()
		b.stop()
	}
}

func TestWrongIdentity(t *testing.T) {
	stranger := func(c *Config) { c.Key = keyOf("stranger") }
	same := func(*Config) {}
	for _, tt := range []struct {
		name             string
		dialer, listener func(*Config)
		want             string
	}{
		{"listener's key", same, stranger, "is not one of those configured"},
		{"dialer's key", stranger, same, "does not accept our key"},
		{"zone", same, func(c *Config) { c.Zone = "c.test" }, "calls itself c.test"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			a, b := newNode(t, "a.test", "b.test", tt.dialer), newNode(t, "b.test", "a.test", tt.listener)
			a.find(b.locator())
			b.start()
			a.start()
			if e := a.next(); e.Kind != Down || !strings.Contains(e.Err.Error(), tt.want) {
				t.Errorf("got event %d, %v; want a Down with %q", e.Kind, e.Err, tt.want)
			}
			if b.count("peer_up") > 0 {
				t.Error("the listener came up")
			}
		})
	}
}

func TestDialCutsBackoffShort(t *testing.T) {
	a, b := newNode(t, "a.test", "b.test"), newNode(t, "b.test", "a.test")
	a.liaison().backoff = maxBackoff
	b.start()
	a.start()
	for range 2 {
		if e := a.next(); e.Kind != Down || !strings.Contains(e.Err.Error(), "SERVFAIL") {
			t.Fatalf("got %+v", e)
		}
		a.Dial("b.test")
	}
	a.until(Down)
	a.find(b.locator())
	a.Dial("b.test")
	wantUp(t, a, b)
}

// silentLocator is a port that completes TCP handshakes and says nothing.
func silentLocator(t *testing.T) netip.AddrPort {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: loopback.AsSlice()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return l.Addr().(*net.TCPAddr).AddrPort()
}

func TestSilentLocator(t *testing.T) {
	t.Parallel()
	a, b := newNode(t, "a.test", "b.test"), newNode(t, "b.test", "a.test")
	a.find(silentLocator(t), b.locator())
	b.start()
	a.start()
	wantUp(t, a, b)

	c := newNode(t, "c.test", "b.test")
	c.find(silentLocator(t))
	c.start()
	c.Dial("b.test")
	if e := c.next(); !errors.Is(e.Err, errSlowDial) {
		t.Errorf("got %+v", e)
	}
}

// dialAndStall connects to a node and sends nothing. It tells closed when the node hangs up.
func dialAndStall(t *testing.T, dialer net.Dialer, to *testNode, closed chan<- struct{}) {
	t.Helper()
	c, err := dialer.Dial("tcp", to.locator().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	go func() {
		_, _ = io.Copy(io.Discard, c)
		closed <- struct{}{}
	}()
}

func TestUnfinishedHandshakes(t *testing.T) {
	t.Parallel()
	a, b := newNode(t, "a.test", "b.test"), newNode(t, "b.test", "a.test")
	b.start()
	closed := make(chan struct{}, maxSourceHandshakes+1)
	for range cap(closed) {
		dialAndStall(t, net.Dialer{}, b, closed)
	}
	receive(t, closed)
	if b.count("limit_handshakes") != 1 {
		t.Error("the handshake over the limit was not counted")
	}
	b.find(a.locator())
	a.start()
	b.Dial("a.test")
	wantUp(t, a, b)

	deadline := time.After(3 * handshakeTimeout)
	for range maxSourceHandshakes {
		select {
		case <-closed:
		case <-deadline:
			t.Fatal("an unfinished handshake did not time out")
		}
	}
}

func TestListenErrors(t *testing.T) {
	taken, err := net.ListenUDP("udp4", nil)
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	for want, edit := range map[string]func(*Config){
		"in use":        func(c *Config) { c.Port = taken.LocalAddr().(*net.UDPAddr).AddrPort().Port() },
		"same key as a": func(c *Config) { c.Peers[0].Keys = peerOf("a.test").Keys },
		"named twice":   func(c *Config) { c.Peers = append(c.Peers, c.Peers[0]) },
		"lower-case":    func(c *Config) { c.Peers[0].Zone = "b.test." },
		"limit is 1024": func(c *Config) { c.Peers = make([]Peer, maxPeers+1) },
		"no resolver":   func(c *Config) { c.Peers[0].Locators = nil },
	} {
		config := Config{Zone: "a.test", Trust: Trust{Key: keyOf("a.test"), Peers: []Peer{peerOf("b.test")}}, Handle: func(Event) {}}
		config.Peers[0].Locators = []netip.AddrPort{silentLocator(t)}
		edit(&config)
		if err := new(testNode).listen(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestBlocksAreDistinct(t *testing.T) {
	seen := map[netip.Prefix]bool{}
	for i := range uint32(maxPeers) {
		block := choiceOf("same.test", i)
		if seen[block] || block != block.Masked() || !IsTag(block.Addr()) {
			t.Fatalf("bad block %v", block)
		}
		seen[block] = true
	}
}
