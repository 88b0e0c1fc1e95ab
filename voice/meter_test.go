package voice

import (
	"cmp"
	"encoding/json"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"customeredge/voice/internal/capturetest"
)

const (
	milli   = time.Millisecond
	ptime   = 20 * milli
	pcmSize = rtpHeader + 160
)

// A talker sends to a meter with no delay.
type talker struct {
	*Meter
	next Header
	rate time.Duration // of its clock
}

func newTalker(formats map[uint8]Format) *talker {
	return &talker{
		Meter: NewMeter(netip.AddrPort{}, netip.AddrPort{}, 1, func(pt uint8) Format { return formats[pt] }),
		next:  Header{Time: capturetest.Epoch, Sequence: 65500, Timestamp: 1<<32 - 5000, Size: pcmSize},
		rate:  8000,
	}
}

func (k *talker) pause(d time.Duration) {
	k.next.Time = k.next.Time.Add(d)
	k.next.Timestamp += uint32(d * k.rate / time.Second)
}

func (k *talker) lose(n int) {
	k.next.Sequence += uint16(n)
	k.pause(time.Duration(n) * ptime)
}

func (k *talker) send(n int) {
	for range n {
		k.Add(k.next)
		k.next.Marker = false
		k.lose(1)
	}
}

// press sends the packets of a telephone event, which share a timestamp.
func (k *talker) press(payloadType uint8) {
	h := k.next
	h.PayloadType, h.Size = payloadType, rtpHeader+4
	for range 8 {
		h.Time, h.Sequence = k.next.Time, k.next.Sequence
		k.Add(h)
		k.lose(1)
	}
}

func asJSON(v any) string {
	b, err := json.Marshal(v)
	if err != nil {
		return err.Error()
	}
	return string(b)
}

func isNear(got *float64, want, within float64) bool {
	return got != nil && math.Abs(*got-want) <= within
}

type numberedHeader struct {
	Header
	n int
}

// roughNetwork returns what arrives of a stream, in the order of arrival.
func roughNetwork(r *rand.Rand) (arrived []numberedHeader) {
	sequence, timestamp := uint16(r.Uint32()), r.Uint32()
	loss, repeat, spread := r.Float64()/5, r.Float64()/10, 1+r.IntN(300)
	for n, end := 0, 10+r.IntN(5000); n < end; n++ {
		if r.Float64() < loss {
			n += r.IntN(1 + r.IntN(20))
			continue
		}
		for again := true; again; again = r.Float64() < repeat {
			at := capturetest.Epoch.Add(time.Duration(n)*ptime + time.Duration(r.IntN(spread*1000))*time.Microsecond)
			h := Header{Time: at, Sequence: sequence + uint16(n), Timestamp: timestamp + uint32(160*n), Size: pcmSize}
			arrived = append(arrived, numberedHeader{h, n})
		}
	}
	slices.SortStableFunc(arrived, func(a, b numberedHeader) int { return a.Time.Compare(b.Time) })
	return arrived
}

// naiveFigures knows each packet's true number, and remembers them all.
func naiveFigures(arrived []numberedHeader) (f Figures, meanJitter, maxJitter float64) {
	seen := map[int]bool{}
	low, high := arrived[0].n, arrived[0].n
	var jitter, lastTransit float64
	for i, p := range arrived {
		f.Packets++
		if seen[p.n] {
			f.Duplicates++
			continue
		}
		if p.n < high {
			f.Reordered++
		}
		seen[p.n], low, high = true, min(low, p.n), max(high, p.n)
		transit := p.Time.Sub(capturetest.Epoch).Seconds()*1000 - float64(20*p.n)
		if i > 0 {
			jitter += (math.Abs(transit-lastTransit) - jitter) / 16
			meanJitter, maxJitter = meanJitter+jitter, max(maxJitter, jitter)
		}
		lastTransit = transit
	}
	var run int64
	for n := low; n <= high; n++ {
		if f.Expected++; seen[n] {
			run = 0
			continue
		}
		if run++; run == 1 {
			f.Bursts++
		}
		f.Lost, f.LongestBurst = f.Lost+1, max(f.LongestBurst, run)
	}
	return f, meanJitter / float64(len(seen)-1), maxJitter
}

