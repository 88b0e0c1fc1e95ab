package voice

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/pion/rtcp"

	"customeredge/testenv/internal/bedtest"
)

// ownSamples are captures that the test makes, of the same kinds as the public ones.
var ownSamples = map[string]struct {
	streams int
	compose func(*sample)
}{
	"own-rtcp-only": {0, func(s *sample) {
		for i := range 10 {
			report := bedtest.Must(rtcp.Marshal([]rtcp.Packet{
				&rtcp.SenderReport{SSRC: 1, PacketCount: uint32(50 * i), Reports: []rtcp.ReceptionReport{{SSRC: 2}}},
				rtcp.NewCNAMESourceDescription(1, "ann@a.test"),
			}))(s.t)
			s.udp(time.Duration(i)*time.Second, at("192.0.2.1:4001"), at("192.0.2.2:6001"), report)
		}
	}},
	"own-mixed-rtp": {4, func(s *sample) {
		s.rtp(talk{from: at("192.0.2.1:4000"), to: at("192.0.2.2:6000"), ssrc: 1, payloadType: pcmu, step: 160})
		s.rtp(talk{from: at("192.0.2.1:4000"), to: at("192.0.2.2:6000"), ssrc: 2, payloadType: pcma, step: 160, loseEvery: 7})
		s.rtp(talk{from: at("192.0.2.2:6000"), to: at("192.0.2.1:4000"), ssrc: 3, payloadType: g729, step: 160, loseEvery: 50})
		s.rtp(talk{from: at("[2001:db8::1]:4000"), to: at("[2001:db8::2]:6000"), ssrc: 4, payloadType: pcmu, step: 160})
	}},
	// Only the SDP tells the clock rate, so the jitter agrees only if the fragments were joined.
	"own-ipv6-fragments": {2, func(s *sample) {
		const dynamic = 96
		ann, bob := at("[2001:db8::1]:4000"), at("[2001:db8::2]:6000")
		s.offer("INVITE sip:bob@b.test SIP/2.0", "", ann, bob)
		s.offer("SIP/2.0 200 OK", ";tag=b", bob, ann)
		s.rtp(talk{from: ann, to: bob, ssrc: 5, payloadType: dynamic, step: 320, loseEvery: 20})
		s.rtp(talk{from: bob, to: ann, ssrc: 6, payloadType: dynamic, step: 320})
	}},
}

const pcmu, pcma, g729 = 0, 8, 18

var at = netip.MustParseAddrPort

// A sample is a capture being made.
type sample struct {
	t      *testing.T
	frames []frame
}

type frame struct {
	at   time.Duration
	data []byte
}

// A talk is six seconds of RTP, whose sequence numbers and timestamps soon wrap.
type talk struct {
	from, to    netip.AddrPort
	ssrc        uint32
	payloadType byte
	step        int // of the timestamp
	loseEvery   int
}

func (s *sample) rtp(k talk) {
	const packets, packetTime, jitter = 300, 20 * time.Millisecond, 8 * time.Millisecond
	be, r := binary.BigEndian, rand.New(rand.NewPCG(uint64(k.ssrc), 0))
	for i := range packets {
		if k.loseEvery > 0 && i%k.loseEvery == k.loseEvery/2 {
			continue
		}
		p := be.AppendUint16([]byte{0x80, k.payloadType}, uint16(i-100))
		p = be.AppendUint32(be.AppendUint32(p, uint32((i-150)*k.step)), k.ssrc)
		when := time.Second + time.Duration(i)*packetTime + time.Duration(r.Int64N(int64(jitter)))
		s.udp(when, k.from, k.to, append(p, make([]byte, 40)...))
	}
}

// offer adds a message whose SDP is in its second fragment.
func (s *sample) offer(startLine, toTag string, from, to netip.AddrPort) {
	body := fmt.Sprintf("v=0\r\no=- 1 1 IN IP6 %s\r\ns=-\r\nc=IN IP6 %[1]s\r\nt=0 0\r\nm=audio %d RTP/AVP 96\r\na=rtpmap:96 speex/16000\r\n", from.Addr(), from.Port())
	message := fmt.Appendf(nil, "%s\r\nVia: SIP/2.0/UDP a.test;branch=z9hG4bK1\r\nFrom: <sip:ann@a.test>;tag=a\r\nTo: <sip:bob@b.test>%s\r\n"+
		"Call-ID: 1\r\nCSeq: 1 INVITE\r\nSubject: %s\r\nContent-Type: application/sdp\r\nContent-Length: %d\r\n\r\n%s",
		startLine, toTag, bytes.Repeat([]byte("x"), fragmentSize), len(body), body)
	s.udp(0, netip.AddrPortFrom(from.Addr(), 5060), netip.AddrPortFrom(to.Addr(), 5060), message)
}

const fragmentSize = 1232 // fills the least MTU of IPv6

func (s *sample) udp(when time.Duration, from, to netip.AddrPort, payload []byte) {
	add := func(kind layers.EthernetType, rest ...gopacket.SerializableLayer) {
		mac := net.HardwareAddr{2, 0, 0, 0, 0, 1}
		link := []gopacket.SerializableLayer{&layers.Ethernet{SrcMAC: mac, DstMAC: mac, EthernetType: kind}}
		s.frames = append(s.frames, frame{when, s.serialize(append(link, rest...)...)})
	}
	src, dst := from.Addr().AsSlice(), to.Addr().AsSlice()
	datagram := s.serialize(&layers.UDP{SrcPort: layers.UDPPort(from.Port()), DstPort: layers.UDPPort(to.Port())}, gopacket.Payload(payload))
	ipv6 := &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: layers.IPProtocolUDP, SrcIP: src, DstIP: dst}
	switch {
	case from.Addr().Is4():
		add(layers.EthernetTypeIPv4, &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: src, DstIP: dst}, gopacket.Payload(datagram))
	case len(datagram) <= fragmentSize:
		add(layers.EthernetTypeIPv6, ipv6, gopacket.Payload(datagram))
	default:
		ipv6.NextHeader = layers.IPProtocolIPv6Fragment
		for start := 0; start < len(datagram); start += fragmentSize {
			end := min(start+fragmentSize, len(datagram))
			header := &layers.IPv6Fragment{NextHeader: layers.IPProtocolUDP, FragmentOffset: uint16(start / 8), MoreFragments: end < len(datagram), Identification: 1}
			add(layers.EthernetTypeIPv6, ipv6, header, gopacket.Payload(datagram[start:end]))
		}
	}
}

func (s *sample) serialize(all ...gopacket.SerializableLayer) []byte {
	buf := gopacket.NewSerializeBuffer()
	bedtest.Check(s.t, gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true}, all...))
	return buf.Bytes()
}

// writeSample returns the name of a pcapng file that lasts as long as the test.
func writeSample(t *testing.T, compose func(*sample)) string {
	s := &sample{t: t}
	compose(s)
	slices.SortStableFunc(s.frames, func(a, b frame) int { return cmp.Compare(a.at, b.at) })
	var file bytes.Buffer
	w := bedtest.Must(pcapgo.NewNgWriter(&file, layers.LinkTypeEthernet))(t)
	epoch := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	for _, f := range s.frames {
		bedtest.Check(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: epoch.Add(f.at), CaptureLength: len(f.data), Length: len(f.data)}, f.data))
	}
	bedtest.Check(t, w.Flush())
	name := filepath.Join(t.TempDir(), "sample.pcapng")
	bedtest.Check(t, os.WriteFile(name, file.Bytes(), 0o600))
	return name
}
