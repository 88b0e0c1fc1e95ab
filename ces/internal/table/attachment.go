package table

import (
	"time"

	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// An Attachment is what another part of the engine hangs on a flow.
type Attachment interface {
	// Packet sees each packet that the engine forwards, before it is rewritten. An
	// error drops or parks it. If the attachment takes it, the attachment gives the
	// verdict, and notes the packet if it counts.
	Packet(now time.Time, f *Flow, a *wire.Arrival, from nat.Side) (taken bool, err error)
	// MayOffload reports whether the cache may forward the flow, and adds what the
	// cache must know to do so.
	MayOffload(*packet.Translation) bool
	// Ended is called once the flow has left the table.
	Ended(now time.Time, f *Flow)
}

// Inert is an Attachment that does nothing. Embed it, and override what matters.
type Inert struct{}

// Packet lets every packet pass.
func (Inert) Packet(time.Time, *Flow, *wire.Arrival, nat.Side) (bool, error) { return false, nil }

// MayOffload never objects.
func (Inert) MayOffload(*packet.Translation) bool { return true }

// Ended has nothing to release.
func (Inert) Ended(time.Time, *Flow) {}

// A Keeper is an Attachment that may keep its flow from timing out.
type Keeper interface {
	Keeps() bool
}

// A Quoter is an Attachment that changes packets. It undoes that in the one that an
// ICMP error quotes, which was on its way to the end that the error is from.
type Quoter interface {
	Quote(quoted *packet.View, from nat.Side)
}

// attachment is a link in a flow's list. Most flows have none, and pay one pointer.
type attachment struct {
	Attachment
	next *attachment
}

// Attach adds an attachment after the others.
func (f *Flow) Attach(a Attachment) {
	last := &f.attached
	for *last != nil {
		last = &(*last).next
	}
	*last = &attachment{Attachment: a}
}

// Detach removes an attachment, without telling it. One may detach itself.
func (f *Flow) Detach(a Attachment) {
	for at := &f.attached; *at != nil; at = &(*at).next {
		if (*at).Attachment == a {
			*at = (*at).next
			return
		}
	}
}

// Attached returns a flow's first attachment of some type.
func Attached[T any](f *Flow) (found T, ok bool) {
	for a := f.attached; a != nil && !ok; a = a.next {
		found, ok = a.Attachment.(T)
	}
	return found, ok
}

// Show gives a packet to each attachment in turn, until one takes or refuses it.
func (f *Flow) Show(now time.Time, arrival *wire.Arrival, from nat.Side) (taken bool, err error) {
	for a := f.attached; a != nil && !taken && err == nil; a = a.next {
		taken, err = a.Packet(now, f, arrival, from)
	}
	return taken, err
}