func countsOf(f Figures) Figures {
	return Figures{
		Packets: f.Packets, Expected: f.Expected, Lost: f.Lost, Bursts: f.Bursts,
		LongestBurst: f.LongestBurst, Duplicates: f.Duplicates, Reordered: f.Reordered,
	}
}

func sumOfWindows(s Stream) (sum Figures) {
	for _, w := range s.Windows {
		sum = Figures{
			Packets: sum.Packets + w.Packets, Expected: sum.Expected + w.Expected, Lost: sum.Lost + w.Lost, Bursts: sum.Bursts + w.Bursts,
			LongestBurst: max(sum.LongestBurst, w.LongestBurst), Duplicates: sum.Duplicates + w.Duplicates, Reordered: sum.Reordered + w.Reordered,
		}
	}
	return sum
}

func TestMeterAgreesWithANaiveModel(t *testing.T) {
	for seed := range uint64(300) {
		arrived := roughNetwork(rand.New(rand.NewPCG(seed, 0)))
		m := newTalker(nil)
		for i, p := range arrived {
			if m.Add(p.Header); i != len(arrived)/2 && i != len(arrived)-1 {
				continue
			}
			got := m.Stream()
			want, mean, most := naiveFigures(arrived[:i+1])
			if countsOf(got.Figures) != want || sumOfWindows(got) != want || !isNear(got.JitterMs, mean, 0.001) || !isNear(got.MaxJitterMs, most, 0.001) {
				t.Fatalf("seed %d, packet %d: got %s\nwant %s, jitter %.3f, at most %.3f", seed, i, asJSON(got), asJSON(want), mean, most)
			}
		}
	}
}

func TestMeterScenarios(t *testing.T) {
	formats := map[uint8]Format{101: {Name: "telephone-event", ClockRate: 8000}, 111: {Name: "opus", ClockRate: 48000}}
	for name, c := range map[string]struct {
		middle func(*talker) // between two runs of 200 packets
		ok     func(Stream) bool
	}{
		"clean": {
			func(*talker) {},
			func(s Stream) bool {
				return s.Lost == 0 && s.Kbps == 68.8 && s.MaxGapMs == 20 && *s.MOS == 4.41 && s.Codec == "PCMU" && s.RTTMs == nil && s.RTCP == nil
			},
		},
		"restart far away": {
			func(k *talker) { k.next.Sequence += 20000; k.next.Timestamp += 12345 },
			func(s Stream) bool { return s.Restarts == 1 && s.Lost == 0 && s.Expected == 400 },
		},
		"restart among the numbers just used": {
			func(k *talker) { k.next.Sequence -= 50 },
			func(s Stream) bool { return s.Restarts == 1 && s.Lost == 0 && s.Duplicates == 0 && s.Expected == 400 },
		},
		"one stray": {
			func(k *talker) { k.Add(Header{Time: k.next.Time, Sequence: 30000, Size: pcmSize}) },
			func(s Stream) bool { return s.Restarts == 0 && s.Lost == 0 && s.Packets == 401 && s.Expected == 400 },
		},
		"outage of 100 s": {
			func(k *talker) { k.lose(5000) },
			func(s Stream) bool {
				return s.Restarts == 0 && s.Lost == 5000 && s.Bursts == 1 && s.Silences == 0 && *s.MOS < 1.1
			},
		},
		"timestamps jump": {
			func(k *talker) { k.next.Timestamp += 1 << 30 },
			func(s Stream) bool { return s.Restarts == 0 && s.Silences == 0 && s.Late == 0 },
		},
		"silence": {
			func(k *talker) { k.pause(3 * time.Second); k.next.Marker = true },
			func(s Stream) bool { return s.Lost == 0 && s.Silences == 1 && s.SilenceMs == 3000 && *s.MOS == 4.41 },
		},
		"comfort noise": {
			func(k *talker) {
				k.next.PayloadType = 13
				k.send(5)
				k.pause(time.Second)
				k.next.PayloadType = 0
			},
			func(s Stream) bool {
				return s.Lost == 0 && s.ComfortNoise == 5 && s.Silences == 1 && s.SilenceMs == 1100
			},
		},
		"key presses, announced or not": {
			func(k *talker) { k.press(101); k.send(10); k.press(101); k.press(96) },
			func(s Stream) bool { return s.Lost == 0 && s.Events == 3 && s.Silences == 0 && len(s.Codecs) == 3 },
		},
		"codec change": {
			func(k *talker) { k.next.PayloadType, k.rate = 111, 48000; k.send(700) },
			func(s Stream) bool {
				return s.Codec == "opus" && s.Silences == 0 && slices.Equal(s.Codecs, []CodecUse{{0, "PCMU", 8000, 200}, {111, "opus", 48000, 900}})
			},
		},
		"unknown clock": {
			func(k *talker) { k.next.PayloadType, k.rate = 120, 16000; k.send(100) },
			func(s Stream) bool { return s.Codecs[1] == CodecUse{120, "PT 120", 16000, 300} && s.MOS != nil },
		},
		"unusual clock": {
			func(k *talker) { k.next.PayloadType, k.rate = 120, 1000; k.send(100) },
			func(s Stream) bool { return s.Codecs[1].ClockRate == 0 && s.MOS == nil },
		},
		"video": {
			func(k *talker) { k.next.PayloadType, k.rate = 34, videoClock; k.send(100) },
			func(s Stream) bool { return s.Codec == "H263" && s.MOS == nil },
		},
		"skipped": {
			func(k *talker) { k.Skip(4000); k.lose(4002) },
			func(s Stream) bool { return s.Lost == 2 && s.Packets == 4400 && s.MaxGapMs == 20 },
		},
	} {
		k := newTalker(formats)
		k.send(200)
		c.middle(k)
		k.send(200)
		if s := k.Stream(); !c.ok(s) || *s.MaxJitterMs != 0 {
			t.Errorf("%s: %s", name, asJSON(s))
		}
	}
}

