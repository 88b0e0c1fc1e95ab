package cetp

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

const rogueZone = "rogue.sites.test"

// A scene is site B, its honest peer A, and a public host that can have any
// certificate from the CA that B trusts for *.sites.test.
type scene struct {
	*testbed.Bed
	gwb *testbed.Gateway
	key ed25519.PrivateKey // of the CA and, as that changes nothing, of the rogue
	ca  *x509.Certificate
}

func newScene(t *testing.T) *scene {
	bedtest.Need(t, "unbound")
	s := &scene{Bed: bedtest.Wire(t, pair("hostd", "sippub")), key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}
	s.gwb, s.ca = s.Gateway("gwb"), &x509.Certificate{IsCA: true, BasicConstraintsValid: true, NotAfter: time.Now().Add(time.Hour)}
	s.ca.Subject.CommonName = "test CA"
	check(t, s.gwb.WriteFile("ca.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.sign(t, s.ca)})))
	s.gwb.Config.Peers = append(s.gwb.Config.Peers, &testbed.Peer{Zone: "*.sites.test", CA: "ca.pem"})
	check(t, s.Start(t.Context()))
	awaitPeer(t, s.Gateway("gwa"), "cesb.test", connected)
	serveEcho(t, s.Host("hostb"))
	return s
}

func (s *scene) sign(t *testing.T, template *x509.Certificate) []byte {
	der, err := x509.CreateCertificate(rand.Reader, template, s.ca, s.key.Public(), s.key)
	check(t, err)
	return der
}

func (s *scene) secure(t *testing.T, zone string, life time.Duration) *rogue {
	return secure(t, s.Host("hostd"), s.gwb, s.key, s.sign(t, &x509.Certificate{DNSNames: []string{zone}, NotAfter: time.Now().Add(life)}))
}

func (s *scene) join(t *testing.T, life time.Duration) *rogue {
	r := s.secure(t, rogueZone, life)
	r.join(rogueZone, s.Host("hostd"), s.gwb)
	return r
}

func (r *rogue) expectClosed() {
	r.t.Helper()
	check(r.t, r.control.SetDeadline(time.Now().Add(testbed.Patience)))
	if _, err := io.Copy(io.Discard, r.control); errors.Is(err, os.ErrDeadlineExceeded) {
		r.t.Fatal("the connection stays open")
	}
}

func TestUntrustedCallers(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	for _, tt := range []struct {
		name, certified, claimed string
		life                     time.Duration
		counter, reason          string
	}{
		{"wrong key", "cesa.test", "cesa.test", time.Hour, "handshake_wrong_key", "is not one of those configured for cesa.test"},
		{"expired", rogueZone, rogueZone, -time.Hour, "handshake_expired", "has expired"},
		{"another zone", rogueZone, "z.sites.test", time.Hour, "handshake_wrong_zone", "is not for z.sites.test"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			bedtest.Counted(t, s.gwb, "cetp."+tt.counter, 1, func() {
				r := s.secure(t, tt.certified, tt.life)
				if tt.claimed != tt.certified {
					r.send(frame(hello, 0, item(zoneItem, tt.claimed), item(keyItem, strings.Repeat("k", 32))))
				}
				r.expectClosed()
			})
			awaitPeer(t, s.gwb, tt.claimed, refusedFor(tt.reason))
		})
	}

	t.Run("unfinished handshakes", func(t *testing.T) {
		bedtest.Counted(t, s.gwb, "cetp.limit_handshakes", 1, func() {
			for range 50 {
				dial(t, s.Host("sippub"), "tcp", s.gwb.Addr().String(), 7410)
			}
		})
		call(t, s.Host("hosta"), s.Host("hostb"), "hostb.cesb.test")
	})

	t.Run("expiry ends the session", func(t *testing.T) {
		r := s.join(t, 4*time.Second)
		if answer := r.open("pc"); answer[pairsItem] == nil {
			t.Fatalf("got %q", answer)
		}
		bedtest.Counted(t, s.gwb, "cetp.peer_distrusted", 1, r.expectClosed)
		awaitPeer(t, s.gwb, rogueZone, func(p admin.PeerDetail) bool { return p.Sessions == 0 && refusedFor("has expired")(p) })
	})
	if n := counters(t, s.Gateway("gwa"))["cetp.peer_lost"]; n > 0 {
		t.Errorf("the honest peer lost its connection %d times", n)
	}
}

func TestPeerThatBreaksTheRules(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	call(t, s.Host("hosta"), s.Host("hostb"), "hostb.cesb.test")
	flows, err := s.gwb.Flows(t.Context())
	check(t, err)
	honest := flows[0].Sent

	r := s.join(t, time.Hour)
	refused := func(counter, reason, caller string, more ...[]byte) {
		t.Helper()
		bedtest.Counted(t, s.gwb, counter, 1, func() { bedtest.Contains(t, string(r.open(caller, more...)[textItem]), reason) })
		awaitPeer(t, s.gwb, rogueZone, refusedFor(reason))
	}
	refused("cetp.host_outside_zone", "hosta.cesa.test is not a host of "+rogueZone, "hosta.cesa.test")
	refused("cetp.message_unsupported", "malformed item 4", "pc", item(identityItem, "\x02"+strings.Repeat("x", 128)))
	refused("cetp.message_unsupported", "unknown item 100", "pc", item(100, "from a later version"))
	refused("cetp.message_unsupported", "truncated item", "pc", []byte{0x83, 0xff})

	optional := item(100, "from a later version")
	optional[0] &^= required
	tags := r.open("pc", optional)[pairsItem]
	if len(tags) != 8 {
		t.Fatal("an unknown optional item was not skipped")
	}
	src, dst := netip.AddrFrom4([4]byte(tags)), netip.AddrFrom4([4]byte(tags[4:]))
	works := func() {
		t.Helper()
		r.sendUDP(src, netip.AddrPortFrom(dst, openPort), "admitted")
		for deadline := time.After(testbed.Patience); ; {
			select {
			case p := <-r.tun.Inbound:
				if bytes.HasSuffix(p, []byte(" admitted")) {
					return
				}
			case <-deadline:
				t.Fatal("no echo")
			}
		}
	}
	lan, err := s.Host("hostb").Capture("eth0")
	check(t, err)
	uplink, err := s.gwb.Capture("wan0")
	check(t, err)
	own, err := s.gwb.ListenUDP(fmt.Sprint(":", openPort))
	check(t, err)
	works()
	bedtest.Counted(t, s.gwb, "cetp.tunnel_replay", 1, func() { check(t, r.socket.replay()) })

	const forbidden = "forbidden"
	at := func(a string) netip.AddrPort { return netip.AddrPortFrom(addr(a), openPort) }
	for _, tt := range []struct {
		src     netip.Addr
		dst     netip.AddrPort
		counter string
	}{
		{src, netip.AddrPortFrom(dst, closedPort), "drop.no_rule"},
		{src.Next(), netip.AddrPortFrom(dst, openPort), "drop.no_session"},
		{src, honest.Dst, "drop.no_session"},
		{honest.Src.Addr(), honest.Dst, "cetp.tunnel_foreign_tag"},
		{addr("10.1.0.121"), at("10.1.0.120"), "cetp.tunnel_foreign_tag"},
		{src, at("10.1.0.120"), "drop.tunnel_destination"},
		{src, at("10.1.0.1"), "drop.tunnel_destination"},
		{src, at("198.51.100.2"), "drop.tunnel_destination"},
		{src, netip.AddrPortFrom(addr("198.51.100.2"), 53), "drop.tunnel_destination"},
		{src, at("198.18.0.1"), "drop.tunnel_destination"},
		{src, at("198.51.100.60"), "drop.tunnel_destination"}, // transit
	} {
		t.Logf("from %v to %v", tt.src, tt.dst)
		r.send(frame(4, 0)) // a ping, as a busy machine may take its time over these
		bedtest.Counted(t, s.gwb, tt.counter, 1, func() { r.sendUDP(tt.src, tt.dst, forbidden) })
	}
	works()

	admitted := 0
	for _, c := range []*testbed.Capture{lan, uplink} {
		packets, err := c.Packets()
		check(t, err)
		for _, p := range packets {
			if bytes.Contains(p.Data(), []byte(forbidden)) {
				t.Errorf("%v got through", p)
			} else if !p.Outgoing && bytes.Contains(p.Data(), []byte("admitted")) {
				admitted++
			}
		}
	}
	if admitted != 2 {
		t.Errorf("the host got %d packets, of two and a replay", admitted)
	}
	// The gateway's own socket gets a packet from the public first, and so got none before.
	_, err = dial(t, s.Host("hostd"), "udp", s.gwb.Addr().String(), openPort).Write([]byte("public"))
	check(t, err)
	check(t, own.SetDeadline(time.Now().Add(testbed.Patience)))
	buf := make([]byte, 100)
	if n, err := own.Read(buf); string(buf[:n]) != "public" {
		t.Errorf("the gateway's socket got %q, %v", buf[:n], err)
	}

	bedtest.Counted(t, s.gwb, "cetp.limit_message_size", 1, func() { r.send(frame(open, 2, make([]byte, 32<<10+1))[:100]) })
	awaitPeer(t, s.gwb, rogueZone, func(p admin.PeerDetail) bool {
		return !p.Connected && refusedFor("over the size limit")(p)
	})
	call(t, s.Host("hosta"), s.Host("hostb"), "hostb.cesb.test")
}
