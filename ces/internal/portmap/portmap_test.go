package portmap

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"customeredge/nat"
)

var (
	client = netip.MustParseAddr("10.1.0.5")
	public = netip.MustParseAddr("198.51.100.1")
)

// A fakeMapper grants port 0x9000 for as long as it is asked.
type fakeMapper struct {
	err     error
	static  bool
	left    time.Duration // of a mapping that is in the way
	changed atomic.Bool
	asked   []Request
}

func (m *fakeMapper) Changed() bool { return m.changed.Swap(false) }

func (m *fakeMapper) Addresses(nat.Link) (netip.Addr, map[netip.Addr]netip.Addr) { return public, nil }

func (m *fakeMapper) PublicAddress(nat.Link, netip.Addr) (netip.Addr, error) { return public, m.err }

func (m *fakeMapper) MapPort(r Request) (Grant, error) {
	m.asked = append(m.asked, r)
	if m.err != nil {
		return Grant{Lifetime: m.left}, m.err
	}
	return Grant{netip.AddrPortFrom(public, 0x9000), r.Lifetime, m.static}, nil
}

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func (m *fakeMapper) respond(msg []byte) []byte {
	return exchange{Config: New(Config{Mapper: m}).cfg, link: 3, client: client, epoch: 7}.respond(msg)
}

const (
	zeros    = " 00000000 00000000 00000000 "
	mapped   = " 00000000 00000000 0000ffff "
	from     = mapped + "0a010005 "
	nonce    = " 010203040506070809101112 "
	anywhere = mapped + "00000000 "
	ours     = mapped + "c6336401 "
	prefer   = " 02000000"

	hour    = "0201 0000 00000e10" + from + nonce
	remove  = "0201 0000 00000000" + from + nonce
	tcp22   = "06000000 0016 0816"
	granted = "0281 0000 00000e10 00000007" + zeros + nonce + "06000000 0016 9000" + ours
)

func TestExchanges(t *testing.T) {
	pmp := Request{Link: 3, Client: client, Proto: nat.TCP, Port: 22, Suggested: 0x816, Lifetime: time.Hour}
	pcp := pmp
	pmp.PMP = true
	pcp.Nonce = [12]byte(unhex(nonce))
	exact := pcp
	exact.Exact = true
	for _, tc := range []struct {
		name, request, reply string
		asked                []Request
	}{
		{"address", "0000", "0080 0000 00000007 c6336401", nil},
		{"map", "0002 0000 0016 0816 00000e10", "0082 0000 00000007 0016 9000 00000e10", []Request{pmp}},
		{"for ever", "0001 0000 0016 0000 ffffffff", "0081 0000 00000007 0016 9000 00015180",
			[]Request{{Link: 3, Client: client, Proto: nat.UDP, Port: 22, Lifetime: maxLifetime, PMP: true}}},
		{"delete all", "0001 0000 0000 0000 00000000", "0081 0000 00000007 0000 0000 00000000", []Request{{Link: 3, Client: client, Proto: nat.UDP, PMP: true}}},
		{"port zero", "0001 0000 0000 0000 00000001", "0081 0002 00000007 0000 0000 00000000", nil},
		{"opcode", "0009 0000 abcd", "0089 0005 abcd", nil},
		{"short", "0001 0000", "", nil},
		{"response", "0080 0000 00000007 c6336401", "", nil},

		{"PCP announce", "0200 0000 00000000" + from, "0280 0000 00000000 00000007" + zeros, nil},
		{"PCP map", hour + tcp22 + anywhere, granted, []Request{pcp}},
		{"PCP optional option", hour + tcp22 + anywhere + "c8000001 ff000000", granted, []Request{pcp}},
		{"PCP exact", hour + tcp22 + ours + prefer, granted + prefer, []Request{exact}},
		{"PCP delete all", remove + "00000000 0000 0000" + anywhere, "0281 0000 00000000 00000007" + zeros + nonce + "00000000 0000 0000" + anywhere,
			[]Request{{Link: 3, Client: client, Proto: nat.UDP, Nonce: pcp.Nonce}, {Link: 3, Client: client, Proto: nat.TCP, Nonce: pcp.Nonce}}},
		{"PCP version", "0100", "0280 0001 00000708 00000007" + zeros, nil},
		{"PCP ragged", "0200 0000 00000000" + from + "ff", "0280 0003 00000708 00000007 00000000 0000ffff 0a010005 ff000000", nil},
		{"PCP short", "0200 0000", "", nil},
	} {
		var m fakeMapper
		if got := m.respond(unhex(tc.request)); !slices.Equal(got, unhex(tc.reply)) || !slices.Equal(m.asked, tc.asked) {
			t.Errorf("%s: replied %x after %+v", tc.name, got, m.asked)
		}
	}
}

