package multipath

import (
	"math/rand/v2"
	"testing"

	"golang.org/x/sys/unix"
)

func datagram(port uint16, payload ...byte) []byte {
	ip := make([]byte, 28+172)
	ip[0], ip[9] = 0x45, unix.IPPROTO_UDP
	be.PutUint16(ip[20:], port)
	copy(ip[28:], payload)
	return ip
}

func TestMediaIsToldByItsPackets(t *testing.T) {
	var s streams
	for i, c := range []struct {
		packet []byte
		want   bool
	}{
		{datagram(1, 0x80, 0, 0xff, 0xff), false}, // the first says too little
		{datagram(1, 0x80, 0, 0, 0), true},
		{datagram(2, 0x80, 0, 0, 1), false},
		{datagram(1, 0x80, 0, 0, 3), true},
		{datagram(1, 0x80, 0, 0, 3), false}, // as the fixed header of ESP would be
		{datagram(1, 0x40, 0, 0, 4), false},
		{datagram(1, 0x80, 0, 9, 0), false},
		{datagram(3, 0x81, 200, 0, 12), true},
		{datagram(3, 0x81, 200, 1, 12), false},
		{datagram(1, 0x80, 0, 9, 1)[:39], false},
	} {
		if got := s.isMedia(c.packet); got != c.want {
			t.Errorf("packet %d: %v", i, got)
		}
	}
}

func TestNoiseIsNotMedia(t *testing.T) {
	var s streams
	random, payload, found := rand.NewChaCha8([32]byte{}), make([]byte, 12), 0
	for range 200_000 {
		_, _ = random.Read(payload)
		found += oneIf(s.isMedia(datagram(1, payload...)))
	}
	if found > 5 || len(s.young) > maxStreams || len(s.old) != maxStreams {
		t.Errorf("took %d for media, and remembers %d and %d", found, len(s.young), len(s.old))
	}
}

func FuzzMedia(f *testing.F) {
	f.Add(datagram(1, 0x80, 0, 0, 1))
	f.Fuzz(func(t *testing.T, ip []byte) {
		if new(streams).isMedia(ip) && ip[29]|1 != 201 {
			t.Error("one packet of RTP passed for a stream")
		}
	})
}
