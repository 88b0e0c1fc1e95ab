package voice

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
	"customeredge/voice"
)

// scenario returns a SIPp callee that takes these steps: a status to send, or a method to wait for.
func scenario(steps ...string) []byte {
	xml := `<?xml version="1.0"?><scenario name="callee"><recv request="INVITE"><action>
		<ereg regexp=".*" search_in="hdr" header="Via:" occurrence="2" assign_to="via"/>
		<ereg regexp="[0-9]+" search_in="hdr" header="CSeq:" assign_to="n"/></action></recv>`
	method := "INVITE"
	for _, step := range steps {
		if step[0] > '9' {
			xml, method = xml+fmt.Sprintf(`<recv request=%q/>`, step), step
			continue
		}
		via := "[last_Via:]"
		if strings.HasPrefix(step, "487") {
			via += "\nVia:[$via]" // which the CANCEL did not have
		}
		xml += fmt.Sprintf("<send><![CDATA[\nSIP/2.0 %s\n%s\n[last_From:]\n[last_To:];tag=x\n[last_Call-ID:]\nCSeq: [$n] %s\nContent-Length: 0\n]]></send>", step, via, method)
		method = "INVITE"
	}
	return []byte(xml + `<Reference variables="via"/></scenario>`)
}

// The capture is the server's, so it has each message on two hops, and a challenge for each call.
func TestCategories(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "sipp")
	ctx, bed := t.Context(), publicBed(t)
	file := record(t, bed.Host("sippub"), "any")
	live := bedtest.Must(bed.Host("sippub").Start("sh", "-c", `exec "$0" voice analyze --json --interface eth0 >live.json`, bedtest.CES(t)))(t)
	bedtest.Must(live.WaitOutput(ctx, "Capturing on eth0"))(t)
	ann := startPhone(t, bed.Host("ann"), testbed.PhoneOptions{User: "ann", Server: server, Password: password, Tone: 400})
	bob := startPhone(t, bed.Host("bob"), testbed.PhoneOptions{User: "bob", Server: server, Password: password, Tone: 900})

	bedtest.Check(t, ann.Call(ctx, bob.URI))
	bedtest.Must(bob.WaitOutput(ctx, "Call established"))(t)
	bedtest.Check(t, bob.HangUp())
	await(t, file, "the end", ended(1))
	want := []string{"bob answered 200 BYE callee"}

	for i, c := range []struct {
		steps []string
		want  string
	}{
		{[]string{"486 Busy Here", "ACK"}, "busy 486 486 Busy Here callee"},
		{[]string{"180 Ringing", "603 Decline", "ACK"}, "declined 603 603 Decline callee"},
		{[]string{"180 Ringing", "480 Nobody", "ACK"}, "no_answer 480 480 Nobody callee"},
		{[]string{"488 No Codec", "ACK"}, "failed 488 488 No Codec callee"},
		{[]string{"180 Ringing", "CANCEL", "200 OK", "487 Terminated", "ACK"}, "cancelled 487 CANCEL caller"},
	} {
		h, port := bed.Host("hostd"), uint16(7000+i)
		bedtest.Check(t, h.WriteFile(fmt.Sprint(i, ".xml"), scenario(c.steps...)))
		sipp := bedtest.Must(h.StartServer(ctx, "udp", port, "sipp", "-sf", fmt.Sprint(i, ".xml"), "-m", "1", "-nostdin", "-i", h.Addr().String(), "-p", fmt.Sprint(port)))(t)
		bedtest.Check(t, ann.Command(fmt.Sprintf("/dial sip:sipp@%s:%d", h.Addr(), port)))
		if slices.Contains(c.steps, "CANCEL") {
			await(t, file, "ringing", func(r results) bool { return len(r.Calls) == i+2 && !r.Calls[i+1].Rang.IsZero() })
			bedtest.Check(t, ann.HangUp())
		}
		bedtest.Check(t, sipp.Wait(ctx))
		want = append(want, "sipp "+c.want)
	}
	bedtest.Check(t, ann.Command("/dial sip:nobody@"+server))
	want = append(want, "nobody unknown_number 404 404 Not Found callee")

	bedtest.Must(live.WaitOutput(ctx, `call 7 from ann@\S+ to nobody@\S+: unknown number`))(t)
	bedtest.Check(t, live.Signal(os.Interrupt))
	bedtest.Check(t, live.Wait(ctx))
	for source, r := range map[string]results{
		"the file":      await(t, file, "every end", ended(len(want))),
		"the interface": parse(t, string(bedtest.Must(os.ReadFile(bed.Host("sippub").Path("live.json")))(t))),
	} {
		var got []string
		for _, c := range r.Calls {
			user, _, _ := strings.Cut(strings.TrimPrefix(c.Callee.URI, "sip:"), "@")
			got = append(got, fmt.Sprintf("%s %s %d %s %s", user, c.Category, c.Status, c.EndReason, c.EndedBy))
			if c.Caller.URI != ann.URI || !strings.HasPrefix(c.Messages[1].Label, "407") || c.PostDialDelay <= 0 {
				t.Errorf("%s: %+v", source, c)
			}
		}
		if diff := cmp.Diff(want, got); diff != "" || r.Totals.Delivered != 5 || r.Totals.Attempts != 7 {
			t.Errorf("%s: totals %+v\n%s", source, r.Totals, diff)
		}
	}
}