func TestPCPRefusals(t *testing.T) {
	for request, code := range map[string]byte{
		hour: 3,
		hour + tcp22 + anywhere + strings.Repeat("c8000000", 261): 3,
		hour + "00000000 0016 0000" + anywhere:                    3,
		"0202 0000 00000e10" + from:                               4,
		hour + tcp22 + anywhere + "01000010" + ours:               5, // THIRD_PARTY
		hour + tcp22 + anywhere + "c8000008 00000000":             6,
		hour + tcp22 + anywhere + prefer + prefer:                 6,
		hour + "06000000 0016 0000" + anywhere + prefer:           6,
		hour + "84000000 0016 0000" + anywhere:                    9,
		hour + "06000000 0000 0000" + anywhere:                    9,
		hour + tcp22 + from + prefer:                              11,
		"0201 0000 00000e10" + ours + nonce + tcp22 + anywhere:    12,
	} {
		var m fakeMapper
		msg := unhex(request)
		if got := m.respond(msg); got[3] != code || m.asked != nil || !slices.Equal(got[headerSize:], msg[headerSize:min(len(msg), 1100)]) {
			t.Errorf("%s: replied %x after %+v", request, got, m.asked)
		}
	}
}

func TestMapperErrors(t *testing.T) {
	for err, want := range map[error][2]byte{
		ErrNotAuthorized: {2, 2}, ErrNetwork: {7, 3}, ErrNoResources: {8, 4}, ErrQuota: {10, 4}, ErrTaken: {11, 4}, errors.New("other"): {8, 4},
	} {
		m := fakeMapper{err: fmt.Errorf("wrapped: %w", err)}
		if got := [2]byte{m.respond(unhex(hour + tcp22 + anywhere))[3], m.respond(unhex("0002 0000 0016 0816 00000e10"))[3]}; got != want {
			t.Errorf("%v: codes %v, want %v", err, got, want)
		}
	}
}

func TestLifetimesThatAreNotTheRequests(t *testing.T) {
	const pcp, pmp = hour + tcp22 + anywhere, "0002 0000 0016 0816 00000e10"
	for name, tc := range map[string]struct {
		m        *fakeMapper
		pcp, pmp uint32
	}{
		"a forward":     {&fakeMapper{static: true}, 1<<32 - 1, 3600},
		"another nonce": {&fakeMapper{err: ErrNotAuthorized, left: 77 * time.Second}, 77, 0},
		"a refusal":     {&fakeMapper{err: ErrNotAuthorized}, 1800, 0},
	} {
		if a, b := be.Uint32(tc.m.respond(unhex(pcp))[atLifetime:]), be.Uint32(tc.m.respond(unhex(pmp))[12:]); a != tc.pcp || b != tc.pmp {
			t.Errorf("%s: %d by PCP, %d by NAT-PMP", name, a, b)
		}
	}
}

// A host is a socket on loopback that stands for all of a server's clients.
type host struct {
	*net.UDPConn
	t *testing.T
}

// newServer returns one that announces to a host, and listens on that host's port.
func newServer(t *testing.T, m Mapper) (*Server, host) {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	s := New(Config{Mapper: m})
	s.everyone = conn.LocalAddr().(*net.UDPAddr).AddrPort()
	s.port = s.everyone.Port()
	return s, host{conn, t}
}