func TestWindows(t *testing.T) {
	k := newTalker(nil)
	k.send(745)
	overtaken := k.next
	k.lose(1)
	k.send(10)
	overtaken.Time = k.next.Time
	k.Add(overtaken) // in the next window, and 220 ms late
	k.send(44)
	k.lose(75)
	k.send(625)
	k.pause(30 * time.Second)
	k.next.PayloadType, k.next.Size = 18, rtpHeader+20
	k.send(100)

	type row struct {
		second                int
		codec                 string
		lost, reordered, late int64
		kbps                  float64
	}
	var got []row
	s := k.Stream()
	for _, w := range s.Windows {
		got = append(got, row{int(w.Start.Sub(s.Start).Seconds()), w.Codec, w.Lost, w.Reordered, w.Late, w.Kbps})
	}
	if want := []row{{0, "PCMU", 0, 0, 0, 68.71}, {15, "PCMU", 75, 1, 1, 62.01}, {60, "G729", 0, 0, 0, 12.8}}; !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
	if w := s.Windows; w[1].LossPercent != 10 || *w[0].MOS != 4.41 || *w[1].MOS > 3.2 || *w[2].MOS != 4.1 {
		t.Error(asJSON(w))
	}
}

func TestALongStreamKeepsADayOfWindows(t *testing.T) {
	k := newTalker(nil)
	for range maxWindows + 10 {
		k.send(1)
		k.lose(1)
		k.send(1)
		k.pause(windowLength - 3*ptime)
	}
	s := k.Stream()
	if len(s.Windows) != maxWindows || s.WindowsOmitted != 10 || s.Lost != int64(maxWindows+10) || len(k.sequence.gaps) > maxMisorder {
		t.Errorf("%d windows, %d omitted, %d lost, %d gaps", len(s.Windows), s.WindowsOmitted, s.Lost, len(k.sequence.gaps))
	}
}