// Bob holds and resumes Ann, and then transfers her to Cid. The capture is Ann's.
func TestHoldAndTransfer(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			ctx, bed := t.Context(), publicBed(t)
			var phones []*testbed.Phone
			for i, name := range []string{"ann", "bob", "cid"} {
				phones = append(phones, startPhone(t, bed.Host(name), testbed.PhoneOptions{User: name, Server: server, Password: password, Transport: transport, Tone: 400 + 300*i}))
			}
			ann, bob, cid := phones[0], phones[1], phones[2]
			file := record(t, bed.Host("ann"), "eth0") // after any handshake of TCP

			bedtest.Check(t, ann.Call(ctx, bob.URI))
			bedtest.Check(t, bob.Hears(ctx, ann.Tone))
			bedtest.Check(t, bob.Command("/hold"))
			await(t, file, "the hold", func(r results) bool { return len(r.Calls) > 0 && r.Calls[0].OnHold })
			bedtest.Check(t, bob.Command("/resume"))
			await(t, file, "the resumption", func(r results) bool { return !r.Calls[0].OnHold })
			bedtest.Check(t, bob.Hears(ctx, ann.Tone))
			bedtest.Check(t, bob.Command("/transfer "+cid.URI))
			bedtest.Check(t, cid.Hears(ctx, ann.Tone))
			bedtest.Check(t, cid.HangUp())

			r := await(t, file, "both ends", ended(2))
			first, second := r.Calls[0], r.Calls[1]
			if first.Holds == 0 || first.Reinvites < 2 || first.Held <= 0 || first.Held > first.Duration-1 {
				t.Errorf("the hold is wrong in %+v", first)
			}
			if second.Aggregate != first.Number || !strings.HasPrefix(second.Callee.URI, "sip:cid@") {
				t.Errorf("the transfer is wrong in %+v", second)
			}
			for _, c := range r.Calls {
				if c.Category != voice.Answered || c.OneWay || c.TimeToVoice <= 0 || !slices.Equal(c.Codecs, []string{"PCMU"}) {
					t.Errorf("%+v", c)
				}
				for _, side := range []voice.Side{voice.Caller, voice.Callee} {
					if s := streamFrom(t, r, c.Number, side); (s.Source.Addr() == bed.Host("ann").Addr()) != (side == voice.Caller) {
						t.Errorf("the %s's stream is from %s", side, s.Source)
					}
				}
			}

			// Each call's own file tells the same story.
			dir := t.TempDir()
			r = analyze(t, file, "--pcap", dir)
			for _, c := range r.Calls {
				own := analyze(t, fmt.Sprintf("%s/call-%d.pcap", dir, c.Number))
				if len(own.Calls) != 1 || len(own.Streams) != 2 || fmt.Sprint(own.Calls[0].Messages) != fmt.Sprint(c.Messages) ||
					streamFrom(t, own, 1, voice.Callee).Packets != streamFrom(t, r, c.Number, voice.Callee).Packets {
					t.Errorf("the file of call %d has %+v", c.Number, own)
				}
			}
		})
	}
}
