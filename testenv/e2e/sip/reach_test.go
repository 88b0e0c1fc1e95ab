package sip

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/matrix"
	"customeredge/testenv/internal/softphone"
	"customeredge/testenv/internal/testbed"
)

// forgetful returns a topology whose gateways soon forget an idle UDP flow.
func forgetful(more ...string) *testbed.Topology {
	topo := matrix.Topology(more...)
	for _, c := range topo.Configs() {
		c.Timeouts.UDP = 2 * time.Second
	}
	return topo
}

func (w *world) waitForNoFlows(t *testing.T) {
	t.Helper()
	for _, g := range w.Gateways() {
		check(t, testbed.Until(t.Context(), func() error {
			flows, err := g.Flows(t.Context())
			if len(flows) > 0 {
				return fmt.Errorf("%s still has %d flows, such as %+v", g.Name, len(flows), flows[0])
			}
			return err
		}))
	}
}

// Phones are called, and later hung up on, when the gateways have no flow left.
func TestNoKeepAlive(t *testing.T) {
	t.Parallel()
	w := newWorldOf(t, forgetful("twin"), testbed.SIPServerOptions{})
	var calls [][2]*party
	for _, mode := range []matrix.Mode{matrix.Addresses, matrix.Names} {
		for _, callee := range []*party{
			w.phone(t, "aP", mode),
			w.phone(t, "bA", mode),
			// In another realm than its server, so it too needs a pinhole.
			w.register(t, "twin", softphone.Options{Server: matrix.Placement("aA").Server(mode)}),
		} {
			calls = append(calls, [2]*party{w.phone(t, "dP", mode), callee})
		}
	}
	w.waitForNoFlows(t)
	for _, c := range calls {
		defer trace(t, c[0], c[1])
		check(t, softphone.Call(t.Context(), c[0], c[1]))
	}
	w.waitForNoFlows(t)
	for _, c := range calls {
		talkAndHangUp(t, c[1], c[0])
		unregister(t, c[0], c[1])
	}
	w.settle(t)
}

// The matrix has the other scenarios without Record-Route.
func TestByeGoesRoundTheServersSite(t *testing.T) {
	t.Parallel()
	w := newWorldOf(t, matrix.Topology(), testbed.SIPServerOptions{NoRecordRoute: true})
	w.each(t, matrix.BothWays("aB-cB dA-bA aA-cB", matrix.Addresses, matrix.Names), wholeCall)
}

func TestPhonesOnTheLAN(t *testing.T) {
	t.Parallel()
	w := newWorldOf(t, matrix.Topology("twin"), testbed.SIPServerOptions{})
	t.Run("all", func(t *testing.T) {
		for name, c := range map[string]struct{ host, server string }{
			// The gateway sees nothing of this phone's SIP, only of its server's.
			"by the server's real address":    {"hosta", "10.1.0.10"},
			"by the server's public address":  {"hosta", "198.51.100.10"},
			"in a realm with the same subnet": {"twin", "sip.cesa.test"},
		} {
			for _, other := range []matrix.Placement{"aA", "cA", "cP", "bA", "bB", "dA", "dP"} {
				t.Run(name+"/"+string(other), func(t *testing.T) {
					t.Parallel()
					near, far := w.register(t, c.host, softphone.Options{Server: c.server}), w.phone(t, other, matrix.Addresses)
					defer trace(t, near, far)
					wholeCall(t, near, far)
					near.Audio, far.Audio = w.stream(t, c.host, w.port()), w.stream(t, other.Host(), w.port())
					check(t, softphone.CallAt(t.Context(), "sip:"+near.User+"@sip.cesa.test", far, near))
					talkAndHangUp(t, far, near)
					unregister(t, near, far)
				})
			}
		}
	})
	w.settle(t)
}

// stun returns how coturn sees a port of a host, and leaves that port free.
func (w *world) stun(t *testing.T, host string, port uint16) netip.AddrPort {
	t.Helper()
	const cookie, xorMappedAddress = "\x21\x12\xa4\x42", 0x20
	c, err := w.Host(host).ListenUDP(fmt.Sprint(":", port))
	check(t, err)
	check(t, c.SetDeadline(time.Now().Add(testbed.Patience)))
	_, err = c.WriteToUDPAddrPort([]byte("\x00\x01\x00\x00"+cookie+rand.Text()[:12]), netip.AddrPortFrom(w.Host("dns").Addr(), 3478))
	check(t, err)
	reply := make([]byte, 1500)
	n, err := c.Read(reply)
	check(t, err)
	check(t, c.Close())
	check(t, w.Host(host).AwaitFree(t.Context(), "udp", port))

	be := binary.BigEndian
	for a := reply[20:n]; len(a) >= 12; a = a[4+(be.Uint16(a[2:])+3)&^3:] {
		if be.Uint16(a) == xorMappedAddress {
			addr := [4]byte{a[8] ^ cookie[0], a[9] ^ cookie[1], a[10] ^ cookie[2], a[11] ^ cookie[3]}
			return netip.AddrPortFrom(netip.AddrFrom4(addr), be.Uint16(a[6:])^be.Uint16([]byte(cookie)))
		}
	}
	t.Fatalf("no address in %x", reply[:n])
	return netip.AddrPort{}
}

