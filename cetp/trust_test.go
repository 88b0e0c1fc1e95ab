package cetp

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"customeredge/cetp/internal/multipath"

	"github.com/miekg/dns"
)

// A testCA has the key of its name.
type testCA struct {
	*x509.Certificate
	t *testing.T
}

func newCA(t *testing.T, name string) testCA {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, IsCA: true, BasicConstraintsValid: true}
	return testCA{testCA{template, t}.sign(template, name, time.Hour), t}
}

func (ca testCA) sign(template *x509.Certificate, key string, life time.Duration) *x509.Certificate {
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(life)
	der, err := x509.CreateCertificate(rand.Reader, template, ca.Certificate, publicOf(key), keyOf(ca.Subject.CommonName))
	if err != nil {
		ca.t.Fatal(err)
	}
	c, err := x509.ParseCertificate(der)
	if err != nil {
		ca.t.Fatal(err)
	}
	return c
}

// certifies gives a node a certificate for a zone.
func (ca testCA) certifies(zone string, life time.Duration) func(*Config) {
	return func(c *Config) {
		c.Chain = []*x509.Certificate{ca.sign(&x509.Certificate{DNSNames: []string{zone}}, c.Zone, life)}
	}
}

// vouches makes a node trust the CA for a pattern, and no one else.
func (ca testCA) vouches(c *Config) {
	c.Peers = []Peer{{Zone: "*.sites.test", CA: x509.NewCertPool()}}
	c.Peers[0].CA.AddCert(ca.Certificate)
}

const siteA, siteB = "a.sites.test", "b.sites.test"

func TestSitesOfOneCA(t *testing.T) {
	root := newCA(t, "root")
	middle := testCA{root.sign(&x509.Certificate{Subject: pkix.Name{CommonName: "middle"}, IsCA: true, BasicConstraintsValid: true}, "middle", time.Minute), t}
	a := newNode(t, siteA, siteB, root.vouches, root.certifies(siteA, time.Hour))
	b := newNode(t, siteB, siteA, root.vouches, middle.certifies(siteB, time.Hour), func(c *Config) { c.Chain = append(c.Chain, middle.Certificate) })
	a.find(b.locator())
	a.start()
	b.start()
	a.Dial(siteB)
	wantUp(t, a, b)
	if s := a.Peers(); len(s) != 1 || !s[0].Connected || s[0].Address != b.locator() || !s[0].Expires.Equal(middle.NotAfter) {
		t.Errorf("got %+v", s)
	}
}

func TestBadCertificates(t *testing.T) {
	ca := newCA(t, "root")
	pinsA := func(c *Config) { c.Peers = append(c.Peers, Peer{Zone: siteA, Keys: peerOf("other").Keys}) }
	same := func(*Config) {}
	for name, tt := range map[string]struct {
		zone             string
		caller, listener func(*Config)
		counter, reason  string
	}{
		"expired":         {siteA, ca.certifies(siteA, -time.Minute), same, "handshake_expired", "has expired"},
		"another zone":    {siteA, ca.certifies("c.sites.test", time.Hour), same, "handshake_wrong_zone", `not for a.sites.test but for ["c.sites.test"]`},
		"another CA":      {siteA, newCA(t, "rival").certifies(siteA, time.Hour), same, "handshake_wrong_ca", "not from its CA"},
		"self-signed":     {siteA, same, same, "handshake_wrong_ca", "not from its CA"},
		"zone is pinned":  {siteA, ca.certifies(siteA, time.Hour), pinsA, "handshake_wrong_key", "not one of those configured"},
		"wildcard":        {siteA, ca.certifies("*.sites.test", time.Hour), same, "handshake_wrong_zone", ""},
		"outside pattern": {"a.test", ca.certifies("a.test", time.Hour), same, "handshake_wrong_zone", ""},
		"two labels down": {"x." + siteA, ca.certifies("x."+siteA, time.Hour), same, "handshake_wrong_zone", ""},
	} {
		t.Run(name, func(t *testing.T) {
			a, b := newNode(t, tt.zone, siteB, tt.caller), newNode(t, siteB, tt.zone, ca.vouches, tt.listener)
			a.find(b.locator())
			b.start()
			a.start()
			if e := a.next(); e.Kind != Down {
				t.Fatalf("got %+v", e)
			}
			if state := fmt.Sprint(b.Peers()); b.count(tt.counter) == 0 || b.count("peer_up") > 0 || !strings.Contains(state, tt.reason) {
				t.Errorf("counted %d of %s, and reports %s", b.count(tt.counter), tt.counter, state)
			}
		})
	}
}

