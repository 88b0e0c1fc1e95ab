package sip

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/matrix"
	"customeredge/testenv/internal/softphone"
	"customeredge/testenv/internal/testbed"
)

// awaitAnswer waits until a user's INVITE, other than the first, has been
// answered with a direction and acknowledged.
func (w *world) awaitAnswer(t *testing.T, server, user, direction string) {
	t.Helper()
	cseq := func(m *softphone.Message) string { return strings.Fields(m.Values("CSeq")[0])[0] }
	answer := func(m *softphone.Message) bool { return m.String() == "200 to INVITE" }
	first := w.await(t, server, user, "answer", answer)
	ok := w.await(t, server, user, direction+" answer", func(m *softphone.Message) bool {
		return answer(m) && cseq(m) != cseq(first) && strings.Contains(m.Body(), "a="+direction)
	})
	w.await(t, server, user, "ACK", func(m *softphone.Message) bool { return m.Method == "ACK" && cseq(m) == cseq(ok) })
}

func TestBaresip(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "baresip")
	const password = "secret"
	w := newWorldOf(t, matrix.Topology(), testbed.SIPServerOptions{Password: password})

	type place struct{ host, server string }
	t.Run("all", func(t *testing.T) {
		for name, c := range map[string]struct {
			caller, callee place
			server         string // the caller's
		}{
			"local":  {place{"hosta", "sip.cesa.test"}, place{"hostc", "sip.cesa.test"}, "sipa"},
			"peer":   {place{"hosta", "sip.cesa.test"}, place{"hostb", "sip.cesb.test"}, "sipa"},
			"public": {place{"hosta", "sip.public.test"}, place{"hostd", "sip.public.test"}, "sippub"},
			// The gateway changes the Request-URI, and must not change its copy in the digest.
			"address in the digest": {place{"hostd", "198.51.100.10"}, place{"hostb", "sip.cesa.test"}, "sipa"},
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				ctx, port := t.Context(), w.port()
				alice, bob := fmt.Sprint("alice", port), fmt.Sprint("bob", port)
				start := func(at place, user string, hz int) *testbed.Phone {
					p, err := w.Host(at.host).StartPhone(ctx, testbed.PhoneOptions{User: user, Password: password, Server: at.server, Tone: hz, Port: port})
					check(t, err)
					return p
				}
				caller, callee := start(c.caller, alice, 440), start(c.callee, bob, 1000)
				bothHear := func() {
					t.Helper()
					check(t, caller.Hears(ctx, callee.Tone))
					check(t, callee.Hears(ctx, caller.Tone))
				}

				check(t, caller.Call(ctx, callee.URI))
				bothHear()
				check(t, caller.Command("/hold"))
				w.awaitAnswer(t, c.server, alice, "recvonly")
				check(t, caller.Command("/resume"))
				w.awaitAnswer(t, c.server, alice, "sendrecv")
				bothHear()
				check(t, callee.HangUp())
				check(t, caller.Ended(ctx))

				for _, method := range []string{"REGISTER", "INVITE"} {
					w.await(t, c.server, alice, method+" with a digest", func(m *softphone.Message) bool {
						return m.Method == method && strings.Contains(m.Text, "Authorization: Digest ")
					})
				}
				check(t, caller.Stop(ctx)) // which unregisters it
				check(t, callee.Stop(ctx))
			})
		}
		t.Run("wrong password", func(t *testing.T) {
			t.Parallel()
			opt := testbed.PhoneOptions{User: "carol", Password: "guess", Server: "sip.cesb.test", Tone: 440, Port: w.port()}
			if _, err := w.Host("hosta").StartPhone(t.Context(), opt); err == nil || !strings.Contains(err.Error(), "401") {
				t.Errorf("StartPhone = %v, want a 401", err)
			}
		})
	})
	w.settle(t)
}

const twinkleSystem = `dev_ringtone=alsa:null
dev_speaker=alsa:null
dev_mic=alsa:null
validate_audio_dev=no
play_ringtone=no
play_ringback=no
sip_port=5062
rtp_port=8000
`

const twinkleUser = `user_name=twinkle
user_domain=sip.cesa.test
outbound_proxy=sip.cesa.test:50600
registrar=sip.cesa.test:50600
register_at_startup=yes
sip_transport=udp
codecs=g711u
enable_nat_keepalive=no
pres_publish_startup=no
`

// startTwinkle starts Twinkle, and returns it with a function that types a line.
func startTwinkle(t *testing.T, h *testbed.Host) (*testbed.Process, func(string)) {
	t.Helper()
	check(t, h.WriteFile(".twinkle/twinkle.sys", []byte(twinkleSystem)))
	check(t, h.WriteFile(".twinkle/twinkle.cfg", []byte(twinkleUser)))
	check(t, unix.Mkfifo(h.Path("keyboard"), 0o600))
	keyboard, err := os.OpenFile(h.Path("keyboard"), os.O_RDWR, 0)
	check(t, err)
	t.Cleanup(func() { keyboard.Close() })
	p, err := h.Start("sh", "-c", "exec twinkle-console <keyboard")
	check(t, err)
	return p, func(line string) {
		_, err := fmt.Fprintln(keyboard, line)
		check(t, err)
	}
}

// Twinkle resolves the names in Contact and SDP, which baresip does not.
func TestTwinkleInNameMode(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "twinkle-console")
	ctx, w := t.Context(), newWorld(t)
	twinkle, command := startTwinkle(t, w.Host("hosta"))
	says := func(pattern string) {
		t.Helper()
		_, err := twinkle.WaitOutput(ctx, pattern)
		check(t, err)
	}
	says(`registration succeeded`)
	b := w.phone(t, "bB", matrix.Names)
	defer trace(t, b)

	command("call " + b.URI())
	invite := receive(t, b, "INVITE")
	for field, host := range map[string]string{"Via": invite.ViaHost(), "Contact": invite.ContactHost(), "SDP": invite.MediaHost()} {
		if !strings.HasSuffix(host, ".test") {
			t.Errorf("the %s has %s, not a name", field, host)
		}
	}
	b.Dialog = invite.Dialog
	check(t, b.Audio.Aim(ctx, invite.Message))
	check(t, invite.Respond(ctx, 200, b.Audio.SDP()))
	receive(t, b, "ACK")

	// With no microphone Twinkle sends no RTP, but its RTCP shows where it aims.
	_, _, err := b.Audio.Hear(ctx, softphone.RTCP)
	check(t, err)
	capture, err := w.Host("hosta").Capture("eth0")
	check(t, err)
	_, err = b.Audio.Send(softphone.RTP)
	check(t, err)
	_, err = capture.Wait(ctx, func(p testbed.Packet) bool { return !p.Outgoing && p.Dst.Port() == 8000 })
	check(t, err)

	_, err = b.Dialog.Do(ctx, "BYE", content{})
	check(t, err)
	says(`far end ended call`)
	command("deregister")
	says(`de-registration succeeded`)
	unregister(t, b)
	w.settle(t)
}
