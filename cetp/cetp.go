// Package cetp implements the Customer Edge Traversal Protocol, by which two
// gateways agree on sessions between their hosts and carry the packets.
//
// It has two halves. A [Table] holds the sessions and speaks the protocol, but
// does no I/O. A [Node] finds and authenticates peers, moves a Table's messages
// and runs the tunnel. The caller joins them: a Node's events go to
// [Table.Handle], and [Site.Send] and [Site.Dial] go to the Node.
//
// A peer is named by its zone, in lower case and with no final dot.
package cetp

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"customeredge/nat"
)

// A Host is a host of either site.
type Host struct {
	ID   nat.ID
	Name string // within the site's zone; empty if a peer's host does not show it
}

// A Port is a media port of a host, for which its site can lend a public address.
type Port struct {
	Host  nat.ID
	Proto nat.Proto
	Port  uint16
	Pair  bool // the next port too, as for RTP and RTCP
}

// A Service is something that a site offers to its peers, as an SRV record would.
type Service struct {
	Name  string // one label, such as "sip"
	Proto nat.Proto
	Host  string
	Port  uint16
}

// A Site is the gateway around a Table. Its methods must not block, nor call
// the Table; they may pin and unpin sessions.
type Site interface {
	// Find returns our host that has target's name, or its ID or alias; or a *Refusal.
	Find(target Host) (Host, error)
	// Policy returns the terms of our host for sessions with a peer.
	Policy(peer string, local Host) Policy
	// Admit returns the services that our host opens to the peer's, or a *Refusal
	// if that one has no cause to open a session with it.
	Admit(peer string, local Host, remote nat.ID, shown Identities) ([]Range, error)
	// LastPacket returns when a session last carried a packet, or the zero time.
	LastPacket(*Session) time.Time
	// Lend returns a public address for a port of our host, or a *Refusal.
	Lend(peer string, p Port) (netip.AddrPort, error)
	// Changed reports a session that is new, or has more to [Session.Save].
	Changed(*Session)
	// Ended reports that a session's tags no longer mean anything.
	Ended(*Session)
	// Measured gives what a peer has seen of a stream in one of its own sessions.
	Measured(*Session, StreamReport)
	// Send queues a message for a peer.
	Send(peer string, m Message)
	// Dial asks for a connection to a peer, because a request is waiting.
	Dial(peer string)
	// Count notes an event, one of a fixed set of names.
	Count(event string)
}

// EventKind says what happened to a peer.
type EventKind uint8

// The kinds of event.
const (
	// Up is a new connection. It can replace an old one with no Down between.
	Up EventKind = iota + 1
	// Down is a lost connection, or a failure to make one.
	Down
	// Received is a message on the connection of the latest Up.
	Received
	// Gone is a peer that is no longer trusted, or that the Node has given up on.
	// Its tunnel is closed and its block is free for another.
	Gone
)

// An Event is what a Node tells a Table.
type Event struct {
	Peer    string
	Kind    EventKind
	Block   netip.Prefix // Up: the tags that we set aside for the peer
	Err     error        // Down, Gone
	Message Message      // Received
}

var (
	// ErrPending means that the peer has yet to answer. Make the same call again
	// after the next Handle or Tick.
	ErrPending = errors.New("waiting for the peer")
	// ErrPeerDown means that the peer cannot be reached or did not answer in time.
	// It comes wrapped, with the cause.
	ErrPeerDown = errors.New("peer is down")
)

// Reason is why a request was refused.
type Reason uint8

// The reasons. A later version may send others.
const (
	NoSuchHost  Reason = iota + 1
	Denied             // by policy
	Busy               // a limit was reached
	Unsupported        // the message was not understood
	Missing            // a required identity
	Blocked            // one of the hosts, for a time
)

func (r Reason) String() string {
	switch r {
	case NoSuchHost:
		return "no such host"
	case Denied:
		return "denied"
	case Busy:
		return "busy"
	case Unsupported:
		return "unsupported"
	case Missing:
		return "missing identity"
	case Blocked:
		return "blocked"
	}
	return fmt.Sprintf("reason %d", uint8(r))
}

// A Refusal is a request turned down, by the peer or by our own limits.
type Refusal struct {
	Reason Reason
	Text   string // for an operator; a peer's is short, printable ASCII
}

func (r *Refusal) Error() string {
	if r.Text == "" {
		return r.Reason.String()
	}
	return r.Reason.String() + ": " + r.Text
}
