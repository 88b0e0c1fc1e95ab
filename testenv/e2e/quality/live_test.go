package quality

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
	"customeredge/voice"
)

func TestLossBetweenSites(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		s := newScene(t, setting{fast: fast, caller: siteA, callee: siteB})
		s.await("gwa", flowing(2, 25))
		s.await("gwb", flowing(2, 25))
		a, path, b := s.Line("hosta", "eth0"), s.Line("gwa", "wan0"), s.Line("hostb", "eth0")
		keptItsPath := s.watchPath("gwb")
		lost := s.lose(map[*testbed.Lane]int{&a.Out: 11, &path.Out: 19, &b.In: 5, &path.In: 13})
		keptItsPath()
		right := losing(map[string]string{
			"hosta.cesa.test": fmt.Sprintf("cesa.test: %d, the path: %d, cesb.test: %d", lost[&a.Out], lost[&path.Out], lost[&b.In]),
			"hostb.cesb.test": fmt.Sprintf("cesb.test: 0, the path: %d, cesa.test: 0", lost[&path.In]),
		})
		for _, gateway := range []string{"gwa", "gwb"} {
			if c := s.await(gateway, right); c.Quality.LostIn != "cesb.test" || c.State != admin.Talking || c.OneWay {
				t.Errorf("%s has %+v, %+v", gateway, c, c.Quality)
			}
		}

		bedtest.Contains(t, s.ces("gwa"), "sip:alice@sip.cesa.test", "sip:bob@sip.cesb.test", "talking", "most loss: cesb.test", "loss before this point", "loss after this point")
		detail := s.ces("gwb", "1")
		t.Logf("%s\n%s", s.ces("gwa"), detail)
		for _, row := range []string{
			`hosta.cesa.test > hostb.cesb.test: PCMU`, fmt.Sprintf(`the path +%d `, lost[&path.Out]), `sip.cesa.test +sip.cesb.test +INVITE`, `sip.cesb.test +sip.cesa.test +200 `,
		} {
			if !regexp.MustCompile(row).MatchString(detail) {
				t.Errorf("no %q in:\n%s", row, detail)
			}
		}

		s.hangUp()
		for _, gateway := range []string{"gwa", "gwb"} {
			bedtest.Until(t, func() error {
				if !strings.Contains(s.metrics(gateway), `ces_calls_total{category="answered"} 1`) {
					return errors.New("the call has not been counted")
				}
				return nil
			})
			s.await(gateway, right)
			bedtest.Contains(t, s.metrics(gateway), fmt.Sprintf("ces_call_lost_packets_total{segment=\"path\"} %d\n", lost[&path.Out]+lost[&path.In]))
		}
	})
}

func TestLossAtOneGateway(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		caller, callee seat
		senders        [2]string
		places         [2]string
	}{
		"local":  {siteA, seat{"twin", "sipa"}, [2]string{"hosta.cesa.test", "twin.cesa.test"}, [2]string{"office", "lab"}},
		"public": {seat{"hosta", "sippub"}, seat{"hostd", "sippub"}, [2]string{"hosta.cesa.test", "198.51.100.100"}, [2]string{"cesa.test", "the Internet"}},
	} {
		t.Run(name, func(t *testing.T) {
			bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
				s := newScene(t, setting{fast: fast, caller: c.caller, callee: c.callee})
				s.await("gwa", flowing(2, 25))
				near, far := s.Line(c.caller.host, "eth0"), s.Line(c.callee.host, "eth0")
				lost := s.lose(map[*testbed.Lane]int{&near.Out: 11, &far.In: 7, &far.Out: 17})
				s.await("gwa", losing(map[string]string{
					c.senders[0]: fmt.Sprintf("%s: %d, %s: %d", c.places[0], lost[&near.Out], c.places[1], lost[&far.In]),
					c.senders[1]: fmt.Sprintf("%s: %d, %s: 0", c.places[1], lost[&far.Out], c.places[0]),
				}))
			})
		})
	}
}

func TestDelayAndJitter(t *testing.T) {
	const ms = time.Millisecond
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		s := newScene(t, setting{fast: fast, caller: siteA, callee: siteB, prepare: func(bed *testbed.Bed) {
			bed.Line("hosta", "eth0").Set(testbed.Fault{Delay: 20 * ms})
			bed.Line("hostb", "eth0").Set(testbed.Fault{Delay: 60 * ms})
			bed.Line("gwa", "wan0").In.Set(testbed.Fault{Delay: 120 * ms})
			bed.Line("gwa", "wan0").Out.Set(testbed.Fault{Delay: 60 * ms, Jitter: 80 * ms})
		}})
		// A busy machine adds to any of these. The ranges do not overlap.
		trips := map[string][2]float64{"cesa.test": {38, 90}, "cesb.test": {118, 170}, "the path": {175, 300}}
		for _, gateway := range []string{"gwa", "gwb"} {
			s.await(gateway, func(c admin.Call) (err error) {
				for _, stream := range c.Streams {
					for _, g := range stream.Segments {
						if want := trips[g.Where]; g.RTTMs == nil || *g.RTTMs < want[0] || *g.RTTMs > want[1] || g.JitterMs == nil {
							return fmt.Errorf("want a round trip of %v ms in %s, and its jitter", want, g.Where)
						}
					}
					// Two delays of up to 80 ms differ by 27 on average, or less as packets keep their order.
					before, after := *stream.Segments[0].JitterMs, *stream.Segments[1].JitterMs
					if shaken := stream.From == voice.Caller; shaken != (after > before+7) || after > before+27 {
						return fmt.Errorf("from the %v, %v ms of jitter before the path and %v after", stream.From, before, after)
					}
				}
				return flowing(2, 1)(c)
			})
		}
		t.Log(s.ces("gwa", "1"))
	})
}

