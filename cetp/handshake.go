package cetp

// A connection goes through these stages, whichever side dialed:
//
//	TLS     each side proves its key                    dial, accept
//	hello   each side names its zone and tunnel key     greet
//	choose  the lesser zone takes the connection        greet, setUp
//	ready   the accepting side has set up its tunnel    setUp
//	ready   so has the dialing side                     setUp
//
// Connections greet side by side. A link sets up one at a time, and only one side
// chooses, so both sides keep the same one.

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	handshakeTimeout = 5 * time.Second
	setUpTimeout     = 3 * time.Second
	locatorStagger   = 250 * time.Millisecond
)

// accept takes an inbound connection as far as its link can set it up.
func (n *Node) accept(c *conn, stream *tls.Conn) (*link, error) {
	if err := stream.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return nil, err
	}
	if err := stream.Handshake(); err != nil {
		return nil, err
	}
	l, err := n.identify(stream.ConnectionState(), nil)
	if err != nil {
		return nil, err
	}
	return l, l.greet(c)
}

// dial is the outbound counterpart of accept. The connection ends with life, and
// the attempt with ctx.
func (l *link) dial(life, ctx context.Context) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	locators, err := l.node.locate(ctx, l.Peer)
	if err != nil {
		return nil, err
	}
	c, err := l.race(life, ctx, locators)
	if err != nil {
		return nil, err
	}
	if err = c.stream.SetDeadline(time.Now().Add(handshakeTimeout)); err == nil {
		err = l.greet(c)
	}
	if err != nil {
		c.fail(err)
		// In TLS 1.3 a client learns only at its first read that it was turned away.
		if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
			err = fmt.Errorf("the peer does not accept our key: %w", err)
		}
		return nil, fmt.Errorf("%s: %w", c.dialed, err)
	}
	return c, nil
}

// race tries the locators a moment apart, so that a dead one holds up no other.
// It returns the first to prove the peer's key, or the error of the best one.
func (l *link) race(life, ctx context.Context, locators []netip.AddrPort) (*conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	conns, errs := make([]*conn, len(locators)), make([]error, len(locators))
	var wg sync.WaitGroup
	for i, locator := range locators {
		failed := make(chan struct{})
		wg.Go(func() {
			if conns[i], errs[i] = l.connect(life, ctx, locator); errs[i] == nil {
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
	if winner == nil {
		return nil, errs[0]
	}
	return winner, nil
}

func (l *link) connect(life, ctx context.Context, locator netip.AddrPort) (*conn, error) {
	dialer := net.Dialer{Control: l.node.markSocket, KeepAlive: -1}
	socket, err := dialer.DialContext(ctx, "tcp", locator.String())
	if err != nil {
		return nil, err
	}
	stream := tls.Client(socket, l.node.tlsConfig(l))
	if err := stream.HandshakeContext(ctx); err != nil {
		socket.Close()
		return nil, fmt.Errorf("%s: %w", locator, err)
	}
	c := newConn(life, socket, stream)
	c.dialed = netip.AddrPortFrom(locator.Addr().Unmap(), locator.Port())
	return c, nil
}

// leads reports whether we are the side that chooses among connections.
func (l *link) leads() bool { return l.node.config.Zone < l.Zone }

func (l *link) greet(c *conn) error {
	if err := c.write(Message{kind: kindHello, zone: l.node.config.Zone, tunnelKey: l.node.tunnel.key}); err != nil {
		return err
	}
	hello, err := c.expect(kindHello)
	if err != nil {
		return err
	}
	if hello.zone != l.Zone {
		l.node.config.Count("handshake_wrong_zone")
		return fmt.Errorf("the holder of the key of %s calls itself %s", l.Zone, hello.zone)
	}
	c.key = hello.tunnelKey
	if !l.leads() {
		_, err = c.expect(kindChoose)
	}
	return err
}

// setUp returns once both sides have configured the tunnel for this connection.
func (l *link) setUp(c *conn) error {
	if err := c.stream.SetDeadline(time.Now().Add(setUpTimeout)); err != nil {
		return err
	}
	if l.leads() {
		if err := c.write(Message{kind: kindChoose}); err != nil {
			return err
		}
	}
	if c.dialed.IsValid() {
		if _, err := c.expect(kindReady); err != nil {
			return err
		}
		if err := l.node.tunnel.initiate(l.block, c.key, c.dialed); err != nil {
			return err
		}
		return c.write(Message{kind: kindReady})
	}
	if err := l.node.tunnel.await(l.block, c.key); err != nil {
		return err
	}
	if err := c.write(Message{kind: kindReady}); err != nil {
		return err
	}
	_, err := c.expect(kindReady)
	return err
}
