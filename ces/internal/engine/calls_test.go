package engine_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/wire"
	"customeredge/internal/admin"
	"customeredge/voice"
)

// losses writes the segments of a stream as "where:lost".
func losses(s admin.Stream) string {
	var parts []string
	for _, g := range s.Segments {
		if g.Lost == nil {
			parts = append(parts, g.Where+":?")
		} else {
			parts = append(parts, fmt.Sprint(g.Where, ":", *g.Lost))
		}
	}
	return strings.Join(parts, " ")
}

// speakLossily sends packets between the sites, losing some in each segment, and
// returns how many. The first and last arrive.
func (p *phone) speakLossily(r *rand.Rand, packets int, shares [3]float64) (lost [3]int) {
	p.speak()
	for i := range packets {
		where := 0
		for where < 3 && r.Float64() >= shares[where] {
			where++
		}
		if where == 3 {
			p.speak()
		} else {
			lost[where]++
			p.post(p.next())
			for range where {
				p.w.step()
			}
			p.w.queue = nil
		}
		if p.w.wait(packetTime); i%250 == 249 {
			p.far.report(time.Time{})
		}
	}
	p.speak()
	p.far.report(time.Time{})
	return lost
}

func TestLossIsBlamedOnItsSegment(t *testing.T) {
	for seed := range uint64(12) {
		w, r := newWorld(t), rand.New(rand.NewPCG(seed, 9))
		caller, callee := w.dial("hostb", "sip", "x", 4000)
		p := []*phone{caller, callee}[seed/8]
		p.seq = -uint16(r.IntN(1000))
		var shares [3]float64
		for i := range shares {
			shares[i] = float64(seed>>i&1) * r.Float64() / 5
		}
		lost := p.speakLossily(r, 700, shares)
		want := fmt.Sprintf("%s:%d the path:%d %s:%d", p.site.Site.Config.Zone, lost[0], lost[1], p.far.site.Site.Config.Zone, lost[2])

		for _, state := range []admin.CallState{admin.Talking, admin.Ended} {
			if state == admin.Ended {
				caller.request("BYE", "", "")
			}
			w.wait(10 * time.Second)
			for _, s := range []*simSite{w.a, w.b} {
				c := s.record("x")
				if len(c.Streams) != 1 || losses(c.Streams[0]) != want || c.State != state {
					t.Fatalf("seed %d: %s has the call %s with %s, want %s", seed, s.Site.Config.Zone, c.State, losses(c.Streams[0]), want)
				}
				if total := 100 * float64(lost[0]+lost[1]+lost[2]) / 702; math.Abs(c.Quality.LossPercent-total) > 0.01 {
					t.Errorf("seed %d: %s has %v%% lost in all, want %v", seed, s.Site.Config.Zone, c.Quality.LossPercent, total)
				}
				expect(t, "the codec", c.Streams[0].Codec, "G7221")
			}
		}
		w.wait(15 * time.Minute)
		w.a.expectIdle()
	}
}

func TestARestartMovesNoBlame(t *testing.T) {
	for _, victim := range []string{"hostb", "sip"} {
		w, r := newWorld(t), rand.New(rand.NewPCG(1, 1))
		caller, _ := w.dial("hostb", "sip", "x", 4000)
		before := caller.speakLossily(r, 500, [3]float64{0.1, 0, 0.1})
		w.wait(5 * time.Second)
		const outage = 20
		for i := 0; victim == "hostb" && i < outage; i++ {
			caller.next() // while its gateway is down
		}
		restarted := w.machine(victim).site
		restarted.start()
		w.connect()
		caller.speakLossily(r, 300, [3]float64{})
		w.wait(5 * time.Second)
		after := caller.speakLossily(r, 500, [3]float64{0, 0.1, 0})
		w.wait(5 * time.Second)

		c := restarted.record("x")
		if !c.Resumed || c.State != admin.Talking || c.OneWay {
			t.Errorf("after a restart: %+v", c)
		}
		if victim == "sip" {
			expect(t, "at the other gateway", losses(w.b.record("x").Streams[0]), fmt.Sprintf("cesb.test:%d the path:%d cesa.test:0", before[0], after[1]))
		} else {
			expect(t, "at the other gateway", losses(w.a.record("x").Streams[0]), fmt.Sprintf("cesb.test:%d the path:%d cesa.test:%d", before[0], outage+after[1], before[2]))
		}
		if got := losses(c.Streams[0]); !strings.HasPrefix(got, fmt.Sprintf("cesb.test:0 the path:%d ", after[1])) {
			t.Errorf("the one that restarted has %s, want %d on the path", got, after[1])
		}
		caller.request("BYE", "", "")
		w.wait(10 * time.Second)
		expect(t, "the end", restarted.record("x").EndReason, "BYE")
	}
}

