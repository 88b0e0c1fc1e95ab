package voice

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"
)

func TestAtAgreesWithCountingByHand(t *testing.T) {
	r, m := rand.New(rand.NewPCG(7, 7)), NewMeter(netip.AddrPort{}, netip.AddrPort{}, 1, nil)
	const first = 64000
	var lostBy []int64
	var lost int64
	for i := range 4000 {
		if i > 0 && r.IntN(3) == 0 {
			lost++
			lostBy = append(lostBy, lost)
			continue
		}
		lostBy = append(lostBy, lost)
		m.Add(Header{Time: time.Unix(1e9, int64(i)*20e6), Timestamp: uint32(160 * i), Sequence: uint16(first + i), Size: 172})
		asked := i + 10 - r.IntN(1100)
		gotExpected, gotLost, ok := m.At(uint16(first + asked))
		if ok != (asked >= 0 && asked <= i && i-asked <= maxMisorder) || ok && (gotExpected != int64(asked+1) || gotLost != lostBy[asked]) {
			t.Fatalf("after packet %d, at %d: %d of %d lost, %v", i, asked, gotLost, gotExpected, ok)
		}
	}
	if same, worse := *m.Rate(0), *m.Rate(0.1); same != *m.Stream().MOS || worse >= same {
		t.Errorf("rated %v, and %v with more loss", same, worse)
	}
}