func TestExpiryCutsOff(t *testing.T) {
	t.Parallel()
	ca := newCA(t, "root")
	a, b := newNode(t, siteA, siteB, ca.certifies(siteA, 3*time.Second)), newNode(t, siteB, siteA, ca.vouches)
	a.find(b.locator())
	b.start()
	a.start()
	wantUp(t, a, b)
	if e := b.next(); e.Kind != Gone || !strings.Contains(e.Err.Error(), "expired") || time.Now().Before(a.config.Chain[0].NotAfter) {
		t.Errorf("got %+v", e)
	}
	b.wantNoTunnel()
}

func (n *testNode) wantNoTunnel() {
	n.t.Helper()
	if state, err := n.tunnel.device.IpcGet(); err != nil || strings.Contains(state, "public_key") {
		n.t.Errorf("WireGuard still has a peer: %v", err)
	}
}

func (n *testNode) setTrust(key string, peerKeys ...string) {
	n.t.Helper()
	trust := Trust{Key: keyOf(key)}
	if len(peerKeys) > 0 {
		trust.Peers = []Peer{{Zone: n.peer}}
	}
	for _, name := range peerKeys {
		trust.Peers[0].Keys = append(trust.Peers[0].Keys, publicOf(name))
	}
	if err := n.SetTrust(trust); err != nil {
		n.t.Fatal(err)
	}
}

// Only one side can dial, and each changes its key while packets pass.
func TestRotationLosesNoPacket(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b *testNode) {
		// untilShown passes packets both ways, each of which must arrive, until n's peer has shown a key.
		// An Up does not tell that, as it may be of a connection that was begun with the old one.
		untilShown := func(n *testNode, key string) {
			t.Helper()
			for deadline := time.Now().Add(prompt); time.Now().Before(deadline); {
				a.tun.Outbound <- a.packetTo(b)
				b.tun.Outbound <- b.packetTo(a)
				receive(t, a.tun.Inbound)
				receive(t, b.tun.Inbound)
				if p := n.Peers()[0]; p.Connected && p.Key.Equal(publicOf(key)) {
					return
				}
			}
			t.Fatalf("no connection with the key %q: %+v", key, n.Peers())
		}
		zoneA, zoneB := a.config.Zone, b.config.Zone
		b.setTrust(zoneB, zoneA, "next a")
		a.setTrust("next a", zoneB, "next b")
		untilShown(b, "next a")
		untilShown(a, zoneB)
		b.setTrust("next b", "next a")
		untilShown(a, "next b")
		untilShown(b, "next a")
		if a.count("peer_distrusted")+b.count("peer_distrusted") > 0 {
			t.Error("a peer was cut off")
		}
	})
}

func TestRevocation(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b *testNode) {
		for n, other := range map[*testNode]*testNode{a: b, b: a} {
			if n == a {
				n.setTrust(n.config.Zone)
			} else {
				n.setTrust(n.config.Zone, "another key")
			}
			n.until(Gone)
			n.wantNoTunnel()
			other.until(Down)
			n.setTrust(n.config.Zone, other.config.Zone)
			a.Dial(b.config.Zone)
			a.until(Up)
			b.until(Up)
			for _, n := range [][2]*testNode{{a, b}, {b, a}} { // the dialer's packet proves the new keys
				n[0].tun.Outbound <- n[0].packetTo(n[1])
				receive(t, n[1].tun.Inbound)
			}
		}
	})
}

func TestMadeUpZonesAreBounded(t *testing.T) {
	release := make(chan struct{})
	a := newNode(t, siteA, siteB, newCA(t, "root").vouches, func(c *Config) {
		c.Exchange = func(_ context.Context, q *dns.Msg) (*dns.Msg, error) {
			<-release
			return new(dns.Msg).SetRcode(q, dns.RcodeNameError), nil
		}
	})
	a.start()
	for i := range maxProbes + 1 {
		a.Dial(fmt.Sprint("x", i, ".sites.test"))
	}
	a.Dial("elsewhere.test")
	if len(a.Peers()) != maxProbes || a.count("limit_probes") != 1 {
		t.Errorf("%d are being dialed", len(a.Peers()))
	}
	a.Node.mu.Lock()
	var done []chan struct{}
	for _, l := range a.liaisons {
		done = append(done, l.done)
	}
	a.Node.mu.Unlock()
	close(release)
	for _, c := range done {
		receive(t, c)
	}
	if left := a.Peers(); len(left) > 0 || a.probes > 0 {
		t.Errorf("still has %+v", left)
	}
}