func TestDelayIsSplitBySegment(t *testing.T) {
	const ms = time.Millisecond
	w := newWorld(t)
	b, a := w.dial("hostb", "sip", "x", 4000)
	w.talk(time.Second, a, b)
	var answered time.Time
	for range 2 {
		sent := w.now
		a.report(answered, 5*ms, 40*ms, 15*ms)
		answered = w.now
		b.report(sent, 15*ms, 40*ms, 5*ms)
	}
	w.wait(5 * time.Second)
	for _, s := range []*simSite{w.a, w.b} {
		c := s.record("x")
		for _, stream := range c.Streams {
			expect(t, "segments", len(stream.Segments), 3)
			for _, g := range stream.Segments {
				if want := map[string]float64{"cesa.test": 10, "the path": 80, "cesb.test": 30}[g.Where]; g.RTTMs == nil || *g.RTTMs != want {
					t.Errorf("%s has %v for %s, want %v ms", s.Site.Config.Zone, g.RTTMs, g.Where, want)
				}
			}
		}
		expect(t, "streams", len(c.Streams), 2)
		expect(t, "the whole round trip", *c.Quality.RTTMs, 120)
	}
}

func TestAPeerThatDoesNotMeterLeavesItsSideUnsplit(t *testing.T) {
	w := newWorld(t, "meter_calls: false")
	caller, _ := w.dial("hostb", "sip", "x", 4000)
	lost := caller.speakLossily(rand.New(rand.NewPCG(1, 1)), 300, [3]float64{0.1, 0.1, 0.1})
	w.wait(5 * time.Second)
	expect(t, "losses", losses(w.b.record("x").Streams[0]), fmt.Sprintf("cesb.test:%d the path or cesa.test:%d", lost[0], lost[1]+lost[2]))
	expect(t, "calls at the peer", w.a.recorded.Search("", 1).Matches, 0)
}

// The two phones of the local call have the same address and port.
func TestOneWayAudioIsFlaggedAndHoldIsNot(t *testing.T) {
	for _, from := range []string{"twin", "hostb", "hostd"} {
		w := newWorld(t)
		to := map[string]string{"twin": "hosta", "hostb": "sip", "hostd": "sip"}[from]
		w.a.reload("[tcp/80, udp/8000, icmp]}]}\n  - {name: hostc", "[udp/5060]}]}\n  - {name: hostc")
		caller, callee := w.dial(from, to, "x", 4000)
		check := func(when string, state admin.CallState, silent voice.Side) {
			t.Helper()
			if c := w.a.record("x"); c.State != state || c.Silent != silent || c.OneWay != (silent != 0) {
				t.Errorf("from %s, %s: %s, one way %v, with silence from %q", from, when, c.State, c.OneWay, c.Silent)
			}
		}
		w.talk(5*time.Second, caller)
		check("at first", admin.Talking, voice.Callee)
		w.talk(5*time.Second, caller, callee)
		check("with both heard", admin.Talking, 0)
		caller.request("INVITE", "sendonly", "recvonly")
		w.talk(15*time.Second, caller)
		check("on hold", admin.OnHold, 0)
		caller.request("INVITE", "sendrecv", "sendrecv")
		w.talk(5*time.Second, caller, callee)
		check("resumed", admin.Talking, 0)
		w.talk(15*time.Second, callee)
		check("later", admin.Talking, voice.Caller)
	}
}

func TestAudioLostAfterTheLastGatewayIsOneWay(t *testing.T) {
	w := newWorld(t)
	caller, callee := w.dial("hostb", "sip", "x", 4000)
	// Each round is 5 s, and ends with a report from each phone.
	rounds := func(n int, arrives bool, silent voice.Side) {
		t.Helper()
		for range n {
			for range 250 {
				if arrives {
					caller.speak()
				} else {
					caller.send(caller.next())
					callee.receive()
				}
				w.talk(packetTime, callee)
			}
			caller.report(time.Time{})
			callee.report(time.Time{})
		}
		for _, s := range []*simSite{w.a, w.b} {
			if c := s.record("x"); c.Silent != silent || c.OneWay != (silent != 0) {
				t.Errorf("%s: one way %v, with silence from %q, want %q", s.Site.Config.Zone, c.OneWay, c.Silent, silent)
			}
		}
	}
	rounds(2, false, voice.Caller) // never heard
	rounds(1, true, 0)
	rounds(1, false, 0) // one report is no proof
	rounds(1, false, voice.Caller)
	caller.request("INVITE", "sendonly", "recvonly")
	rounds(1, false, 0)
}