func TestAddDoesNotAllocate(t *testing.T) {
	// Other goroutines' allocations count too, so one run is not enough. Each run has a meter of its
	// own, since a new window does allocate.
	const runs = 100
	var talkers []*talker
	for range 1 + runs {
		k := newTalker(nil)
		k.send(300)
		talkers = append(talkers, k)
	}
	if n := testing.AllocsPerRun(runs, func() { talkers[0].send(300); talkers = talkers[1:] }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestEstimateMOS(t *testing.T) {
	for _, c := range []struct {
		codec       string
		loss, burst float64
		delay       time.Duration
		want        float64
	}{
		{"PCMU", 0, 0, 100 * milli, 4.41},
		{"g729", 0, 0, 0, 4.10},           // R = 82.2
		{"PCMA", 0.05, 1, 0, 3.92},        // R = 93.2 - 95*5/30.1
		{"PCMA", 0.05, 4, 0, 3.86},        // R = 93.2 - 95*5/27.6
		{"PCMU", 0, 0, 400 * milli, 3.56}, // Idd = 24.07
		{"GSM", 1, 50, time.Second, 1},
	} {
		if got := estimateMOS(c.codec, c.loss, c.burst, c.delay); !isNear(&got, c.want, 0.005) {
			t.Errorf("%+v: got %.3f", c, got)
		}
	}
}

func FuzzMeter(f *testing.F) {
	f.Add([]byte{0, 0, 1, 0, 0, 1, 20, 0, 0, 3, 0, 0, 3, 20, 101, 0, 2, 0, 0, 2, 200, 0, 90, 0, 9, 0, 0, 20, 0, 90, 1, 9, 0, 1, 20})
	f.Fuzz(func(t *testing.T, script []byte) {
		k := newTalker(map[uint8]Format{97: {Name: "odd", ClockRate: 1}, 98: {Name: "odder", ClockRate: math.MaxInt32}})
		for b := range slices.Chunk(script[:len(script)/7*7], 7) {
			k.pause(time.Duration(int8(b[6])) * time.Duration(b[6]) * milli)
			k.Add(Header{
				Time: k.next.Time, PayloadType: b[0] & 0x7f, Marker: b[0] > 0x7f, Sequence: uint16(b[1])<<8 | uint16(b[2]),
				Timestamp: uint32(b[3])<<24 | uint32(b[4])<<16 | uint32(b[5])*160, Size: rtpHeader + int(cmp.Or(b[4], 4)),
			})
		}
		s := k.Stream()
		_, err := json.Marshal(s)
		if err != nil || s.Packets != int64(len(script)/7) || sumOfWindows(s) != countsOf(s.Figures) ||
			s.Lost < 0 || s.Expected-s.Lost > s.Packets-s.Duplicates || s.MOS != nil && (*s.MOS < 1 || *s.MOS > 4.5) {
			t.Error(asJSON(s))
		}
	})
}

// A link that stalls delivers its queue at once. Only the end of that can be played.
func TestPacketsHeldUpByAStallAreLate(t *testing.T) {
	for _, held := range []int{10, 50, 150} {
		k := newTalker(nil)
		k.send(100)
		resumed := k.next.Time.Add(time.Duration(held) * ptime)
		for range held {
			h := k.next
			h.Time = resumed
			k.Add(h)
			k.lose(1)
		}
		k.send(100)
		if late, want := k.Stream().Late, int64(held)-int64(bufferDepth/ptime); late > want || late < want-1 {
			t.Errorf("of %d held up, %d are late, want %d", held, late, want)
		}
	}
}

func TestLateness(t *testing.T) {
	for name, c := range map[string]struct {
		act  func(*talker)
		late int64
	}{
		"a pause in which the timestamps stood still": {func(k *talker) { k.next.Time = k.next.Time.Add(5 * time.Second) }, 0},
		"a packet overtaken by seconds": {func(k *talker) {
			h := k.next
			k.lose(1)
			k.send(150)
			h.Time = k.next.Time
			k.Add(h)
		}, 1},
		"a marker on every packet": {func(k *talker) {
			for _, delay := range []time.Duration{0, 0, 100 * milli} {
				h := k.next
				h.Marker, h.Time = true, h.Time.Add(delay)
				k.Add(h)
				k.lose(1)
			}
		}, 1},
	} {
		k := newTalker(nil)
		k.send(100)
		c.act(k)
		if k.send(100); k.Stream().Late != c.late {
			t.Errorf("%s: %d are late, want %d", name, k.Stream().Late, c.late)
		}
	}
}

// After two seconds, a delay of 180 ms makes a clock of 48 kHz look like 44.1.
func TestADelayDoesNotMisleadTheInferredClock(t *testing.T) {
	for _, rate := range []time.Duration{44100, 48000} {
		k := newTalker(nil)
		k.rate, k.next.PayloadType = rate, 111
		k.send(50)
		k.next.Time = k.next.Time.Add(180 * milli)
		if k.send(700); k.Stream().Codecs[0].ClockRate != int(rate) {
			t.Errorf("%d Hz: %+v", rate, k.Stream().Codecs)
		}
	}
}
