package softphone

import (
	"context"
	"net/netip"
)

// A Party is one end of a call.
type Party struct {
	*Phone
	Audio  *Stream
	Dialog *Dialog // set by Call

	// HeardFrom is the source of the RTP that it got in the last Talk.
	HeardFrom netip.AddrPort
}

// Call makes a call to the callee's URI, up to the arrival of the ACK.
func Call(ctx context.Context, caller, callee *Party) error {
	return CallAt(ctx, callee.URI(), caller, callee)
}

// CallAt is Call with a choice of URI.
func CallAt(ctx context.Context, uri string, caller, callee *Party) error {
	caller.Dialog = caller.Phone.Dialog(uri)
	return Offer(ctx, "INVITE", caller, callee)
}

// Offer sends SDP in a request, has it answered in the 200, and aims both
// streams. An INVITE is also acknowledged.
func Offer(ctx context.Context, method string, from, to *Party) error {
	offer, answer, err := Exchange(ctx, from.Dialog, to.Phone, method, from.Audio.SDP(), to.Audio.SDP())
	if offer != nil {
		to.Dialog = offer.Dialog // even if its answer was lost
	}
	if err != nil {
		return err
	}
	if err := to.Audio.Aim(ctx, offer.Message); err != nil {
		return err
	}
	if err := from.Audio.Aim(ctx, answer); err != nil || method != "INVITE" {
		return err
	}
	_, err = Acknowledge(ctx, from.Dialog, to.Phone, Content{})
	return err
}

// Exchange sends a request and has another phone answer it with a 200. It
// returns each as it arrived.
func Exchange(ctx context.Context, d *Dialog, to *Phone, method string, request, response Content) (*Request, *Message, error) {
	t, err := d.Send(ctx, method, request)
	if err != nil {
		return nil, nil, err
	}
	r, err := to.Receive(ctx, method)
	if err != nil {
		return nil, nil, err
	}
	if err := r.Respond(ctx, 200, response); err != nil {
		return nil, nil, err
	}
	ok, err := t.Await(ctx, 200)
	return r, ok, err
}

// Acknowledge sends the ACK for a 2xx, and returns it as it arrived.
func Acknowledge(ctx context.Context, d *Dialog, to *Phone, c Content) (*Request, error) {
	if _, err := d.Send(ctx, "ACK", c); err != nil {
		return nil, err
	}
	return to.Receive(ctx, "ACK")
}

// Talk checks that RTP and RTCP arrive both ways. One party is first with RTP
// and the other with RTCP, so each has to be reached on a port from which it
// has sent nothing.
func Talk(ctx context.Context, a, b *Party) (err error) {
	const packets = 5
	if b.HeardFrom, err = a.Audio.Reach(ctx, b.Audio, RTP, packets); err != nil {
		return err
	}
	if a.HeardFrom, err = b.Audio.Reach(ctx, a.Audio, RTP, packets); err != nil {
		return err
	}
	if _, err = b.Audio.Reach(ctx, a.Audio, RTCP, 1); err != nil {
		return err
	}
	_, err = a.Audio.Reach(ctx, b.Audio, RTCP, 1)
	return err
}

// HangUp sends a BYE and has it answered.
func HangUp(ctx context.Context, from, to *Party) error {
	_, _, err := Exchange(ctx, from.Dialog, to.Phone, "BYE", Content{}, Content{})
	return err
}
