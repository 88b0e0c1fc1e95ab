package multipath

import (
	"bytes"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
)

// A tray is a Stream that keeps the last packet.
type tray struct{ last []byte }

func (t *tray) Carry(packets [][]byte) int {
	t.last = append(t.last[:0], packets[len(packets)-1]...)
	return 0
}

// A triangle is two sites and their relay, each with its peers by zone.
type triangle struct {
	peers  map[[2]string]*Peer
	trays  map[[2]string]*tray
	counts map[string]int

	in      intake
	buffers [][]byte
	sizes   []int
	origins []conn.Endpoint
}

func newTriangle() *triangle {
	x := &triangle{
		peers: map[[2]string]*Peer{}, trays: map[[2]string]*tray{}, counts: map[string]int{},
		buffers: [][]byte{make([]byte, device.MaxMessageSize)}, sizes: make([]int, 1), origins: make([]conn.Endpoint, 1),
	}
	zones := []string{"a", "b", "hub"}
	for _, own := range zones {
		s := NewSocket(func(event string) { x.counts[event]++ })
		s.ceiling.Store(1420)
		for _, other := range zones {
			if pair := [2]string{own, other}; own != other {
				x.peers[pair], x.trays[pair] = s.NewPeer(other, own < other), new(tray)
			}
		}
	}
	for pair, p := range x.peers {
		p.Connect(Control{Theirs: x.peers[[2]string{pair[1], pair[0]}].secret, Extended: true, Stream: x.trays[pair]})
		r := &route{best: leg{means: TCP}, direct: leg{means: TCP}, directMTU: 1420, extended: true}
		switch {
		case pair[0] == "hub":
			p.SetTerms(Terms{RelayRate: 1e9})
		case pair[1] != "hub":
			p.SetTerms(Terms{Via: []string{"hub"}})
			r.best = leg{means: Relayed, relay: nameOf("hub").station}
		}
		p.route.Store(r)
	}
	return x
}

// arrive gives a packet to a site as if by UDP, and returns what WireGuard gets.
func (x *triangle) arrive(from, to string, packet []byte, outer class) []byte {
	x.in.socket = x.peers[[2]string{to, from}].socket
	x.in.begin(x.buffers, x.sizes, x.origins)
	x.in.take(packet, &arrival{class: outer}, nil)
	if x.in.flush(); x.in.n == 0 {
		return nil
	}
	return x.buffers[0][:x.sizes[0]]
}

func (x *triangle) sent(from, to string) []byte { return x.trays[[2]string{from, to}].last }

func payload(c class) [][]byte {
	packet := make([]byte, 1000, device.MaxMessageSize)
	packet[0], packet[999], *classSlot(packet, len(packet)-device.MessageTransportSize) = device.MessageTransportType, 99, byte(c)
	return [][]byte{packet}
}

func (x *triangle) relay(packets [][]byte, outer class) []byte {
	p := x.peers[[2]string{"a", "b"}]
	_ = p.socket.Send(packets, p)
	x.arrive("a", "hub", x.sent("a", "hub"), outer)
	return x.arrive("hub", "b", x.sent("hub", "b"), 0)
}

func TestRelayPassesPacketsAndTheirMarks(t *testing.T) {
	x, packets := newTriangle(), payload(46<<2|ect0)
	if got := x.relay(packets, congested); !bytes.Equal(got, packets[0]) || classOf(got) != 46<<2|congested {
		t.Fatalf("got %x, and counts %v", got, x.counts)
	}
	kept := new(batch) // under the race detector, a pool forgets
	x.peers[[2]string{"a", "b"}].socket.batches.New = func() any { return kept }
	if n := testing.AllocsPerRun(100, func() { x.relay(packets, 0) }); n > 0 {
		t.Errorf("%v allocations for a packet", n)
	}
}

