package packet

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

var epoch = time.Unix(0, 0)

func datagram5000(from netip.AddrPort) []byte {
	return packettest.Spec{Proto: nat.UDP, Src: from, Dst: there, Payload: bytes.Repeat([]byte("01234"), 1000)}.Bytes()
}

// A joiner is a Reassembler that checks that each ticket comes back once.
type joiner struct {
	Reassembler[int]
	issued int
	open   map[int]bool
}

func newJoiner(t *testing.T) *joiner {
	j := &joiner{open: make(map[int]bool)}
	j.Release = func(ticket int) {
		if !j.open[ticket] {
			t.Errorf("ticket %d came back twice", ticket)
		}
		delete(j.open, ticket)
	}
	t.Cleanup(func() {
		if j.Clear(); len(j.open) > 0 {
			t.Errorf("%d tickets never came back", len(j.open))
		}
	})
	return j
}

func (j *joiner) add(v *View) ([]byte, error) {
	j.issued++
	j.open[j.issued] = true
	joined, err := j.Add(epoch, v, j.issued)
	if err != nil {
		j.Release(j.issued)
	}
	if joined == nil {
		return nil, err
	}
	j.Release(joined.First)
	j.Release(joined.Last)
	return joined.Bytes, nil
}

func TestFragmentsFitAndJoinAgain(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 3))
	for range 200 {
		mtu := 68 + r.IntN(1500)
		want := packettest.Spec{Proto: nat.UDP, Src: here, Dst: there, Payload: bytes.Repeat([]byte("012"), r.IntN(1500))}.Bytes()
		parse(t, want).AllowFragments(7)
		marked := bytes.Clone(want)
		MarkAsFirst(marked)
		re, got := newJoiner(t), []byte(nil)
		for piece := range Fragments(marked, mtu) {
			if len(piece) > mtu || got != nil {
				t.Fatalf("a piece of %d bytes at an MTU of %d, after %d were whole", len(piece), mtu, len(got))
			}
			if got = piece; len(want) > mtu {
				got, _ = re.add(parse(t, piece))
			}
		}
		if !bytes.Equal(got, want) {
			t.Fatalf("%d bytes at an MTU of %d came back as %d others", len(want), mtu, len(got))
		}
	}
}

func TestReassemblyInAnyOrder(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	want := datagram5000(here)
	for range 200 {
		pieces := packettest.Fragments(want, 8*(6+r.IntN(300)))
		r.Shuffle(len(pieces), func(i, j int) { pieces[i], pieces[j] = pieces[j], pieces[i] })
		re := newJoiner(t)
		for i, piece := range pieces {
			got, err := re.add(parse(t, piece))
			if last := i == len(pieces)-1; err != nil || last != bytes.Equal(got, want) {
				t.Fatalf("piece %d of %d gave %d bytes, %v", i, len(pieces), len(got), err)
			} else if last {
				break
			}
			if got, err := re.add(parse(t, pieces[r.IntN(i+1)])); got != nil || err != nil {
				t.Fatalf("a duplicate gave %d bytes, %v", len(got), err)
			}
		}
	}
}

func TestOverlapDiscardsTheDatagram(t *testing.T) {
	big, small := packettest.Fragments(datagram5000(here), 1480), packettest.Fragments(datagram5000(here), 800)
	for _, pair := range [][2][]byte{{big[0], small[0]}, {big[0], small[1]}, {small[1], big[0]}, {big[3], small[6]}} {
		re := newJoiner(t)
		if _, err := re.add(parse(t, pair[0])); err != nil {
			t.Fatal(err)
		}
		if _, err := re.add(parse(t, pair[1])); !errors.Is(err, ErrBadFragment) || re.byAge.Len() != 0 {
			t.Errorf("got %v, and %d datagrams are left", err, re.byAge.Len())
		}
	}
}

func TestReassemblyIsBounded(t *testing.T) {
	const sent = maxDatagrams + 5
	for name, tc := range map[string]struct {
		size, sources int
		want          Abandoned
	}{
		"one source":   {48, 1, Abandoned{OverShare: sent - sourceShare}},
		"many sources": {48, sent, Abandoned{OverLimit: 5}},
		"many bytes":   {4096 - fragmentOverhead, sent, Abandoned{OverLimit: sent - maxHeldBytes/4096}},
	} {
		re := newJoiner(t)
		v := parse(t, packettest.Fragments(datagram5000(here), tc.size)[0])
		for i := range sent {
			v.Src = netip.AddrPortFrom(netip.AddrFrom4([4]byte{11, 0, byte(i % tc.sources >> 8), byte(i % tc.sources)}), 0)
			be.PutUint16(v.Bytes[4:], uint16(i))
			if _, err := re.add(v); err != nil {
				t.Fatal(err)
			}
		}
		if got := re.Expire(epoch.Add(reassemblyTimeout - 1)); got != tc.want {
			t.Errorf("%s: gave up %+v for room, want %+v", name, got, tc.want)
		}
		want := Abandoned{Late: sent - tc.want.OverShare - tc.want.OverLimit}
		if got := re.Expire(epoch.Add(reassemblyTimeout)); got != want || re.bytes != 0 {
			t.Errorf("%s: gave up %+v for age, want %+v; %d bytes are left", name, got, want, re.bytes)
		}
	}
}

// FuzzReassembler reads three bytes for each fragment: offset, size and whether
// more follow. Each byte of data is its own position.
func FuzzReassembler(f *testing.F) {
	f.Add([]byte{0, 16, 1, 2, 5, 0})
	f.Add([]byte{3, 1, 0, 1, 16, 1, 0, 8, 1})
	f.Fuzz(func(t *testing.T, script []byte) {
		re := newJoiner(t)
		for ; len(script) >= 3; script = script[3:] {
			data := make([]byte, script[1])
			for i := range data {
				data[i] = byte(int(script[0])*8 + i)
			}
			b := packettest.Spec{Proto: 253, Src: here, Dst: there, Payload: data}.Bytes()
			b[6], b[7] = script[2]&1<<5, script[0]
			v := parse(t, b)
			if !v.IsFragment() {
				continue
			}
			whole, _ := re.add(v)
			if whole == nil {
				continue
			}
			for i, c := range parse(t, whole).transport() {
				if c != byte(i) {
					t.Fatalf("byte %d is %d", i, c)
				}
			}
		}
	})
}
