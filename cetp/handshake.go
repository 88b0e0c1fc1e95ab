package cetp

// A connection goes through these stages, whichever side dialed:
//
//	TLS     each side proves its key                    dial, accept
//	hello   each side names its zone and tunnel key     greet
//	choose  the lesser zone takes the connection        greet, setUp
//	meet    each side gives its secret for probes       setUp
//	ready   the accepting side has set up its tunnel    setUp
//	ready   so has the dialing side                     setUp
//
// Connections greet side by side. A liaison sets up one at a time, and only one side
// chooses, so both sides keep the same one.

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"time"

	"customeredge/cetp/internal/multipath"
)

const (
	handshakeTimeout = 5 * time.Second
	setUpTimeout     = 3 * time.Second
)

// accept greets an inbound connection, and hands it to its peer's liaison.
func (n *Node) accept(ctx context.Context, socket net.Conn) (*conn, error) {
	t := n.currentTrust()
	config := n.tlsConfig(t, "")
	if _, relayed := socket.(*multipath.Circuit); !relayed {
		config = n.config.Lobby.admit(config)
	}
	stream := tls.Server(socket, config)
	c := newConn(ctx, socket, stream)
	if err := stream.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return c, err
	}
	if err := stream.Handshake(); err != nil {
		return c, err
	}
	if n.config.Lobby.serves(c, stream) {
		return c, nil
	}
	c.trust, c.proof = t, stream.ConnectionState().PeerCertificates
	var claimed string
	if c.circuit != nil {
		claimed = c.circuit.Zone // for which it was let in
	}
	zone, err := n.greet(c, claimed)
	if err != nil {
		return c, err
	}
	for ctx.Err() == nil {
		l := n.liaisonWith(zone)
		select {
		case l.inbound <- c:
			return c, nil
		case <-l.done: // it retired just now
		case <-ctx.Done():
		}
	}
	return c, ctx.Err()
}

// leads reports whether we are the side that chooses among connections.
func (l *liaison) leads() bool { return l.node.config.Zone < l.zone }

// greet returns the peer's zone, which must be want unless that is empty.
func (n *Node) greet(c *conn, want string) (string, error) {
	if err := c.write(Message{kind: kindHello, zone: n.config.Zone, tunnelKey: n.tunnel.key, extended: true}); err != nil {
		return "", err
	}
	hello, err := c.expect(kindHello)
	if err != nil {
		return "", err
	}
	if owner := cmp.Or(want, c.trust.pinned[string(c.proof.key())]); owner != "" && hello.zone != owner {
		return "", n.noteDistrust(owner, distrustf("handshake_wrong_zone", "the holder of the key of %s calls itself %s", owner, hello.zone))
	}
	if _, err := c.trust.verify(time.Now(), hello.zone, c.proof); err != nil {
		return "", n.noteDistrust(hello.zone, err)
	}
	c.key, c.extended = hello.tunnelKey, hello.extended
	if hello.zone < n.config.Zone {
		_, err = c.expect(kindChoose)
	}
	return hello.zone, err
}

// setUp returns once both sides have configured the tunnel for this connection.
func (l *liaison) setUp(c *conn) error {
	if err := c.stream.SetDeadline(time.Now().Add(setUpTimeout)); err != nil {
		return err
	}
	if l.leads() {
		if err := c.write(Message{kind: kindChoose}); err != nil {
			return err
		}
	}
	paths := l.paths.Load()
	control := multipath.Control{Extended: c.extended, Circuit: c.circuit}
	if c.circuit == nil {
		control.Pair.Local, control.Way = l.node.tunnel.socket.SlotOf(c.local()), multipath.Way{From: c.local(), To: cmp.Or(c.dialed, c.remote())}
		control.Dialed, control.Stream = c.dialed.IsValid(), c
	}
	if err := c.write(Message{kind: kindMeet, secret: paths.Secret(), uplink: control.Pair.Local}); err != nil {
		return err
	}
	meet, err := c.expect(kindMeet)
	if err != nil {
		return err
	}
	control.Theirs, control.Pair.Remote = meet.secret, meet.uplink
	l.nudge = nil
	if c.outbound() {
		err = l.initiate(c, paths, control)
	} else {
		err = l.await(c, paths, control)
	}
	switch {
	case err != nil:
	case c.circuit != nil:
		c.circuit.Attach(paths)
	case c.extended:
		c.paths = paths
	}
	return err
}

func (l *liaison) initiate(c *conn, paths *multipath.Peer, control multipath.Control) error {
	ready, err := c.expect(kindReady)
	if err != nil {
		return err
	}
	paths.Connect(control)
	if err := l.node.tunnel.initiate(l.block, c.key, paths, ready.kept); err != nil {
		return err
	}
	// Connecting has taken a round trip or two, which is what a handshake needs.
	l.nudgeAfter = minBackoff + 2*time.Since(c.made)
	l.nudge = time.After(l.nudgeAfter)
	return c.write(Message{kind: kindReady})
}

func (l *liaison) await(c *conn, paths *multipath.Peer, control multipath.Control) error {
	paths.Connect(control)
	kept, err := l.node.tunnel.await(l.block, c.key, paths)
	if err != nil {
		return err
	}
	if err := c.write(Message{kind: kindReady, kept: kept}); err != nil {
		return err
	}
	_, err = c.expect(kindReady)
	return err
}
