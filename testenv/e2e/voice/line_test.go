package voice

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
	"customeredge/testenv/internal/tshark"
	"customeredge/voice"
)

// isMedia picks RTP and RTCP by their version.
func isMedia(ip []byte) bool { return len(ip) >= 40 && ip[9] == 17 && ip[28]>>6 == 2 }

// A call goes from a private phone through the gateway's NAT to a public one,
// whose line loses and delays. It is captured at both phones.
func TestCallOverABadLine(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "kamailio", "tshark")
	topo := testbed.Standard().Keep("dns", "gwa", "hosta", "sippub", "hostd")
	topo.AddLine("hostd", "eth0")
	bed, ctx := bedtest.Start(t, topo), t.Context()
	near, far, line := bed.Host("hosta"), bed.Host("hostd"), bed.Line("hostd", "eth0")
	bedtest.Must(bed.Host("sippub").StartSIPServer(ctx, "sip.public.test"))(t)
	caller := startPhone(t, near, testbed.PhoneOptions{User: "alice", Server: "sip.public.test", Tone: 440})
	callee := startPhone(t, far, testbed.PhoneOptions{User: "bob", Server: "sip.public.test", Tone: 1000})
	nearFile, farFile := record(t, near, "eth0"), record(t, far, "any")

	const back = 80 // ms
	var rough atomic.Bool
	line.Out.Set(testbed.Fault{Delay: back * time.Millisecond, Only: isMedia})
	line.In.Set(testbed.Fault{Every: 10, Jitter: 15 * time.Millisecond, Only: func(ip []byte) bool { return rough.Load() && testbed.IsAudio(ip) }})
	bedtest.Check(t, caller.Call(ctx, callee.URI))
	bedtest.Check(t, callee.Hears(ctx, caller.Tone))
	rough.Store(true)
	await(t, nearFile, "both round trips", func(r results) bool {
		return len(r.Streams) == 2 && r.Streams[0].RTTMs != nil && r.Streams[1].RTTMs != nil
	})
	bedtest.Until(t, func() error { // on a slow machine, the reports can be in before much is lost
		if _, lost := line.In.Counts(); lost < 10 {
			return fmt.Errorf("the line lost only %d packets", lost)
		}
		return nil
	})
	rough.Store(false)
	bedtest.Check(t, callee.Hears(ctx, caller.Tone))
	bedtest.Check(t, caller.HangUp())
	bedtest.Check(t, callee.Ended(ctx))
	await(t, nearFile, "the end", ended(1))
	await(t, farFile, "the end", ended(1))
	nearFile, farFile = freeze(t, nearFile), freeze(t, farFile) // delayed packets may yet come
	_, injected := line.In.Counts()
	lost := int64(injected)

	// A busy machine adds to a delay, and never takes from it.
	for file, lostThere := range map[string]int64{nearFile: 0, farFile: lost} {
		streams := agree(t, file, func(*tshark.Stream) {})
		if len(streams) != 2 {
			t.Fatalf("%s has %d streams", file, len(streams))
		}
		for _, s := range streams {
			want := map[voice.Side]int64{voice.Caller: lostThere}[s.From]
			if s.Call != 1 || s.Codec != "PCMU" || s.Lost != want || s.Bursts != want || want > 0 && (value(s.JitterMs) < 2 || value(s.MOS) > 4) {
				t.Errorf("%s, from the %v: %d lost in %d bursts, want %d; jitter %v, MOS %v", file, s.From, s.Lost, s.Bursts, want, value(s.JitterMs), value(s.MOS))
			}
			if rtt := value(s.RTTMs); rtt < back-5 || rtt > 2*back || s.RTCP.Name == "" || *s.RTCP.SenderPackets > s.Expected {
				t.Errorf("%s, from the %v: round trip %v, RTCP %+v", file, s.From, rtt, s.RTCP)
			}
		}
	}

	paths := analyze(t, nearFile, "--compare", farFile).Paths
	if len(paths) != 2 {
		t.Fatalf("paths: %+v", paths)
	}
	if paths[0].From.Point != 1 {
		paths[0], paths[1] = paths[1], paths[0]
	}
	if p := paths[0]; p.Lost != lost || p.From.Source.Addr() == p.To.Source.Addr() || p.MinDelayMs < 0 || p.MinDelayMs > 10 {
		t.Errorf("toward the callee, which lost %d: %+v", lost, p)
	}
	if p := paths[1]; p.From.Point != 2 || p.Lost != 0 || p.MinDelayMs < back || p.MinDelayMs > back+10 {
		t.Errorf("toward the caller: %+v", p)
	}
}
