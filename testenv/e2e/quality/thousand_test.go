package quality

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// One host makes all the calls, to a server that takes their media on one port.
// Each skips its own number of packets, so a stream in the wrong call would show.
func TestAThousandCalls(t *testing.T) {
	t.Parallel()
	const calls, packets, firstPort, serverPort = 1000, 200, 10000, 4000
	bed := bedtest.Start(t, testbed.Standard().Keep("dns", "gwa", "hosta", "hostd"))
	phones, server := bed.Host("hosta"), bed.Host("hostd")
	listen := func(h *testbed.Host, port int) *net.UDPConn {
		conn := bedtest.Must(h.ListenUDP(fmt.Sprint(":", port)))(t)
		t.Cleanup(func() { conn.Close() })
		return conn
	}
	buf := make([]byte, 2048)
	pass := func(from, to *net.UDPConn, dst netip.AddrPort, data []byte) netip.AddrPort {
		bedtest.Must(from.WriteToUDPAddrPort(data, dst))(t)
		check(t, to.SetReadDeadline(time.Now().Add(testbed.Patience)))
		_, src, err := to.ReadFromUDPAddrPort(buf)
		check(t, err)
		return src
	}
	message := func(start string, call int, toTag string, h *testbed.Host, port int) []byte {
		sdp := fmt.Sprintf("v=0\r\nc=IN IP4 %v\r\nm=audio %d RTP/AVP 0\r\n", h.Addr(), port)
		return fmt.Appendf(nil, "%s\r\nVia: SIP/2.0/UDP %v;branch=z9hG4bK%d\r\nFrom: <sip:a@a.test>;tag=a\r\nTo: <sip:d@d.test>%s\r\nCall-ID: %[3]d\r\n"+
			"CSeq: 1 INVITE\r\nContent-Type: application/sdp\r\nContent-Length: %[5]d\r\n\r\n%s", start, phones.Addr(), call, toTag, len(sdp), sdp)
	}
	rtp := func(seq int) []byte {
		return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16([]byte{0x80, 0}, uint16(seq)), uint32(160*seq)), make([]byte, 164)...)
	}

	caller, callee, sink := listen(phones, testbed.SIPPort), listen(server, testbed.SIPPort), listen(server, serverPort)
	media, sources := netip.AddrPortFrom(server.Addr(), serverPort), make([]*net.UDPConn, calls)
	for n := range sources {
		src := pass(caller, callee, netip.AddrPortFrom(server.Addr(), testbed.SIPPort), message("INVITE sip:d@d.test SIP/2.0", n, "", phones, firstPort+2*n))
		pass(callee, caller, src, message("SIP/2.0 200 OK", n, ";tag=d", server, serverPort))
		sources[n] = listen(phones, firstPort+2*n)
		pass(sources[n], sink, media, rtp(0))
	}
	skipped := func(call int) int { return call % 50 }
	for seq := 1; seq < packets; seq++ {
		for n, source := range sources {
			if seq > skipped(n) {
				bedtest.Must(source.WriteToUDPAddrPort(rtp(seq), media))(t)
			}
		}
	}

	gw, next := bed.Gateway("gwa"), packets
	bedtest.Until(t, func() error {
		// If the ring overflowed, it takes another packet to say so.
		for _, source := range sources {
			bedtest.Must(source.WriteToUDPAddrPort(rtp(next), media))(t)
		}
		next++
		right := 0
		for _, c := range bedtest.Must(gw.Calls(t.Context()))(t) {
			if n := int(c.Number) - 1; c.ID == fmt.Sprint(n) && len(c.Streams) == 1 && c.Streams[0].Expected >= packets && c.Streams[0].Lost == int64(skipped(n)) {
				right++
			}
		}
		if right != calls {
			return fmt.Errorf("%d calls have their own loss", right)
		}
		return nil
	})
	status := bedtest.Must(gw.Status(t.Context()))(t)
	if status.EnginePackets != 3*calls {
		t.Errorf("the engine forwarded %d packets, not just SIP and each stream's first", status.EnginePackets)
	}
}
