package cetp

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"customeredge/cetp/internal/multipath"
)

// locatorStagger is how long one attempt has before the next begins beside it.
const locatorStagger = 250 * time.Millisecond

// dial is the outbound counterpart of accept. The connection ends with life, and
// the attempt with ctx.
func (l *liaison) dial(life, ctx context.Context) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	peer := l.node.currentTrust().peer(l.zone)
	if peer == nil {
		return nil, errors.New("the site is no longer among the peers")
	}
	d := &dialing{liaison: l, life: life, peer: peer}
	c, err := race(ctx, d.attempts())
	if err != nil {
		return nil, err
	}
	if err = c.stream.SetDeadline(time.Now().Add(handshakeTimeout)); err == nil {
		_, err = l.node.greet(c, l.zone)
	}
	if err != nil {
		c.fail(err)
		// In TLS 1.3 a client learns only at its first read that it was turned away.
		if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
			err = fmt.Errorf("the peer does not accept our key or certificate: %w", err)
		}
		return nil, fmt.Errorf("%s: %w", c.where(), err)
	}
	return c, nil
}

// A dialing is one try at every way to a peer.
type dialing struct {
	*liaison
	life  context.Context
	peer  *Peer
	tried sync.Map // of netip.AddrPort
}

// An attempt returns a connection on which the peer has proved its key. It returns
// neither that nor an error if it has nothing to try.
type attempt func(context.Context) (*conn, error)

// attempts returns the ways to try, best first.
func (d *dialing) attempts() (all []attempt) {
	var best multipath.Place
	if paths := d.paths.Load(); paths != nil {
		best, _ = paths.Place()
	}
	current, direct := d.current.Load(), best.State == multipath.Up && best.Means == multipath.UDP
	if direct {
		all = append(all, d.by(best.Way))
	}
	if direct && current != nil {
		return all // we are only moving a connection there
	}
	all = append(all, d.byLocators, d.byLastAddress)
	if current != nil && current.circuit != nil {
		return all // it needs no other circuit
	}
	if direct && len(d.peer.Via) > 0 {
		all = append(all, d.through(""))
	}
	for _, relay := range d.peer.Via {
		all = append(all, d.through(relay))
	}
	return all
}

func (d *dialing) by(way multipath.Way) attempt {
	d.tried.Store(way.To, true)
	return func(ctx context.Context) (*conn, error) { return d.connect(ctx, way) }
}

func (d *dialing) byAny(ctx context.Context, locators ...netip.AddrPort) (*conn, error) {
	var all []attempt
	for _, way := range d.node.ways(locators) {
		all = append(all, d.by(way))
	}
	return race(ctx, all)
}

// byLocators looks any names up afresh.
func (d *dialing) byLocators(ctx context.Context) (*conn, error) {
	if len(d.peer.Locators)+len(d.peer.Names) == 0 {
		locators, err := d.node.locate(ctx, d.zone)
		if err != nil {
			return nil, err
		}
		return d.byAny(ctx, locators...)
	}
	all := []attempt{func(ctx context.Context) (*conn, error) { return d.byAny(ctx, d.peer.Locators...) }}
	for _, name := range d.peer.Names {
		all = append(all, func(ctx context.Context) (*conn, error) {
			locators, err := LookUp(ctx, name, d.node.config.Exchange)
			if err != nil {
				return nil, err
			}
			return d.byAny(ctx, locators...)
		})
	}
	return race(ctx, all)
}

// byLastAddress serves while the DNS is down, or has yet to hear of a move.
func (d *dialing) byLastAddress(ctx context.Context) (*conn, error) {
	last := d.node.lastAddress(d.zone)
	if _, tried := d.tried.Load(last); tried || !last.IsValid() {
		return nil, nil
	}
	return d.byAny(ctx, last)
}

// race starts attempts a moment apart, so that a dead one holds up no other. It returns
// the first connection, or else the error of the best attempt and those of any relays.
func race(ctx context.Context, attempts []attempt) (*conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	conns, errs := make([]*conn, len(attempts)), make([]error, len(attempts))
	var wg sync.WaitGroup
	for i, try := range attempts {
		if i > 0 && ctx.Err() != nil {
			break
		}
		failed := make(chan struct{})
		wg.Go(func() {
			conns[i], errs[i] = try(ctx)
			if conns[i] != nil {
				cancel()
			} else {
				close(failed)
			}
		})
		select {
		case <-ctx.Done():
		case <-failed:
		case <-time.After(locatorStagger):
		}
	}
	wg.Wait()
	var winner *conn
	for _, c := range conns {
		if winner == nil {
			winner = c
		} else if c != nil {
			c.fail(errSuperseded)
		}
	}
	if winner != nil {
		return winner, nil
	}
	return nil, summarise(errs)
}

func summarise(errs []error) (all error) {
	for _, err := range errs {
		if _, byRelay := errors.AsType[*relayError](err); all == nil {
			all = err
		} else if byRelay {
			all = fmt.Errorf("%w; %w", all, err)
		}
	}
	return all
}

func (d *dialing) connect(ctx context.Context, way multipath.Way) (*conn, error) {
	segment := usualSegment
	if d.stalled.Load() {
		segment = leastSegment
	}
	dialer := net.Dialer{Control: socketControl(d.node.config.Mark, segment), KeepAlive: -1}
	if way.From.IsValid() {
		dialer.LocalAddr = &net.TCPAddr{IP: way.From.AsSlice()}
	}
	socket, err := dialer.DialContext(ctx, "tcp", way.To.String())
	if err != nil {
		return nil, err
	}
	c, err := d.secure(ctx, socket)
	if err != nil {
		if errors.Is(err, context.DeadlineExceeded) {
			d.stalled.Store(true)
		}
		return nil, fmt.Errorf("%s: %w", way.To, err)
	}
	c.dialed = netip.AddrPortFrom(way.To.Addr().Unmap(), way.To.Port())
	return c, nil
}

// secure runs TLS on a new socket or circuit, which it closes if that fails.
func (d *dialing) secure(ctx context.Context, socket net.Conn) (*conn, error) {
	t := d.node.currentTrust()
	stream := tls.Client(socket, d.node.tlsConfig(t, d.zone))
	if err := stream.HandshakeContext(ctx); err != nil {
		socket.Close()
		return nil, err
	}
	c := newConn(d.life, socket, stream)
	c.trust, c.proof = t, stream.ConnectionState().PeerCertificates
	return c, nil
}
