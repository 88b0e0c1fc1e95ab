package capture

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

var (
	epoch = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)

	from4, to4 = netip.MustParseAddrPort("192.0.2.1:4001"), netip.MustParseAddrPort("192.0.2.2:5003")
	from6, to6 = netip.MustParseAddrPort("[2001:db8::1]:4001"), netip.MustParseAddrPort("[2001:db8::2]:5003")
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func serialize(stack ...gopacket.SerializableLayer) []byte {
	buf := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true}, stack...); err != nil {
		panic(err)
	}
	return buf.Bytes()
}

func udp(payload []byte) []byte {
	return serialize(&layers.UDP{SrcPort: 4001, DstPort: 5003}, gopacket.Payload(payload))
}

func header4(proto layers.IPProtocol) *layers.IPv4 {
	return &layers.IPv4{Version: 4, TTL: 61, Protocol: proto, SrcIP: from4.Addr().AsSlice(), DstIP: to4.Addr().AsSlice()}
}

func ipv4(proto layers.IPProtocol, body []byte) []byte {
	return serialize(header4(proto), gopacket.Payload(body))
}

func ipv6(next layers.IPProtocol, body ...[]byte) []byte {
	h := &layers.IPv6{Version: 6, HopLimit: 61, NextHeader: next, SrcIP: from6.Addr().AsSlice(), DstIP: to6.Addr().AsSlice()}
	return serialize(h, gopacket.Payload(slices.Concat(body...)))
}

func ethernet(kind layers.EthernetType, rest ...gopacket.SerializableLayer) []byte {
	mac := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	return serialize(append([]gopacket.SerializableLayer{&layers.Ethernet{SrcMAC: mac, DstMAC: mac, EthernetType: kind}}, rest...)...)
}

// numbered returns a raw frame at each of those seconds.
func numbered(seconds ...int) (frames []Frame) {
	for i, s := range seconds {
		data := ipv4(layers.IPProtocolUDP, udp(bytes.Repeat([]byte{byte(s)}, 20+i%7)))
		frames = append(frames, Frame{
			File: "test", Number: int64(i + 1), Time: epoch.Add(time.Duration(s)*time.Second + 1234*time.Microsecond),
			Link: linkRaw, Data: data, Length: len(data) + i%2,
		})
	}
	return frames
}

func writeAll(t testing.TB, w interface {
	WritePacket(gopacket.CaptureInfo, []byte) error
}, frames []Frame) {
	for _, f := range frames {
		check(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: f.Time, CaptureLength: len(f.Data), Length: f.Length}, f.Data))
	}
}

func asPcap(t testing.TB, newWriter func(io.Writer) *pcapgo.Writer, frames []Frame) []byte {
	var b bytes.Buffer
	w := newWriter(&b)
	check(t, w.WriteFileHeader(1<<20, layers.LinkTypeRaw))
	writeAll(t, w, frames)
	return b.Bytes()
}

func asPcapng(t testing.TB, frames []Frame) []byte {
	var b bytes.Buffer
	w, err := pcapgo.NewNgWriter(&b, layers.LinkTypeRaw)
	check(t, err)
	writeAll(t, w, frames)
	check(t, w.Flush())
	return b.Bytes()
}

func drain(src Source) (frames []Frame, warnings []Warning, err error) {
	defer src.Close()
	for {
		var f Frame
		var w Warning
		switch err := src.Next(&f); {
		case err == nil:
			f.Data = bytes.Clone(f.Data)
			frames = append(frames, f)
		case errors.As(err, &w):
			warnings = append(warnings, w)
		case errors.Is(err, io.EOF):
			return frames, warnings, nil
		case !errors.Is(err, ErrIdle):
			return frames, warnings, err
		}
	}
}

func readBytes(file []byte) ([]Frame, []Warning, error) {
	return drain(NewReader("test", bytes.NewReader(file)))
}