// await skips to the next message with a given start, and returns the epoch of a NAT-PMP one.
func (h host) await(start string) (epoch uint32) {
	h.t.Helper()
	buf, err := make([]byte, pcpMaxSize), h.SetReadDeadline(time.Now().Add(20*time.Second))
	for n := 0; err == nil && !bytes.HasPrefix(buf[:n], unhex(start)); {
		n, err = h.Read(buf)
	}
	if err != nil {
		h.t.Fatalf("no message %s: %v", start, err)
	}
	return be.Uint32(buf[4:])
}

const pcpAnnouncement, pmpAnnouncement = "0280 0000", "0080 0000"

var listener = Listener{Link: 1, Addr: netip.MustParseAddr("127.53.51.1")}

// The socket is not served, as a read from the network would stop synctest's clock.
func TestEachEpochIsAnnouncedAtDoublingGaps(t *testing.T) {
	m := new(fakeMapper)
	s, h := newServer(t, m)
	if err := s.Listen([]Listener{listener}); err != nil {
		t.Fatal(err)
	}
	defer s.sockets[listener].conn.Close()
	synctest.Test(t, func(t *testing.T) {
		s.running = t.Context()
		s.startEpoch(s.sockets[listener])
		time.Sleep(2 * time.Second)
		s.review() // which has no news
		time.Sleep(2 * time.Second)
		m.changed.Store(true)
		s.review()
		s.tasks.Wait()
	})
	for i, want := range []uint32{0, 0, 0, 1, 3, 0, 0, 0, 1, 3, 7, 15, 31, 63, 127} {
		if got := h.await(pmpAnnouncement); got != want {
			t.Fatalf("announcement %d has the epoch %d, want %d", i, got, want)
		}
	}
}

func TestServer(t *testing.T) {
	m := new(fakeMapper)
	s, h := newServer(t, m)
	if err := s.Listen([]Listener{{Addr: s.everyone.Addr()}, listener}); err == nil || !strings.Contains(err.Error(), "stop the other server") {
		t.Errorf("with one address in use: %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	stopped := make(chan error)
	go func() { stopped <- s.Run(ctx) }()
	h.await(pcpAnnouncement)

	// An epoch that is a day old cannot be taken for a new one, however slow the machine.
	const day = 24 * 60 * 60
	s.sockets[listener].epochStart.Store(new(time.Now().Add(-day * time.Second)))
	for epoch := uint32(0); epoch < day; {
		epoch = h.await(pmpAnnouncement)
	}
	m.changed.Store(true)
	for epoch := uint32(day); epoch >= day; {
		epoch = h.await(pmpAnnouncement)
	}

	if err := cmp.Or(s.Listen(nil), s.Listen([]Listener{listener})); err != nil {
		t.Error(err)
	}
	if _, err := h.WriteToUDPAddrPort(unhex("0002 0000 0016 0816 00000e10"), netip.AddrPortFrom(listener.Addr, s.port)); err != nil {
		t.Error(err)
	}
	h.await("0082 0000")
	cancel()
	if err := <-stopped; err != nil || s.Listen(nil) == nil {
		t.Errorf("Run returned %v, or Listen works after it", err)
	}
}

func FuzzRespond(f *testing.F) {
	f.Add(unhex(hour + tcp22 + ours + prefer))
	f.Add(unhex("0002 0000 0016 0816 00000e10"))
	f.Fuzz(func(t *testing.T, msg []byte) {
		var m fakeMapper
		reply := m.respond(msg)
		if reply != nil && (m.respond(reply) != nil || len(reply) > max(len(msg)+4, headerSize)) {
			t.Fatalf("%x could start a loop or a flood", reply)
		}
		for _, r := range m.asked {
			if r.Client != client || r.Proto != nat.TCP && r.Proto != nat.UDP || r.Port == 0 && r.Lifetime != 0 || r.Lifetime > maxLifetime {
				t.Fatalf("asked for %+v", r)
			}
		}
	})
}