func TestAddressFromSTUN(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "turnserver")
	w := newWorld(t)
	server := w.Host("dns")
	_, err := server.StartServer(t.Context(), "udp", 3478, "turnserver", "-n", "--stun-only", "--no-cli", "--no-tls", "--no-dtls",
		"--no-tcp", "-L", server.Addr().String(), "--log-file", "stdout", "--pidfile", "turnserver.pid", "--db", "turndb")
	check(t, err)

	for _, r := range matrix.BothWays("aP-dP aP-bP aP-cP aA-bB aB-dB", matrix.Addresses) {
		for _, taken := range []bool{false, true} {
			t.Run(fmt.Sprint(r, "/own ports taken=", taken), func(t *testing.T) {
				sip, rtp, holder := w.port(), w.port(), "hosta"
				if taken {
					holder = "hostc"
				}
				w.stun(t, holder, sip)
				w.stun(t, holder, rtp)
				t.Parallel() // only now, or another test's port could move to one of these

				learn := func(port uint16) netip.AddrPort {
					public := w.stun(t, "hosta", port)
					if moved := public.Port() != port; moved != taken {
						t.Fatalf("port %d is seen as %s", port, public)
					}
					return public
				}
				phone := func(at matrix.Placement) *party {
					if at.Host() != "hosta" {
						return w.phone(t, at, r.Mode)
					}
					p := w.register(t, "hosta", softphone.Options{Server: at.Server(r.Mode), Port: sip, Public: learn(sip)})
					public := learn(rtp)
					p.Audio = w.stream(t, "hosta", rtp)
					p.Audio.Public = public
					return p
				}
				caller, callee := phone(r.Caller), phone(r.Callee)
				defer trace(t, caller, callee)
				wholeCall(t, caller, callee)

				a, other := caller, callee
				if a.Host.Name != "hosta" {
					a, other = other, a
				}
				if other.Host.Name == "hostd" && other.Audio.Remote[softphone.RTP] != a.Audio.Public {
					t.Errorf("the SDP had %s, and arrived with %s", a.Audio.Public, other.Audio.Remote[softphone.RTP])
				}
				if a.Server == "sip.public.test" {
					if got := w.registration(t, "sippub", a).URIs("Contact")[0]; got != a.Contact() {
						t.Errorf("the Contact %s arrived as %s", a.Contact(), got)
					}
				}
			})
		}
	}
}

func records[T dns.RR](t *testing.T, h *testbed.Host, name string, kind uint16) (found []T) {
	t.Helper()
	reply, err := h.Exchange(t.Context(), "udp", h.DNS, new(dns.Msg).SetQuestion(name, kind))
	check(t, err)
	for _, rr := range reply.Answer {
		if r, ok := rr.(T); ok {
			found = append(found, r)
		}
	}
	return found
}

// A phone that knows only the zone finds the server, as in RFC 3263.
func TestFindingTheServer(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	for place, host := range map[string]string{"LAN": "hosta", "peer's LAN": "hostb", "public": "hostd"} {
		for service, tcp := range map[string]bool{"SIP+D2U": false, "SIP+D2T": true} {
			t.Run(place+"/"+service, func(t *testing.T) {
				t.Parallel()
				h := w.Host(host)
				var servers []*dns.SRV
				for _, r := range records[*dns.NAPTR](t, h, "cesa.test.", dns.TypeNAPTR) {
					if r.Service == service && strings.EqualFold(r.Flags, "s") {
						servers = append(servers, records[*dns.SRV](t, h, r.Replacement, dns.TypeSRV)...)
					}
				}
				if len(servers) != 1 {
					t.Fatalf("found the servers %v", servers)
				}
				server := fmt.Sprint(strings.TrimSuffix(servers[0].Target, "."), ":", servers[0].Port)
				w.registration(t, "sipa", w.register(t, host, softphone.Options{Server: server, TCP: tcp}))
			})
		}
	}
}
