package sip

import (
	"strings"
	"testing"

	"customeredge/testenv/internal/matrix"
	"customeredge/testenv/internal/softphone"
)

// Each exchange is tried on every path, and together they leave nothing open.
func TestExchanges(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	t.Run("all", func(t *testing.T) {
		for name, test := range map[string]func(*testing.T, *party, *party){
			"MESSAGE":              testMessage,
			"OPTIONS":              testOptions,
			"SUBSCRIBE and NOTIFY": testSubscription,
			"early media, PRACK":   w.testEarlyMedia,
			"offer in the 200":     testLateOffer,
			"hold and resume":      w.testHold,
			"UPDATE":               w.testUpdate,
			"CANCEL":               testCancel,
			"rejection":            testRejection,
			"forking":              w.testForking,
		} {
			t.Run(name, func(t *testing.T) { w.each(t, everyPath(), test) })
		}
	})
	w.settle(t)
}

func testMessage(t *testing.T, from, to *party) {
	text := content{Type: "text/plain", Body: "I am <" + from.Contact() + ">\r\nc=IN IP4 " + from.Host.Addr().String() + "\r\n"}
	if got, _ := exchange(t, from.Phone.Dialog(to.URI()), to, "MESSAGE", text, content{}); got.Body() != text.Body {
		t.Errorf("the text became %q", got.Body())
	}
}

func testOptions(t *testing.T, from, to *party) {
	_, ok := exchange(t, from.Phone.Dialog(to.URI()), to, "OPTIONS", content{}, to.Audio.SDP())
	if own := to.Host.Addr(); ok.MediaHost() == "" || own.IsPrivate() && strings.Contains(ok.Text, own.String()+"\r\n") {
		t.Errorf("the capabilities of %s arrived as %q", own, ok.Body())
	}
}

func testSubscription(t *testing.T, watcher, notifier *party) {
	event := func(header string) content { return content{Headers: []string{"Event: presence", header}} }
	d := watcher.Phone.Dialog(notifier.URI())
	r, _ := exchange(t, d, notifier, "SUBSCRIBE", event("Expires: 600"), content{Headers: []string{"Expires: 600"}})
	exchange(t, r.Dialog, watcher, "NOTIFY", event("Subscription-State: active;expires=600"), content{})
	exchange(t, d, notifier, "SUBSCRIBE", event("Expires: 0"), content{Headers: []string{"Expires: 0"}})
	exchange(t, r.Dialog, watcher, "NOTIFY", event("Subscription-State: terminated"), content{})
}

// Audio flows after a reliable 183, before there is a 200 or an ACK.
func (w *world) testEarlyMedia(t *testing.T, caller, callee *party) {
	ctx := t.Context()
	offer, answer := caller.Audio.SDP(), callee.Audio.SDP()
	offer.Headers, answer.Headers = []string{"Supported: 100rel"}, []string{"Require: 100rel", "RSeq: 1"}
	sent, invite := ring(t, caller, callee, offer)
	check(t, callee.Audio.Aim(ctx, invite.Message))
	check(t, caller.Audio.Aim(ctx, respond(t, sent, invite, 183, answer)))
	reach(t, callee.Audio, caller.Audio, 3)

	// The PRACK moves the caller's audio.
	caller.Audio = w.stream(t, caller.Host.Name, w.port())
	offer = caller.Audio.SDP()
	offer.Headers = []string{"RAck: 1 1 INVITE"}
	prack, ok := exchange(t, caller.Dialog, callee, "PRACK", offer, callee.Audio.SDP())
	check(t, callee.Audio.Aim(ctx, prack.Message))
	check(t, caller.Audio.Aim(ctx, ok))
	check(t, softphone.Talk(ctx, callee, caller))

	respond(t, sent, invite, 200, content{})
	acknowledge(t, caller, callee, content{})
	talkAndHangUp(t, caller, callee)
}

func testLateOffer(t *testing.T, caller, callee *party) {
	sent, invite := ring(t, caller, callee, content{})
	check(t, caller.Audio.Aim(t.Context(), respond(t, sent, invite, 200, callee.Audio.SDP())))
	check(t, callee.Audio.Aim(t.Context(), acknowledge(t, caller, callee, caller.Audio.SDP())))
	talkAndHangUp(t, caller, callee)
}

// The callee holds with a zero address, and resumes on another port.
func (w *world) testHold(t *testing.T, caller, callee *party) {
	ctx := t.Context()
	check(t, softphone.Call(ctx, caller, callee))
	check(t, softphone.Talk(ctx, caller, callee))

	hold := callee.Audio.SDP()
	hold.Body = strings.Replace(hold.Body, "c=IN IP4 "+callee.Host.Addr().String(), "c=IN IP4 0.0.0.0", 1)
	if got, _ := exchange(t, callee.Dialog, caller, "INVITE", hold, caller.Audio.SDP()); got.MediaHost() != "0.0.0.0" {
		t.Errorf("the zero address became %s", got.MediaHost())
	}
	acknowledge(t, callee, caller, content{})
	reach(t, callee.Audio, caller.Audio, 3) // music

	callee.Audio = w.stream(t, callee.Host.Name, w.port())
	check(t, softphone.Offer(ctx, "INVITE", callee, caller))
	talkAndHangUp(t, caller, callee)
}