func TestFramesAreAuthenticated(t *testing.T) {
	x := newTriangle()
	p := x.peers[[2]string{"a", "b"}]
	_ = p.socket.Send(payload(0), p)
	frame, from := bytes.Clone(x.sent("a", "hub")), x.peers[[2]string{"hub", "a"}]
	for i := 1; i < len(frame); i++ {
		changed := bytes.Clone(frame)
		changed[i] ^= 1
		x.arrive("a", "hub", changed, 0)
	}
	for range 2 {
		x.arrive("a", "hub", bytes.Clone(frame), 0)
	}
	if c := x.counts; from.Relayed() != uint64(len(frame)) || c["frame_forged"]+c["frame_unknown_peer"] != len(frame)-1 || c["frame_replay"] != 1 {
		t.Errorf("%d bytes were relayed, with counts %v", from.Relayed(), c)
	}
}

func TestEachGrantIsNeeded(t *testing.T) {
	for pair, counter := range map[[2]string]string{{"hub", "a"}: "relay_refused", {"hub", "b"}: "relay_refused", {"b", "a"}: "relay_unwanted"} {
		x := newTriangle()
		x.peers[pair].terms.Store(new(terms))
		x.trays[[2]string{"hub", "b"}].last = make([]byte, 1)
		if got := x.relay(payload(0), 0); len(got) > 1 || x.counts[counter] != 1 {
			t.Errorf("without the grant of %v: got %d bytes, and counts %v", pair, len(got), x.counts)
		}
	}
}

func TestBucketKeepsToItsRate(t *testing.T) {
	var b bucket
	long, short := 0, 0
	for now := time.Duration(0); now < 10*time.Second; now += 100 * time.Microsecond {
		if long += 1400 * oneIf(b.admit(now, 1400, 8000)); now%(20*ms) == 0 {
			short += oneIf(b.admit(now, 280, 8000))
		}
	}
	if total := long + 280*short; total < 10e6 || total > 10.2e6 || short != 500 {
		t.Errorf("%d bytes passed in 10 s, with %d of a call's 500 packets", total, short)
	}
}

func TestDecapsulation(t *testing.T) {
	const drop = 0xff
	// Figure 4 of RFC 6040, by inner and then outer.
	for inner, row := range map[class]map[class]class{
		notECT:    {notECT: notECT, ect0: notECT, ect1: notECT, congested: drop},
		ect0:      {notECT: ect0, ect0: ect0, ect1: ect1, congested: congested},
		ect1:      {notECT: ect1, ect0: ect1, ect1: ect1, congested: congested},
		congested: {notECT: congested, ect0: congested, ect1: congested, congested: congested},
	} {
		for outer, want := range row {
			for id := 0; id < 1<<16; id += 51 {
				ip := make([]byte, ipv4Header)
				ip[0], ip[1] = 0x45, byte(10<<2|inner)
				be.PutUint16(ip[4:], uint16(id))
				be.PutUint16(ip[10:], ^sum(ip))
				if ok := decapsulate(ip, 46<<2|outer); ok != (want != drop) || ok && class(ip[1]) != 10<<2|want || sum(ip) != 0xffff {
					t.Fatalf("%d in %d gives %x, %v", inner, outer, ip, ok)
				}
			}
		}
	}
}

func sum(header []byte) uint16 {
	total := 0
	for i := 0; i < len(header); i += 2 {
		total += int(be.Uint16(header[i:]))
	}
	return uint16((total-1)%0xffff + 1)
}

// A peer can put anything in a frame. Without a grant, nothing comes of it.
func FuzzFrame(f *testing.F) {
	f.Add(byte(roleOnward), byte(0), "b", []byte{device.MessageTransportType, 0, 0, 0})
	f.Add(byte(roleRelayed), byte(3), "hub", []byte{0x52, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 'h', 'u', 'b'})
	f.Add(byte(roleRefused), byte(0), "b", []byte{1})
	f.Fuzz(func(t *testing.T, r, c byte, other string, packet []byte) {
		x := newTriangle()
		at, sender := x.peers[[2]string{"hub", "a"}], x.peers[[2]string{"a", "hub"}]
		at.terms.Store(new(terms))
		frame := appendFrame(nil, packet)
		sender.hop.Load().seal(frame, role(r), class(c), nameOf(other).station, 1)
		if got := x.arrive("a", "hub", frame, class(c>>4)); len(packet) > 0 && got != nil || at.Relayed() > 0 {
			t.Errorf("WireGuard got %x, and %d bytes were relayed", got, at.Relayed())
		}
		for len(at.socket.calls) > 0 {
			(<-at.socket.calls).Close()
		}
	})
}
