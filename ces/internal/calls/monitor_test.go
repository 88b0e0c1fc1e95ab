package calls

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pion/rtcp"

	"customeredge/ces/internal/algs"
	"customeredge/cetp"
	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A rig is a monitor with a ring in memory. The engine's tests try whole calls.
type rig struct {
	*Monitor
	tb     testing.TB
	now    time.Time
	ring   []packet.Summary
	counts map[string]uint64
}

func newRig(tb testing.TB) *rig {
	r := &rig{tb: tb, now: time.Unix(1e9, 0), counts: make(map[string]uint64)}
	r.Monitor = New(Options{
		Drain: func(take func(packet.Summary)) error {
			for _, s := range r.ring {
				take(s)
			}
			r.ring = r.ring[:0]
			return nil
		},
		Report: func([]cetp.StreamReport) map[string]time.Duration { return nil },
		Ended:  func(admin.Call) {},
		Count:  func(event string, n uint64) { r.counts[event] += n },
	})
	return r
}

// ends are those of a flow from a host of ours to a peer's.
func ends(port int) (e [2]algs.CallEnd) {
	for i, kind := range []nat.Kind{nat.Local, nat.Peer} {
		at := netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(i)}), uint16(port))
		e[i] = algs.CallEnd{Tuple: nat.Tuple{Src: at}, Target: nat.Target{Endpoint: nat.Endpoint{Kind: kind}}, Name: fmt.Sprint("host", i), Address: at}
	}
	return e
}

func (r *rig) start(number int) [2]algs.CallEnd {
	r.Open(r.now, uint64(number), fmt.Sprint("id", number), false)
	r.Flow(r.now, uint64(number), ends(number))
	return ends(number)
}

func (r *rig) rtp(from algs.CallEnd, ssrc, seq int) packet.Summary {
	be := binary.BigEndian
	head := be.AppendUint32(be.AppendUint32(be.AppendUint16([]byte{0x80, 0}, uint16(seq)), uint32(160*seq)), uint32(ssrc))
	return packet.Summary{At: r.now, From: from.Tuple, Size: 172, Head: head}
}

func (r *rig) poll() {
	if err := r.Poll(r.now); err != nil {
		r.tb.Fatal(err)
	}
}

func (r *rig) call(name string) admin.Call {
	r.poll()
	c, err := r.Call(name)
	if err != nil {
		r.tb.Fatal(err)
	}
	return c
}

func TestTheTwoPathsAreMergedInOrder(t *testing.T) {
	r := newRig(t)
	from := r.start(1)[0]
	for seq := range 100 {
		if r.now = r.now.Add(20 * time.Millisecond); seq%3 == 0 {
			r.Packet(r.rtp(from, 1, seq))
		} else {
			r.ring = append(r.ring, r.rtp(from, 1, seq))
		}
	}
	r.Close(r.now, 1)
	if s := r.call("1").Streams[0]; s.Packets != 100 || s.Reordered+s.Lost != 0 || *s.JitterMs != 0 {
		t.Errorf("got %+v", s.Figures)
	}
	if len(r.calls)+len(r.lanes) > 0 {
		t.Errorf("%d calls and %d lanes are left", len(r.calls), len(r.lanes))
	}
}

func TestLossAfterTheGatewayHasItsWindow(t *testing.T) {
	r := newRig(t)
	e, lost := r.start(1), 0
	for seq := range 2250 {
		if seq/750 == 1 && seq%10 == 0 {
			lost++
		}
		if r.Packet(r.rtp(e[0], 1, seq)); seq%250 == 249 {
			// Its last part takes it past what a summary holds.
			data, err := rtcp.Marshal([]rtcp.Packet{
				&rtcp.ReceiverReport{SSRC: 2, Reports: []rtcp.ReceptionReport{{SSRC: 1, TotalLost: uint32(lost), LastSequenceNumber: uint32(seq)}}},
				rtcp.NewCNAMESourceDescription(2, string(make([]byte, 250))),
			})
			if err != nil {
				t.Fatal(err)
			}
			r.Packet(packet.Summary{At: r.now, From: e[1].Tuple, Size: len(data), Head: packet.MediaHead(data)})
		}
		r.poll()
		r.now = r.now.Add(20 * time.Millisecond)
	}
	var got []float64
	for _, w := range r.call("1").Streams[0].Windows {
		got = append(got, w.OnwardPercent)
	}
	if !slices.Equal(got, []float64{0, 10, 0}) {
		t.Errorf("the windows have %v", got)
	}
}

func TestTheLastMessagesOfAFailedCallAreNoConversation(t *testing.T) {
	const rest = "\r\nVia: SIP/2.0/UDP a;branch=z9hG4bK1\r\nFrom: <sip:a@a>;tag=1\r\nTo: <sip:b@b>;tag=2\r\nCall-ID: 1\r\nCSeq: 1 "
	const sdp = "Content-Type: application/sdp\r\n\r\nv=0\r\nc=IN IP4 10.0.0.1\r\nm=audio 4000 RTP/AVP 0"
	for _, c := range []struct {
		start, method, more string
		resumed             bool
		want                admin.CallState
	}{
		{"SIP/2.0 408 Request Timeout", "INVITE", "", false, admin.Ended},
		{"SIP/2.0 488 Not Acceptable Here", "INVITE", sdp, false, admin.Ended},
		{"CANCEL sip:b@b SIP/2.0", "CANCEL", "", false, admin.Ended},
		{"ACK sip:b@b SIP/2.0", "ACK", "", false, admin.Talking},
		{"SIP/2.0 200 OK", "INVITE", "", false, admin.Talking},
		{"SIP/2.0 491 Request Pending", "UPDATE", "", false, admin.Talking},
		{"SIP/2.0 408 Request Timeout", "INVITE", "", true, admin.Talking},
	} {
		r, e := newRig(t), ends(5060)
		r.Open(r.now, 1, "1", c.resumed)
		r.Message(r.now, 1, e[0], e[1], []byte(c.start+rest+c.method+"\r\n"+c.more+"\r\n"), nil)
		r.Message(r.now, 1, e[1], e[0], []byte("ACK sip:b@b SIP/2.0"+rest+"ACK\r\n\r\n"), nil) // only the first counts
		if got := r.call("1").State; got != c.want {
			t.Errorf("%+v: the call is %s", c, got)
		}
	}
}