func (w *world) testUpdate(t *testing.T, caller, callee *party) {
	ctx := t.Context()
	check(t, softphone.Call(ctx, caller, callee))
	check(t, softphone.Talk(ctx, caller, callee))
	caller.Audio, callee.Audio = w.stream(t, caller.Host.Name, w.port()), w.stream(t, callee.Host.Name, w.port())
	check(t, softphone.Offer(ctx, "UPDATE", caller, callee))
	talkAndHangUp(t, caller, callee)
}

func testCancel(t *testing.T, caller, callee *party) {
	sent, invite := ring(t, caller, callee, caller.Audio.SDP())
	respond(t, sent, invite, 183, callee.Audio.SDP())
	cancel, err := sent.Cancel(t.Context())
	check(t, err)
	respond(t, cancel, receive(t, callee, "CANCEL"), 200, content{})
	respond(t, sent, invite, 487, content{})
	receive(t, callee, "ACK")
}

func testRejection(t *testing.T, caller, callee *party) {
	sent, invite := ring(t, caller, callee, caller.Audio.SDP())
	respond(t, sent, invite, 486, content{})
	receive(t, callee, "ACK")
}

// The callee's user has a second phone, which sends early media and then loses.
func (w *world) testForking(t *testing.T, caller, callee *party) {
	ctx, host := t.Context(), "hostd"
	if callee.Host.Name == host {
		host = "hostb"
	}
	loser := w.register(t, host, softphone.Options{User: callee.User, Server: callee.Server})
	defer trace(t, loser)

	sent, invite := ring(t, caller, callee, caller.Audio.SDP())
	fork := receive(t, loser, "INVITE")
	check(t, loser.Audio.Aim(ctx, fork.Message))
	check(t, caller.Audio.Aim(ctx, respond(t, sent, fork, 183, loser.Audio.SDP())))
	check(t, softphone.Talk(ctx, loser, caller))

	check(t, callee.Audio.Aim(ctx, invite.Message))
	check(t, caller.Audio.Aim(ctx, respond(t, sent, invite, 200, callee.Audio.SDP())))
	reach(t, callee.Audio, caller.Audio, 3)
	acknowledge(t, caller, callee, content{})

	check(t, receive(t, loser, "CANCEL").Respond(ctx, 200, content{}))
	check(t, fork.Respond(ctx, 487, content{}))
	receive(t, loser, "ACK")
	talkAndHangUp(t, caller, callee)
	unregister(t, loser)
}

// The first phone has calls with the other two, and refers the second to the
// third by the Contact under which it knows the third itself.
func TestTransfer(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	t.Run("all", func(t *testing.T) {
		for _, server := range []string{"A", "P"} {
			for _, phones := range []string{"abd", "adb", "bad", "bda", "dab", "dba", "acb", "bac"} {
				for _, mode := range []matrix.Mode{matrix.Addresses, matrix.Names} {
					t.Run(phones+server+"/"+string(mode), func(t *testing.T) {
						t.Parallel()
						at := func(i int) *party { return w.phone(t, matrix.Placement(phones[i:i+1]+server), mode) }
						w.testTransfer(t, at(0), at(1), at(2))
					})
				}
			}
		}
	})
	w.settle(t)
}

func (w *world) testTransfer(t *testing.T, transferor, transferee, target *party) {
	defer trace(t, transferor, transferee, target)
	ctx := t.Context()
	line := func(p *party) *party { return &party{Phone: p.Phone, Audio: w.stream(t, p.Host.Name, w.port())} }
	check(t, softphone.Call(ctx, transferee, transferor))
	consulting, consulted := line(transferor), line(target)
	sent, invite := ring(t, consulting, consulted, consulting.Audio.SDP())
	contact := respond(t, sent, invite, 200, consulted.Audio.SDP()).URIs("Contact")[0]
	acknowledge(t, consulting, consulted, content{})

	refer, _ := exchange(t, transferor.Dialog, transferee, "REFER", content{Headers: []string{"Refer-To: <" + contact + ">"}}, content{})
	transferred := line(transferee)
	check(t, softphone.CallAt(ctx, refer.URIs("Refer-To")[0], transferred, target))
	exchange(t, transferee.Dialog, transferor, "NOTIFY", content{
		Headers: []string{"Event: refer", "Subscription-State: terminated"},
		Type:    "message/sipfrag", Body: "SIP/2.0 200 OK\r\n",
	}, content{})

	check(t, softphone.HangUp(ctx, transferor, transferee))
	check(t, softphone.HangUp(ctx, consulted, consulting))
	talkAndHangUp(t, transferred, target)
	unregister(t, transferor, transferee, target)
}
