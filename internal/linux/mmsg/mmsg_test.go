package mmsg

import (
	"errors"
	"net"
	"net/netip"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// pair returns a server, and a client that is connected to it.
func pair(t *testing.T, ip netip.Addr) (server, client syscall.RawConn) {
	s := must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, 0))))
	c := must(net.DialUDP("udp", nil, s.LocalAddr().(*net.UDPAddr)))
	t.Cleanup(func() { s.Close(); c.Close() })
	return must(s.SyscallConn()), must(c.SyscallConn())
}

func TestAnEchoAllocatesNothing(t *testing.T) {
	ip := netip.MustParseAddr("127.0.0.1")
	server, client := pair(t, ip)
	ask, hear, answer, learn := NewWriter(client, 2), NewReader(server, 4, 5), NewWriter(server, 4), NewReader(client, 1, 9)
	sent := []Message{{Data: []byte("a")}, {Data: []byte("too long")}, {Data: []byte("too many")}}
	if allocs := testing.AllocsPerRun(20, func() {
		if n := must(ask.Write(sent)); n != 2 {
			t.Fatalf("a writer of 2 sent %d", n)
		}
		for echoed := 0; echoed < 2; {
			heard := must(hear.Read())
			if from := heard[0].Addr.IP(); from != ip {
				t.Fatalf("heard from %v", from)
			}
			echoed += must(answer.Write(heard))
		}
		for _, want := range [...]string{"a", "too l"} {
			if got := must(learn.Read())[0].Data; string(got) != want {
				t.Fatalf("got %q, want %q", string(got), want)
			}
		}
	}); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestWriteStopsAtAFailure(t *testing.T) {
	_, client := pair(t, netip.MustParseAddr("127.0.0.1"))
	w, messages := NewWriter(client, 4), []Message{{Data: []byte("a")}, {Data: make([]byte, 1<<16)}, {Data: []byte("b")}}
	if n, err := w.Write(messages); n != 1 || err != nil {
		t.Errorf("sent %d: %v", n, err)
	}
	if n, err := w.Write(messages[1:]); n != 0 || !errors.Is(err, unix.EMSGSIZE) {
		t.Errorf("sent %d: %v", n, err)
	}
}
