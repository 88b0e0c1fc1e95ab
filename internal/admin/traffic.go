package admin

import (
	"context"
	"time"
)

// A Volume is the bytes of IP packets that have passed the gateway since it started, less native
// IPv6. For a host, or a flow's caller, "sent" is what it sent. For a peer or the Internet, it
// is what this site sent there.
type Volume struct {
	SentBytes     uint64 `json:"sent_bytes"`
	ReceivedBytes uint64 `json:"received_bytes"`
}

// Total returns the bytes in both directions.
func (v Volume) Total() uint64 { return v.SentBytes + v.ReceivedBytes }

// A Talker is a host or a peer.
type Talker struct {
	Name string `json:"name"`
	Volume
}

// Traffic is who has used the gateway most. Two of them give rates.
type Traffic struct {
	Time      time.Time `json:"time"`
	Internet  Volume    `json:"internet"`
	Hosts     []Talker  `json:"hosts"`
	Peers     []Talker  `json:"peers"`
	Flows     []Flow    `json:"flows,omitempty"`       // of those that have just carried something
	Truncated bool      `json:"truncated,omitempty"`   // some hosts or peers are left out
	IPv6      bool      `json:"native_ipv6,omitempty"` // some may pass, uncounted
}

// A Meter tells of a gateway's traffic.
type Meter interface {
	Traffic() Traffic
}

// Traffic fetches the byte counts.
func (c Client) Traffic(ctx context.Context) (Traffic, error) { return get[Traffic](ctx, c, "traffic") }
