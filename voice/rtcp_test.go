package voice

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/pion/rtcp"

	"customeredge/voice/internal/capturetest"
)

// exchangeOfReports is the RTCP of SSRC 1, which is 10 ms from the point of
// capture and back, and of SSRC 2, which is 500 ms. Their ports are unrelated
// to those of the RTP.
func exchangeOfReports(t testing.TB, at time.Duration) []datagram {
	const held = 1 << 16 // a second
	near, far := onPort(nearEnd, 31000), onPort(farEnd, 777)
	compound := func(packets ...rtcp.Packet) []byte {
		b, err := rtcp.Marshal(packets)
		if err != nil {
			t.Fatal(err)
		}
		return b
	}
	return []datagram{
		{At: at, From: near, To: far, Payload: compound(
			&rtcp.SenderReport{SSRC: 1, NTPTime: 0xaaaa << 16, PacketCount: 7, OctetCount: 1120},
			rtcp.NewCNAMESourceDescription(1, "near@a.test"))},
		{At: at + 1500*milli, From: far, To: near, Payload: compound(
			&rtcp.SenderReport{SSRC: 2, NTPTime: 0xbbbb << 16, Reports: []rtcp.ReceptionReport{
				{SSRC: 1, TotalLost: 1<<24 - 2, Jitter: 24, LastSenderReport: 0xaaaa, Delay: held},
			}},
			&rtcp.PictureLossIndication{}, rtcp.NewCNAMESourceDescription(2, "far@b.test"))},
		{At: at + 2510*milli, From: near, To: far, Payload: compound(
			&rtcp.ReceiverReport{SSRC: 1, Reports: []rtcp.ReceptionReport{{SSRC: 2, TotalLost: 5, LastSenderReport: 0xbbbb, Delay: held}}},
			&rtcp.Goodbye{Sources: []uint32{1}})},
	}
}

func TestRTCPIsTiedToItsStream(t *testing.T) {
	const start = 100 * milli // after the first report
	a := analyzeDatagrams(t,
		exchangeOfReports(t, 0),
		capturetest.Voice(start, nearEnd, farEnd, 1, 1000),
		capturetest.Voice(start, farEnd, nearEnd, 2, 1000),
		capturetest.Voice(start, nearEnd, onPort(nearEnd, 9), 1, 10), // the same SSRC, to another host
	)
	if len(a.streams) != 3 || a.reporters != nil || a.RTCP != 3 || a.streams[2].RTCP != nil {
		t.Fatalf("%s\n%s", asJSON(a.streams), asJSON(a.reporters))
	}
	for i, want := range []RTCP{
		{
			Name: "near@a.test", Reports: 2, Bye: true, SenderPackets: new(int64(7)), SenderBytes: new(int64(1120)),
			ReceiverLost: new(int64(-2)), ReceiverJitterMs: new(3.0), SenderRTTMs: new(10.0), ReceiverRTTMs: new(500.0),
		},
		{
			Name: "far@b.test", Reports: 1, SenderPackets: new(int64(0)), SenderBytes: new(int64(0)),
			ReceiverLost: new(int64(5)), ReceiverJitterMs: new(0.0), SenderRTTMs: new(500.0), ReceiverRTTMs: new(10.0),
		},
	} {
		s := a.streams[i]
		if asJSON(s.RTCP) != asJSON(want) {
			t.Errorf("got %s\nwant %s", asJSON(s.RTCP), asJSON(want))
		}
		// The second window has no RTCP, and is rated with the same delay.
		if w := s.Windows; !isNear(s.RTTMs, 510, 0) || !isNear(w[0].RTTMs, 510, 0) || w[1].RTTMs != nil || *s.MOS > 3.9 || *w[1].MOS != *s.MOS {
			t.Error(asJSON(s))
		}
	}
}

func TestRTCPWithoutRTP(t *testing.T) {
	a := analyzeDatagrams(t, exchangeOfReports(t, 0))
	if r := a.reporters; a.streams != nil || len(r) != 2 || r[0].Name != "near@a.test" || *r[0].SenderPackets != 7 || r[1].SSRC != 2 {
		t.Errorf("%s\n%s", asJSON(a.streams), asJSON(r))
	}
}

func TestEncryptedRTCPIsCountedAndNotRead(t *testing.T) {
	secure := rewritten(exchangeOfReports(t, time.Second), func(_ int, d *datagram) {
		d.Payload = slices.Concat(d.Payload[:8], bytes.Repeat([]byte{0x9c}, len(d.Payload)-8+14))
	})
	a := analyzeDatagrams(t, secure, capturetest.Voice(0, nearEnd, farEnd, 1, 200))
	if a.RTCP != 2 || a.streams[0].RTCP != nil || a.reporters != nil {
		t.Errorf("%d RTCP packets, %s, %s", a.RTCP, asJSON(a.streams), asJSON(a.reporters))
	}
}

func FuzzReadRTCP(f *testing.F) {
	for _, d := range exchangeOfReports(f, 0) {
		f.Add(d.Payload)
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		k := newTalker(nil)
		k.send(1)
		err := ReadRTCP(k.next.Time, datagram, func(uint32) *Meter { return k.Meter })
		if s := k.Stream(); err != nil && s.RTCP != nil || s.RTTMs != nil && *s.RTTMs < 0 {
			t.Errorf("%v, %s", err, asJSON(s))
		}
	})
}
