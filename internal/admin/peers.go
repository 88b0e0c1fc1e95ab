package admin

import (
	"net/netip"
	"time"
)

// A PeerDetail is a line of "ces peers".
type PeerDetail struct {
	Peer
	Since time.Time `json:"since,omitzero"`  // when it was last connected or lost
	Cause string    `json:"cause,omitempty"` // why it is not connected

	Address netip.AddrPort `json:"address,omitzero"`
	RTT     float64        `json:"rtt_ms,omitempty"`
	Key     string         `json:"key,omitempty"`    // that it has proved
	Expires time.Time      `json:"expires,omitzero"` // if it is trusted for its certificate

	Sessions    int      `json:"sessions"`
	LastRefusal *Refusal `json:"last_refusal,omitempty"`
	Blocks      []Block  `json:"blocks"`
}

// A Refusal is a connection, a session or a service that one of two sites turned down.
type Refusal struct {
	At     time.Time `json:"at"`
	By     string    `json:"by"` // a zone
	Reason string    `json:"reason"`
	Text   string    `json:"text,omitempty"`
	Local  string    `json:"local,omitempty"` // the hosts, if it was about any
	Remote string    `json:"remote,omitempty"`
}

// A Block keeps a host of one site from the other.
type Block struct {
	Host  string    `json:"host"`
	By    string    `json:"by"` // the zone that asked for it
	Until time.Time `json:"until"`
}

// A BlockRequest blocks a peer's host or, with no time, lifts its block.
type BlockRequest struct {
	Host string        `json:"host"`
	For  time.Duration `json:"nanoseconds"`
}

// A BlockResult says what a BlockRequest did.
type BlockResult struct {
	Ended int `json:"sessions_ended"`
}
