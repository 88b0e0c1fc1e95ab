package ftp

import (
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"
	"time"
)

// disturb kills or stops each gateway in turn, and starts it again.
func (s *scene) disturb(t *testing.T, kill bool) {
	t.Helper()
	for _, g := range s.Gateways() {
		if kill {
			g.Kill()
		} else {
			check(t, g.Stop(t.Context()))
		}
		check(t, g.Start(t.Context()))
	}
}

func TestControlOutlivesRestarts(t *testing.T) {
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t, declarePassivePorts)
		s.publish(t, 64<<10)
		s.serveTLS(t)
		files := s.Host(vsftpd)
		plain := s.login(t, vsftpd)
		secure := s.loginSecurely(t, vsftpd)
		secure.do(200, "TYPE I")
		for _, kill := range []bool{true, false} {
			plain.fetch(port, files)
			plain.fetch(pasv, files)
			s.disturb(t, kill)
			secure.fetch(epsv, files)
		}
		plain.fetch(eprt, files)
		plain.fetch(pasv, files)
	})
}

// TestKillsAmidEdits has both ends talk without a pause, in pieces that make the gateway
// acknowledge bytes that only it has.
func TestKillsAmidEdits(t *testing.T) {
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t)
		client, server := s.puppet(t).connect(t)
		done := make(chan struct{})
		go func() {
			defer close(done)
			rng := rand.New(rand.NewPCG(18, uint64(len(p.name))))
			for range 3 {
				time.Sleep(time.Duration(200+rng.IntN(200)) * time.Millisecond)
				for _, g := range s.Gateways() {
					g.Kill()
					if err := g.Start(t.Context()); err != nil {
						t.Error(err)
					}
				}
			}
		}()
		defer func() { <-done }()
		client.conn, server.conn = halver{client.conn}, halver{server.conn}
		for i, last := 0, false; !last; i++ {
			select {
			case <-done:
				last = true
			default:
			}
			at := uint16(2000 + i%1000)
			if got := offer(client, server, port, netip.AddrPortFrom(client.own(), at)); got.Addr() != server.peer() {
				t.Fatalf("PORT %d arrived as %v", i, got)
			}
			if got := offer(client, server, pasv, netip.AddrPortFrom(server.own(), at)); got.Addr() != client.peer() {
				t.Fatalf("227 %d arrived as %v", i, got)
			}
		}
	})
}

// A halver sends each write as two segments.
type halver struct{ net.Conn }

func (h halver) Write(b []byte) (int, error) {
	n, err := h.Conn.Write(b[:len(b)/2])
	if err != nil {
		return n, err
	}
	time.Sleep(time.Millisecond)
	m, err := h.Conn.Write(b[n:])
	return n + m, err
}
