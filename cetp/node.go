package cetp

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"fmt"
	"hash/crc32"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"syscall"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"
)

// maxPeers is the number of blocks in the tag range.
const maxPeers = 1 << (blockBits - 4)

// A Peer is another site's gateway.
type Peer struct {
	Zone     string
	Key      ed25519.PublicKey
	Locators []netip.AddrPort // if empty, they are looked up in the DNS
}

// Config describes a Node. Its functions are called from several goroutines.
type Config struct {
	Zone  string
	Key   ed25519.PrivateKey
	Port  uint16 // TCP for control and UDP for payload
	Peers []Peer // at most 1024

	// TUN carries the packets of all sessions. The Node closes it, even if Listen fails.
	TUN tun.Device
	// Mark, if not zero, is the SO_MARK of every socket.
	Mark uint32

	// Exchange asks a resolver. It is needed if a peer has no locators.
	Exchange func(context.Context, *dns.Msg) (*dns.Msg, error)
	// Handle gets each peer's events in order. It may call Send and Dial.
	Handle func(Event)
	// Count, which may be nil, notes an event: one of a fixed set of names.
	Count func(event string)
	// Log may be nil.
	Log *slog.Logger
}

func (c *Config) check() error {
	switch {
	case !isName(c.Zone):
		return fmt.Errorf("zone %q is not a lower-case name without a final dot", c.Zone)
	case len(c.Key) != ed25519.PrivateKeySize:
		return errors.New("no private key")
	case c.Handle == nil:
		return errors.New("no event handler")
	case len(c.Peers) > maxPeers:
		return fmt.Errorf("%d peers, but the limit is %d", len(c.Peers), maxPeers)
	}
	zones := map[string]bool{c.Zone: true}
	owners := map[string]string{string(c.Key.Public().(ed25519.PublicKey)): c.Zone}
	for _, p := range c.Peers {
		switch {
		case !isName(p.Zone):
			return fmt.Errorf("peer %q is not a lower-case name without a final dot", p.Zone)
		case zones[p.Zone]:
			return fmt.Errorf("zone %s is named twice", p.Zone)
		case len(p.Key) != ed25519.PublicKeySize:
			return fmt.Errorf("peer %s has no key", p.Zone)
		case owners[string(p.Key)] != "":
			return fmt.Errorf("peer %s has the same key as %s", p.Zone, owners[string(p.Key)])
		case len(p.Locators) == 0 && c.Exchange == nil:
			return fmt.Errorf("peer %s has no locators, and there is no resolver", p.Zone)
		}
		zones[p.Zone], owners[string(p.Key)] = true, p.Zone
	}
	return nil
}

// A Node keeps a control connection and a tunnel to each peer. Its methods are
// safe for concurrent use.
type Node struct {
	config      Config
	certificate tls.Certificate
	listener    *net.TCPListener
	tunnel      *tunnel
	links       map[string]*link // by zone; fixed after Listen
	handshakes  gate
}

// Listen binds the port on all addresses. Call [Node.Run] next; to give up
// instead, call it with a context that is done.
func Listen(config Config) (*Node, error) {
	if config.TUN == nil {
		return nil, errors.New("cetp: no TUN device")
	}
	if config.Count == nil {
		config.Count = func(string) {}
	}
	if config.Log == nil {
		config.Log = slog.New(slog.DiscardHandler)
	}
	n := &Node{config: config, links: make(map[string]*link)}
	err := n.listenTCP()
	if err != nil {
		config.TUN.Close()
		return nil, fmt.Errorf("cetp: %w", err)
	}
	if n.tunnel, err = newTunnel(config.TUN, n.port(), config.Mark, config.Log); err != nil {
		n.listener.Close()
		return nil, fmt.Errorf("cetp: %w", err)
	}
	var taken [maxPeers]bool
	for _, p := range config.Peers {
		n.links[p.Zone] = &link{
			Peer: p, node: n, block: takeBlock(p.Zone, &taken),
			inbound: make(chan *conn), wanted: make(chan struct{}, 1),
		}
	}
	return n, nil
}

// takeBlock goes by the zone, so that a change to the list of peers seldom moves
// the blocks of the others.
func takeBlock(zone string, taken *[maxPeers]bool) netip.Prefix {
	i := crc32.ChecksumIEEE([]byte(zone)) % maxPeers
	for taken[i] {
		i = (i + 1) % maxPeers
	}
	taken[i] = true
	return netip.PrefixFrom(tag(firstTag+i<<(32-blockBits)).addr(), blockBits)
}

func (n *Node) listenTCP() error {
	err := n.config.check()
	if err != nil {
		return err
	}
	if n.certificate, err = selfSigned(n.config.Zone, n.config.Key); err != nil {
		return err
	}
	lc := net.ListenConfig{Control: n.markSocket, KeepAlive: -1}
	lc.SetMultipathTCP(false)
	listener, err := lc.Listen(context.Background(), "tcp", fmt.Sprintf(":%d", n.config.Port))
	if err != nil {
		return err
	}
	n.listener = listener.(*net.TCPListener)
	return nil
}

func (n *Node) port() uint16 { return n.listener.Addr().(*net.TCPAddr).AddrPort().Port() }

// markSocket sets the mark. Accepted sockets inherit the listener's.
func (n *Node) markSocket(_, _ string, raw syscall.RawConn) error {
	if n.config.Mark == 0 {
		return nil
	}
	var setErr error
	err := raw.Control(func(fd uintptr) {
		setErr = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK, int(n.config.Mark))
	})
	return errors.Join(err, setErr)
}

// Run serves until ctx is done, when it returns nil, or the TUN device fails.
// It closes everything, and no event follows its return. Call it once.
func (n *Node) Run(ctx context.Context) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	var wg sync.WaitGroup
	for _, l := range n.links {
		wg.Go(func() { l.run(ctx) })
	}
	wg.Go(func() { n.serve(ctx, &wg) })
	select {
	case <-ctx.Done():
	case <-n.tunnel.device.Wait():
		err = errors.New("cetp: the TUN device failed or was removed")
	}
	cancel()
	n.listener.Close()
	wg.Wait()
	n.tunnel.device.Close()
	return err
}

// Close releases a Node that will not be run. After Run it does nothing.
func (n *Node) Close() error {
	n.tunnel.device.Close()
	if err := n.listener.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

// Send queues a message without blocking. It drops the message if the peer is
// not connected, and the connection if the queue is full.
func (n *Node) Send(peer string, m Message) {
	if l := n.links[peer]; l != nil {
		if c := l.current.Load(); c != nil {
			c.send(m)
			return
		}
	}
	n.config.Count("message_unsent")
}

// Dial cuts short the back-off for a peer that is down, without blocking. An Up or
// a Down follows within 1.5 seconds.
func (n *Node) Dial(peer string) {
	if l := n.links[peer]; l != nil {
		signal(l.wanted)
	}
}