func TestOneWayAudioThroughARelay(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "rtpengine")
	s := newScene(t, setting{fast: true, relay: true, caller: seat{"twin", "sipa"}, callee: seat{"hostd", "sipa"}, prepare: func(bed *testbed.Bed) {
		bed.Line("hostd", "eth0").Out.Set(testbed.Fault{Loss: 1, Only: testbed.IsAudio})
	}})
	oneWay := func(want bool, state admin.CallState) func(admin.Call) error {
		return func(c admin.Call) error {
			if c.OneWay != want || want && c.Silent != voice.Callee || c.State != state {
				return fmt.Errorf("want it %s, with one way %v", state, want)
			}
			return nil
		}
	}
	s.await("gwa", oneWay(true, admin.Talking))
	bedtest.Contains(t, s.ces("gwa"), "one-way audio: none from the callee")
	bedtest.Contains(t, s.metrics("gwa"), "ces_calls_one_way 1\n")

	s.Line("hostd", "eth0").Out.Set(testbed.Fault{})
	s.await("gwa", flowing(4, 25)) // to the relay and from it, each way
	s.await("gwa", oneWay(false, admin.Talking))
	check(t, s.caller.Command("/hold"))
	s.await("gwa", oneWay(false, admin.OnHold))
}

func TestTheLogThroughARestart(t *testing.T) {
	t.Parallel()
	const rotatesAt = 256 << 20
	var gw *testbed.Gateway
	s := newScene(t, setting{fast: true, caller: siteA, callee: siteB, prepare: func(bed *testbed.Bed) {
		gw = bed.Gateway("gwa")
		gw.Config.Log.Calls = gw.Path("calls.json")
		check(t, bedtest.Reload(t, gw))
		check(t, os.Truncate(gw.Config.Log.Calls, rotatesAt-1))
	}})
	s.await("gwa", flowing(2, 25))
	check(t, bedtest.Reload(t, gw))
	s.await("gwa", flowing(2, 50))
	check(t, gw.Restart(t.Context()))
	s.await("gwa", flowing(2, 100))
	path := s.Line("gwa", "wan0")
	lost := s.lose(map[*testbed.Lane]int{&path.Out: 10})
	onThePath := func(c admin.Call) error {
		for _, stream := range c.Streams {
			if g := stream.Segments[1]; stream.Sender == "hosta.cesa.test" && g.Part == admin.Path && g.Lost != nil && *g.Lost == int64(lost[&path.Out]) {
				return nil
			}
		}
		return fmt.Errorf("want %d lost on the path", lost[&path.Out])
	}
	s.await("gwa", onThePath)
	s.hangUp()

	var records [2]struct {
		Msg  string
		Call admin.Call
	}
	bedtest.Until(t, func() error {
		lines := strings.Split(strings.TrimSpace(string(bedtest.Must(os.ReadFile(gw.Config.Log.Calls))(t))), "\n")
		if len(lines) != len(records) {
			return fmt.Errorf("the log has %d lines", len(lines))
		}
		return errors.Join(json.Unmarshal([]byte(lines[0]), &records[0]), json.Unmarshal([]byte(lines[1]), &records[1]))
	})
	before, after := records[0].Call, records[1].Call
	check(t, onThePath(after))
	check(t, flowing(2, 50)(before))
	if records[0].Msg != "call interrupted" || before.Caller.URI != s.caller.URI || records[1].Msg != "call ended" || !after.Resumed || after.ID != before.ID || after.EndReason != "BYE" {
		t.Errorf("the log has %+v", records)
	}
	if old := bedtest.Must(os.Stat(gw.Config.Log.Calls + ".1"))(t); old.Size() != rotatesAt-1 {
		t.Errorf("the log before has %d bytes", old.Size())
	}
	if _, err := gw.CES(t.Context(), "calls", "7"); err == nil || !strings.Contains(err.Error(), `has the number or Call-ID "7"`) {
		t.Errorf("asking for a call that never was: %v", err)
	}
}
