package cetp

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	maxHandshakes       = 256 // inbound and unfinished
	maxSourceHandshakes = 8
	acceptPause         = 100 * time.Millisecond
)

// serve accepts connections, and hands those of peers to their liaisons.
func (n *Node) serve(ctx context.Context, wg *sync.WaitGroup) {
	for {
		socket, err := n.listener.AcceptTCP()
		if err != nil {
			// Unless we are stopping, descriptors or memory ran out, which may pass.
			select {
			case <-ctx.Done():
				return
			case <-time.After(acceptPause):
				n.config.Count("accept_failed")
				continue
			}
		}
		source := sourceOf(socket.RemoteAddr().(*net.TCPAddr).AddrPort().Addr())
		if !n.handshakes.enter(source) {
			n.config.Count("limit_handshakes")
			socket.Close()
			continue
		}
		wg.Go(func() {
			defer n.handshakes.leave(source)
			if c, err := n.accept(ctx, socket); err != nil {
				n.handshakeFailed(c, err)
			}
		})
	}
}

// handshakeFailed logs quietly, since anyone on the Internet can cause it.
func (n *Node) handshakeFailed(c *conn, err error) {
	c.fail(err)
	n.config.Count("handshake_failed")
	n.config.Log.Debug("inbound handshake failed", "address", c.where(), "cause", err.Error())
}

// sourceOf returns the addresses that one sender is taken to hold.
func sourceOf(a netip.Addr) netip.Prefix {
	a = a.Unmap()
	return netip.PrefixFrom(a, min(a.BitLen(), 64)).Masked()
}

// A gate limits unfinished handshakes, in all and from each source.
type gate struct {
	mu      sync.Mutex
	total   int
	sources map[netip.Prefix]int
}

func (g *gate) enter(source netip.Prefix) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.total == maxHandshakes || g.sources[source] == maxSourceHandshakes {
		return false
	}
	if g.sources == nil {
		g.sources = make(map[netip.Prefix]int)
	}
	g.total++
	g.sources[source]++
	return true
}

func (g *gate) leave(source netip.Prefix) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.total--
	g.sources[source]--
	if g.sources[source] == 0 {
		delete(g.sources, source)
	}
}