func TestPacketsThatFindNoRoomAreNotLost(t *testing.T) {
	w := newWorld(t)
	caller, _ := w.dial("hostc", "hostd", "x", 4000)
	w.talk(time.Second, caller)
	out := w.a.out
	w.a.out = discard{}
	const flood = 70000
	sent := caller.next()
	buf := make([]byte, len(sent))
	caller.seq--
	next := func() {
		copy(buf, sent)
		caller.seq++
		buf[30], buf[31] = byte(caller.seq>>8), byte(caller.seq)
		w.a.Handle(w.now, wire.Packet{Link: office, Data: buf})
	}
	for range flood {
		next()
	}
	w.a.poll()
	next()
	w.a.poll()
	if n := testing.AllocsPerRun(1000, next); n != 0 {
		t.Errorf("%v allocations for each metered packet", n)
	}
	w.a.out = out
	s := w.a.record("x").Streams[0]
	if s.Lost != 0 || s.Packets != 50+flood+1002 || s.Unmetered == 0 || uint64(s.Unmetered) != w.a.Status().Counters["calls.packets_unmetered"] {
		t.Errorf("%d packets, %d lost and %d unmetered; %v", s.Packets, s.Lost, s.Unmetered, w.a.Status().Counters)
	}
}

func TestTheCacheIsToldWhatToMeter(t *testing.T) {
	w := newCachingWorld(t)
	metered := func(when string, want int) {
		t.Helper()
		_, n := w.a.cache.(memoryCache).cached()
		expect(t, "metered flows "+when, n, want)
	}
	c, d := w.machine("hostc"), w.machine("hostd")
	c.udp(4000, d.at(4000), "ahead of the call")
	d.receive()
	c.udp(6000, d.at(6000), "no part of it")
	d.receive()
	metered("before the call", 0)
	w.dial("hostc", "hostd", "x", 4000)
	metered("in the call", 1)
	w.a.start()
	metered("after a restart", 1)
	w.a.reload("zone: cesa.test\n", "zone: cesa.test\nlimits: {flows_per_host: 99}\n")
	metered("after a reload", 1)
	w.a.reload("zone: cesa.test\n", "zone: cesa.test\nmeter_calls: false\n")
	metered("with metering off", 0)
	expect(t, "the call", w.a.record("x").State, admin.Ended)

	w = newCachingWorld(t)
	caller, _ := w.dial("hostc", "hostd", "x", 4000)
	caller.speak()
	w.a.yaml += "meter_calls: false\n"
	w.a.start()
	metered("after a restart with metering off", 0)
	expect(t, "cached flows", len(w.a.cache.(memoryCache)), 1)
}

func TestAPortThatIsUsedAgainGoesToTheNewCall(t *testing.T) {
	w := newWorld(t)
	first, _ := w.dial("hostc", "hostd", "first", 4000)
	w.talk(time.Second, first)
	second, _ := w.dial("hostc", "hostd", "second", 4000) // the BYE was lost
	w.talk(2*time.Second, second)
	expect(t, "packets of the first", w.a.record("first").Streams[0].Packets, 50)
	expect(t, "packets of the second", w.a.record("second").Streams[0].Packets, 100)
}

func TestAHostHasItsShareOfCalls(t *testing.T) {
	w := newWorld(t)
	var phones []*phone
	for i := range algs.CallShare + 1 {
		caller, callee := w.dial("sip", "hostd", fmt.Sprint("busy", i), uint16(10000+2*i))
		if i < 1000 || i == algs.CallShare {
			phones = append(phones, caller, callee)
		}
		w.a.poll()
	}
	expect(t, "calls past the share", w.a.Status().Counters["calls.call_share"], 1)
	caller, callee := w.dial("hostc", "hostd", "another's", 4000)
	w.talk(5*packetTime, append(phones, caller, callee)...)

	measured := 0
	found := w.a.recorded.Search("", math.MaxInt)
	for _, c := range found.Rows {
		if len(c.Streams) == 2 && c.Streams[0].Packets == 5 && c.Streams[1].Packets == 5 {
			measured++
		}
	}
	if found.Matches != algs.CallShare+1 || measured != 1001 {
		t.Errorf("%d calls, %d with all their packets", found.Matches, measured)
	}
	expect(t, "calls that a search finds", w.a.recorded.Search("HOSTC talking", 10).Matches, 1)
}