func TestLimits(t *testing.T) {
	r := newRig(t)
	from := r.start(1)[0]
	for n := range maxFlows {
		r.Flow(r.now, 1, ends(2+n))
	}
	for ssrc := range maxStreams + 1 {
		r.Packet(r.rtp(from, ssrc, 0))
	}
	if n := len(r.call("id1").Streams); n != maxStreams || r.counts["stream_limit"] != 1 || r.counts["flow_limit"] != 1 {
		t.Errorf("%d streams, and %v", n, r.counts)
	}
	r.Open(r.now, 99, "answered", true)
	r.Close(r.now, 99)
	for n := range maxRecent + 1 {
		r.Packet(r.rtp(r.start(100 + n)[0], 1, 0))
		r.Close(r.now, uint64(100+n))
	}
	r.call("answered")
	if _, err := r.Call("100"); err == nil || r.Search("ended", 1).Matches != maxRecent+1 {
		t.Errorf("the oldest call gave %v, among %d", err, r.Search("ended", 1).Matches)
	}
	for r.Measured(r.now, from.Tuple, cetp.StreamReport{}) {
	}
	if !r.Packet(r.rtp(from, 0, 1)) {
		t.Error("a peer's reports left no room for a packet")
	}
}

func TestTheEngineAndReadersRunBesidePoll(t *testing.T) {
	const calls, packets = 50, 200
	r := newRig(t)
	var others sync.WaitGroup
	others.Go(func() {
		for n := range calls {
			from := r.start(n + 1)[0]
			for seq := range packets {
				r.Packet(r.rtp(from, 1, seq))
			}
			r.Close(r.now, uint64(n+1))
		}
	})
	others.Go(func() {
		for r.Search("ended", calls).Matches < calls {
			r.States()
		}
	})
	for r.Search("ended", 0).Matches < calls {
		r.poll()
	}
	others.Wait()
	for _, c := range r.Search("", calls).Rows {
		if s := c.Streams[0]; s.Packets != packets || s.Lost != 0 {
			t.Errorf("call %d has %+v", c.Number, s.Figures)
		}
	}
}

// FuzzCall takes each piece of its input as SIP, as media and as a peer's report.
func FuzzCall(f *testing.F) {
	f.Add([]byte("INVITE sip:a SIP/2.0\r\nVia: SIP/2.0/UDP a\r\nFrom: <sip:a>;tag=1\r\nTo: <sip:b>\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\n\r\n"),
		[]byte("\x80\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x01"),
		[]byte("\x81\xc9\x00\x07\x00\x00\x00\x02\x00\x00\x00\x01\x00\x00\x00\x09\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, a, b, c []byte) {
		r := newRig(t)
		e := r.start(1)
		for i, data := range [][]byte{a, b, c, a, b, c} {
			r.now = r.now.Add(3 * time.Second)
			r.Message(r.now, 1, e[i%2], e[1-i%2], data, nil)
			if head := packet.MediaHead(data); head != nil {
				r.Packet(packet.Summary{At: r.now, From: e[i%2].Tuple, Size: len(data), Head: head})
			}
			if len(data) >= 12 {
				n := binary.BigEndian.Uint32
				r.Measured(r.now, e[1].Tuple, cetp.StreamReport{Outbound: i%2 == 0, SSRC: n(data[8:]), Highest: uint16(n(data)), Expected: n(data[4:]), Lost: n(data[4:]) / 2})
			}
			r.poll()
		}
		r.Close(r.now, 1)
		r.poll()
		for _, call := range r.Search("", 1).Rows {
			if _, err := json.Marshal(call); err != nil || call.Quality != nil && (call.Quality.LossPercent < 0 || call.Quality.LossPercent > 100) {
				t.Errorf("%+v: %v", call.Quality, err)
			}
		}
	})
}

// BenchmarkThousandCalls takes a minute of 1,000 calls between sites for each step.
func BenchmarkThousandCalls(b *testing.B) {
	const calls, packets = 1000, 3000
	var heap [2]runtime.MemStats
	for b.Loop() {
		runtime.GC()
		runtime.ReadMemStats(&heap[0])
		r := newRig(b)
		var batch []packet.Summary
		for n := range calls {
			for _, end := range r.start(n + 1) {
				batch = append(batch, r.rtp(end, n, 0))
			}
		}
		for seq := range packets {
			r.now = r.now.Add(20 * time.Millisecond)
			for i := range batch {
				batch[i].At = r.now
				binary.BigEndian.PutUint16(batch[i].Head[2:], uint16(seq))
				binary.BigEndian.PutUint32(batch[i].Head[4:], uint32(160*seq))
			}
			r.ring = batch
			r.poll()
		}
		r.ring = nil
		runtime.GC()
		runtime.ReadMemStats(&heap[1])
		runtime.KeepAlive(r)
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N)/(2*calls*packets), "ns/packet")
	b.ReportMetric(float64(heap[1].HeapAlloc-heap[0].HeapAlloc)/calls, "B/call")
}
