// Package capturetest makes captures for tests.
package capturetest

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// Epoch is the time from which a Datagram's is counted.
var Epoch = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)

// A Datagram is UDP over IPv4.
type Datagram struct {
	At       time.Duration
	From, To netip.AddrPort
	Hops     uint8 // taken off a TTL of 64
	Payload  []byte
}

// RTP returns a packet with no marker, padding or extension.
func RTP(payloadType uint8, sequence uint16, timestamp, ssrc uint32, payload []byte) []byte {
	be := binary.BigEndian
	return append(be.AppendUint32(be.AppendUint32(be.AppendUint16([]byte{0x80, payloadType}, sequence), timestamp), ssrc), payload...)
}

// Voice returns n packets of PCMU, 20 ms apart, whose sequence numbers and
// timestamps soon wrap.
func Voice(at time.Duration, from, to netip.AddrPort, ssrc uint32, n int) []Datagram {
	all := make([]Datagram, n)
	for i := range all {
		payload := RTP(0, uint16(i-3), uint32(160*(i-9)), ssrc, bytes.Repeat([]byte{byte(i)}, 160))
		all[i] = Datagram{At: at + time.Duration(i)*20*time.Millisecond, From: from, To: to, Payload: payload}
	}
	return all
}

// Merge puts datagrams in order of time.
func Merge(parts ...[]Datagram) []Datagram {
	all := slices.Concat(parts...)
	slices.SortStableFunc(all, func(a, b Datagram) int { return cmp.Compare(a.At, b.At) })
	return all
}

// Pcap returns a capture of the datagrams as they come, each cut at snap bytes
// from its IP header unless that is zero.
func Pcap(t testing.TB, snap int, datagrams []Datagram) []byte {
	t.Helper()
	var file bytes.Buffer
	snap = cmp.Or(snap, 1<<16)
	w, buf := pcapgo.NewWriter(&file), gopacket.NewSerializeBuffer()
	check(t, w.WriteFileHeader(uint32(snap), layers.LinkTypeRaw))
	for _, d := range datagrams {
		check(t, gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true},
			&layers.IPv4{Version: 4, TTL: 64 - d.Hops, Protocol: layers.IPProtocolUDP, SrcIP: d.From.Addr().AsSlice(), DstIP: d.To.Addr().AsSlice()},
			&layers.UDP{SrcPort: layers.UDPPort(d.From.Port()), DstPort: layers.UDPPort(d.To.Port())},
			gopacket.Payload(d.Payload)))
		frame := buf.Bytes()
		kept := min(len(frame), snap)
		check(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: Epoch.Add(d.At), CaptureLength: kept, Length: len(frame)}, frame[:kept]))
	}
	return file.Bytes()
}

// File writes a capture that lasts as long as the test, and returns its name.
func File(t testing.TB, datagrams []Datagram) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "test.pcap")
	check(t, os.WriteFile(name, Pcap(t, 0, datagrams), 0o600))
	return name
}

func check(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}
