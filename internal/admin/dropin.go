package admin

import (
	"context"
	"net/netip"
	"time"
)

// A DropIn is a change to one drop-in file. The gateway takes it, and nothing else that has
// changed on disk.
type DropIn struct {
	Name string `json:"name"`
	Text []byte `json:"text"` // nil if it is gone

	Trial    bool `json:"trial,omitempty"`    // only say whether it would do
	Writable bool `json:"writable,omitempty"` // in a trial, also whether the gateway could write it
}

// ChangeDropIn has the gateway apply a change, or try one.
func (c Client) ChangeDropIn(ctx context.Context, d DropIn) error {
	return c.post(ctx, "drop-in", d)
}

// A Device is a line of "ces client list".
type Device struct {
	Name    string     `json:"name"`
	Key     string     `json:"key,omitempty"` // none if only the name is kept
	Address netip.Addr `json:"address,omitzero"`

	// Since the gateway started.
	From      netip.AddrPort `json:"from,omitzero"`
	Handshake time.Time      `json:"last_handshake,omitzero"`
	Received  uint64         `json:"received_bytes"`
	Sent      uint64         `json:"sent_bytes"`
}

// Devices fetches the WireGuard clients.
func (c Client) Devices(ctx context.Context) ([]Device, error) {
	return get[[]Device](ctx, c, "clients")
}
