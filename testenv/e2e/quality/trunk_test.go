package quality

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

const firstPort, serverPort = 10000, 4000

// A trunk is one host that makes calls, from plain sockets, to a server that takes
// their media on one port.
type trunk struct {
	scene
	phones, server       *testbed.Host
	caller, callee, sink *net.UDPConn
	media                netip.AddrPort
}

func newTrunk(t *testing.T, fast bool) *trunk {
	topo := testbed.Standard().Keep("dns", "gwa", "hosta", "hostd")
	for _, c := range topo.Configs() {
		c.FastPath = fast
	}
	k := &trunk{scene: scene{Bed: bedtest.Start(t, topo), t: t}}
	k.phones, k.server = k.Host("hosta"), k.Host("hostd")
	k.caller, k.callee, k.sink = k.listen(k.phones, testbed.SIPPort), k.listen(k.server, testbed.SIPPort), k.listen(k.server, serverPort)
	k.media = netip.AddrPortFrom(k.server.Addr(), serverPort)
	return k
}

func (k *trunk) listen(h *testbed.Host, port int) *net.UDPConn {
	conn := bedtest.Must(h.ListenUDP(fmt.Sprint(":", port)))(k.t)
	k.t.Cleanup(func() { conn.Close() })
	return conn
}

// pass returns the source of the next datagram to arrive.
func (k *trunk) pass(from, to *net.UDPConn, dst netip.AddrPort, data []byte) netip.AddrPort {
	bedtest.Must(from.WriteToUDPAddrPort(data, dst))(k.t)
	check(k.t, to.SetReadDeadline(time.Now().Add(testbed.Patience)))
	_, src, err := to.ReadFromUDPAddrPort(make([]byte, 2048))
	check(k.t, err)
	return src
}

// dial returns the socket of the nth call's stream, which has sent its first packet.
func (k *trunk) dial(n int) *net.UDPConn {
	message := func(start, toTag string, h *testbed.Host, port int) []byte {
		sdp := fmt.Sprintf("v=0\r\nc=IN IP4 %v\r\nm=audio %d RTP/AVP 0\r\n", h.Addr(), port)
		return fmt.Appendf(nil, "%s\r\nVia: SIP/2.0/UDP %v;branch=z9hG4bK%d\r\nFrom: <sip:a@a.test>;tag=a\r\nTo: <sip:d@d.test>%s\r\nCall-ID: %[3]d\r\n"+
			"CSeq: 1 INVITE\r\nContent-Type: application/sdp\r\nContent-Length: %[5]d\r\n\r\n%s", start, k.phones.Addr(), n, toTag, len(sdp), sdp)
	}
	src := k.pass(k.caller, k.callee, netip.AddrPortFrom(k.server.Addr(), testbed.SIPPort), message("INVITE sip:d@d.test SIP/2.0", "", k.phones, firstPort+2*n))
	k.pass(k.callee, k.caller, src, message("SIP/2.0 200 OK", ";tag=d", k.server, serverPort))
	source := k.listen(k.phones, firstPort+2*n)
	k.pass(source, k.sink, k.media, rtp(0))
	return source
}

func rtp(seq int) []byte {
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16([]byte{0x80, 0}, uint16(seq)), uint32(160*seq)), make([]byte, 164)...)
}

// The tunnel hands over a burst as one UDP aggregate, as this sender does.
func TestEachPacketOfAnAggregateIsMetered(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		const joined, skipped = 50, 7
		k := newTrunk(t, fast)
		source := k.dial(0)
		check(t, bedtest.Must(source.SyscallConn())(t).Control(func(fd uintptr) {
			check(t, unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, len(rtp(0))))
		}))
		var aggregate []byte
		for seq := 1; seq <= joined+1; seq++ {
			if seq != skipped {
				aggregate = append(aggregate, rtp(seq)...)
			}
		}
		captured := bedtest.Must(k.Host("gwa").Capture("lan0"))(t)
		k.pass(source, k.sink, k.media, aggregate)
		bedtest.Must(captured.Wait(t.Context(), func(p testbed.Packet) bool { return len(p.Data()) > len(aggregate) }))(t)
		k.await("gwa", func(c admin.Call) error {
			if len(c.Streams) != 1 || c.Streams[0].Packets != 1+joined || c.Streams[0].Lost != 1 || c.Streams[0].Bytes != int64(len(rtp(0))+len(aggregate)) {
				return fmt.Errorf("want %d packets, and one lost", 1+joined)
			}
			return nil
		})
		if n := bedtest.Must(k.Gateway("gwa").Status(t.Context()))(t).EnginePackets; fast != (n < joined) {
			t.Errorf("the engine forwarded %d packets", n)
		}
	})
}

// Each call skips its own number of packets, so a stream in the wrong call would show.
func TestAThousandCalls(t *testing.T) {
	t.Parallel()
	const calls, packets = 1000, 200
	k, sources := newTrunk(t, true), make([]*net.UDPConn, calls)
	for n := range sources {
		sources[n] = k.dial(n)
	}
	skipped := func(call int) int { return call % 50 }
	for seq := 1; seq < packets; seq++ {
		for n, source := range sources {
			if seq > skipped(n) {
				bedtest.Must(source.WriteToUDPAddrPort(rtp(seq), k.media))(t)
			}
		}
	}

	gw, next := k.Gateway("gwa"), packets
	bedtest.Until(t, func() error {
		// If the ring overflowed, it takes another packet to say so.
		for _, source := range sources {
			bedtest.Must(source.WriteToUDPAddrPort(rtp(next), k.media))(t)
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
