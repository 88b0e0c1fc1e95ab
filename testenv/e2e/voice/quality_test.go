package voice

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
	"customeredge/testenv/internal/tone"
	"customeredge/voice"
)

const packetTime = 20 * time.Millisecond

// lose makes a lane lose every nth of a hundred packets of voice, from early in the call.
func lose(lane *testbed.Lane, n int) {
	seen := 0
	lane.Set(testbed.Fault{Every: n, Only: func(packet []byte) bool {
		if !testbed.IsAudio(packet) {
			return false
		}
		seen++
		return seen > 20 && seen <= 120
	}})
}

func toneIn(t *testing.T, dir, name string, hz int) time.Duration {
	t.Helper()
	return tone.Length(bedtest.Must(os.ReadFile(filepath.Join(dir, name)))(t), hz)
}

// A call between two sites is captured at both phones and both gateways. The
// caller's voice suffers a different loss on each segment, and delay on one.
func TestLossAndDelayAreFoundOnTheirSegment(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "kamailio")
	const delay, slack = 40.0, 15.0 // ms
	topo := testbed.Standard().Keep("dns", "gwa", "gwb", "hosta", "hostb", "sipa", "sipb")
	for node, iface := range map[string]string{"hosta": "eth0", "gwa": "wan0", "gwb": "wan0", "hostb": "eth0"} {
		topo.AddLine(node, iface)
	}
	ctx, bed := t.Context(), bedtest.Start(t, topo)
	bedtest.Must(bed.Host("sipa").StartSIPServer(ctx, "sip.cesa.test"))(t)
	bedtest.Must(bed.Host("sipb").StartSIPServer(ctx, "sip.cesb.test"))(t)
	ann := startPhone(t, bed.Host("hosta"), testbed.PhoneOptions{User: "ann", Server: "sip.cesa.test", Tone: 400})
	bob := startPhone(t, bed.Host("hostb"), testbed.PhoneOptions{User: "bob", Server: "sip.cesb.test", Tone: 900})

	points := []string{record(t, bed.Host("hosta"), "eth0"), record(t, bed.Host("gwa"), "lan0"), record(t, bed.Host("gwb"), "lan0"), record(t, bed.Host("hostb"), "eth0")}
	segments := []*testbed.Lane{&bed.Line("hosta", "eth0").Out, &bed.Line("gwb", "wan0").In, &bed.Line("hostb", "eth0").In}
	lose(segments[0], 25)
	lose(segments[1], 10)
	lose(segments[2], 14)
	bed.Line("gwa", "wan0").Out.Set(testbed.Fault{Delay: delay * time.Millisecond})

	bedtest.Check(t, ann.Call(ctx, bob.URI))
	await(t, points[0], "a round trip", func(r results) bool {
		return slices.ContainsFunc(r.Streams, func(s voice.Stream) bool {
			return s.From == voice.Caller && s.Packets > 200 && s.RTCP != nil && s.RTCP.ReceiverRTTMs != nil
		})
	})
	bedtest.Check(t, ann.HangUp())
	// baresip may send a packet of audio after its BYE. Every point must count that one, or none.
	await(t, points[0], "the answer to the BYE", func(r results) bool {
		messages := r.Calls[0].Messages
		return ended(1)(r) && strings.HasPrefix(messages[len(messages)-1].Label, "200")
	})
	var seen []results
	for _, file := range points {
		seen = append(seen, await(t, file, "the end", ended(1)))
	}

	sent := streamFrom(t, seen[0], 1, voice.Caller)
	if rtt := *sent.RTCP.ReceiverRTTMs; sent.Lost != 0 || rtt < delay-1 || rtt > 25*delay {
		t.Errorf("at the caller, %d are lost and the round trip is %v ms", sent.Lost, rtt)
	}
	var total int64
	for i, lane := range segments {
		picked, dropped := lane.Counts()
		if total += int64(dropped); picked != 100 || dropped == 0 {
			t.Fatalf("segment %d dropped %d of %d", i, dropped, picked)
		}
		after := streamFrom(t, seen[i+1], 1, voice.Caller)
		if after.Lost != total || after.Packets != sent.Packets-total {
			t.Errorf("after segment %d, %d of %d were dropped, but %d are lost and %d seen", i, total, sent.Packets, after.Lost, after.Packets)
		}
		if back := streamFrom(t, seen[i], 1, voice.Callee); back.Lost != 0 {
			t.Errorf("before segment %d, the way back has %d lost", i, back.Lost)
		}

		r := analyze(t, points[i], "--compare", points[i+1])
		if len(r.Paths) != 2 || !strings.Contains(fmt.Sprint(r.Summary.Warnings), "clock") {
			t.Fatalf("segment %d has paths %+v and warnings %q", i, r.Paths, r.Summary.Warnings)
		}
		for _, p := range r.Paths {
			forward, wantDelay := p.SSRC == sent.SSRC, 0.0
			if forward && i == 1 {
				wantDelay = delay
			}
			if forward != (p.From.Point == 1) || forward && p.Lost != int64(dropped) || p.MinDelayMs < wantDelay || p.MinDelayMs > wantDelay+slack {
				t.Errorf("segment %d dropped %d and took %v ms: %+v", i, dropped, wantDelay, p)
			}
		}
	}

	// Each packet that reached Bob is 20 ms of Ann's tone, and the lost ones are not.
	dir := t.TempDir()
	arrived := time.Duration(streamFrom(t, analyze(t, points[3], "--wav", dir, "--jitter-buffer", "1s"), 1, voice.Caller).Packets) * packetTime
	for _, kind := range []string{"sent", "heard"} {
		name := "call-1-caller-" + kind + ".wav"
		if got := toneIn(t, dir, name, ann.Tone); got > arrived || got < arrived*8/10 || toneIn(t, dir, name, bob.Tone) != 0 {
			t.Errorf("%s has %v of the tone, of %v that arrived", name, got, arrived)
		}
	}
	if got := toneIn(t, dir, "call-1-callee-sent.wav", bob.Tone); got < 3*time.Second {
		t.Errorf("the callee's tone lasts %v", got)
	}
}

func TestOneWayAudio(t *testing.T) {
	t.Parallel()
	ctx, bed := t.Context(), publicBed(t)
	ann := startPhone(t, bed.Host("ann"), testbed.PhoneOptions{User: "ann", Server: server, Password: password, Tone: 400})
	bob := startPhone(t, bed.Host("bob"), testbed.PhoneOptions{User: "bob", Server: server, Password: password, Tone: 900})
	bedtest.Need(t, "nft")
	bedtest.Must(bed.Host("bob").Run(ctx, "nft", fmt.Sprint(
		"add table ip t; add chain ip t out { type filter hook output priority 0; }; add rule ip t out ip daddr ", bed.Host("ann").Addr(), " drop")))(t)
	file := record(t, bed.Host("ann"), "eth0")
	bedtest.Check(t, ann.Call(ctx, bob.URI))
	await(t, file, "one-way audio", func(r results) bool { return r.Totals.OneWay == 1 })
	bedtest.Contains(t, output(t, analyzeCommand(t, file)), "one-way audio (callee silent)")
}