// relay stands in front of a node. It passes TCP as it is, and each UDP packet to
// the node as many times as copies says.
func relay(t *testing.T, to *testNode, copies func(packet []byte) int) netip.AddrPort {
	var tcp *net.TCPListener
	var udp *net.UDPConn
	err := atFreePort(func(port uint16) (err error) {
		at := netip.AddrPortFrom(loopback, port)
		if tcp, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at)); err != nil {
			return err
		}
		if udp, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(at)); err != nil {
			tcp.Close()
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { tcp.Close(); udp.Close() })
	go func() {
		near, err := tcp.Accept()
		if err != nil {
			return
		}
		defer near.Close()
		if far, err := net.Dial("tcp", to.locator().String()); err == nil {
			defer far.Close()
			go func() { _, _ = io.Copy(far, near) }()
			_, _ = io.Copy(near, far)
		}
	}()
	go func() {
		var dialer netip.AddrPort
		for buf := make([]byte, 2048); ; {
			n, from, err := udp.ReadFromUDPAddrPort(buf)
			switch {
			case err != nil:
				return
			case from == to.locator():
				_, _ = udp.WriteToUDPAddrPort(buf[:n], dialer)
			default:
				dialer = from
				for range copies(buf[:n]) {
					_, _ = udp.WriteToUDPAddrPort(buf[:n], to.locator())
				}
			}
		}
	}()
	return tcp.Addr().(*net.TCPAddr).AddrPort()
}

func TestLostHandshakeAndReplay(t *testing.T) {
	t.Parallel()
	a, b := newNode(t, "a.test", "b.test"), newNode(t, "b.test", "a.test")
	seen := 0
	a.find(relay(t, b, func(packet []byte) int {
		if packet[0] != 1 && packet[0] != 4 { // a probe
			return 1
		} else if seen++; seen == 1 {
			return 0
		} else if packet[0] == 4 && len(packet) > 32 { // data
			return 2
		}
		return 1
	}))
	b.start()
	a.start()
	wantUp(t, a, b) // sooner than WireGuard tries again
	second := append(a.packetTo(b), 0)
	second[3]++ // the total length
	a.tun.Outbound <- second
	if got := receive(t, b.tun.Inbound); !bytes.Equal(got, second) {
		t.Errorf("got %x again", got)
	}
	if b.count("tunnel_replay") == 0 || a.count("tunnel_replay") > 0 || a.count("tunnel_handshake_repeated") == 0 {
		t.Errorf("counted %d replays", b.count("tunnel_replay"))
	}
}

// scripted connects to b as a.test, and then sends the given bytes.
func scripted(t *testing.T, b *testNode, script string) {
	der, err := selfSigned("a.test", keyOf("a.test"))
	if err != nil {
		t.Fatal(err)
	}
	c, err := tls.Dial("tcp", b.locator().String(), &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: keyOf("a.test")}},
		NextProtos:   []string{protocol}, InsecureSkipVerify: true,
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	var out []byte
	for _, m := range []Message{{kind: kindHello, zone: "a.test", tunnelKey: tunnelKey{9}}, {kind: kindChoose}, {kind: kindMeet, secret: multipath.Secret{9}}, {kind: kindReady}} {
		out = m.appendTo(out)
	}
	if _, err := c.Write(append(out, unhex(t, script)...)); err != nil {
		t.Fatal(err)
	}
	b.until(Up)
}

func TestBadMessages(t *testing.T) {
	b := newNode(t, "b.test", "a.test")
	b.start()
	scripted(t, b, "86 0003 00000001 830004"+"86 8001 00000002")
	if e := b.next(); e.Kind != Received || e.Message.fault != "truncated item" {
		t.Errorf("got %+v", e)
	}
	if e := b.next(); e.Kind != Down || b.count("limit_message_size") != 1 || b.Peers()[0].Cause == "" || e.Err.Error() != errOversized.Error() {
		t.Errorf("got %+v, and %+v", e, b.Peers())
	}
}

func TestHandshakeFloodSparesPeers(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b *testNode) {
		// From many loopback addresses, to pass the share of each and meet the total.
		closed := make(chan struct{}, maxHandshakes+1)
		for i := range cap(closed) {
			dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 1, byte(1+i/maxSourceHandshakes))}}
			dialAndStall(t, dialer, b, closed)
		}
		receive(t, closed)
		a.tun.Outbound <- a.packetTo(b)
		a.Send(b.config.Zone, Message{kind: kindList})
		receive(t, b.tun.Inbound)
		if e := b.next(); e.Kind != Received || b.count("limit_handshakes") == 0 {
			t.Errorf("got %+v, with %d turned away", e, b.count("limit_handshakes"))
		}
	})
}

func TestSetTrustChangesAllOrNothing(t *testing.T) {
	a := newNode(t, "a.test", "b.test")
	defer a.Close()
	ca := newCA(t, "root")
	for want, trust := range map[string]Trust{
		"another key":      {Key: keyOf("x"), Chain: []*x509.Certificate{ca.Certificate}},
		"no key and no CA": {Key: keyOf("x"), Peers: []Peer{{Zone: "c.test"}}},
		"cannot have keys": {Key: keyOf("x"), Peers: []Peer{{Zone: "*.test", Keys: []ed25519.PublicKey{publicOf("c")}}}},
	} {
		before := a.currentTrust()
		if err := a.SetTrust(trust); !strings.Contains(fmt.Sprint(err), want) || a.currentTrust() != before {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
