package engine_test

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/nat"
)

// probe is an ALG that does nothing but apply the translation rule. Its
// datagrams are "PURPOSE HOST:PORT [TOKEN]", and its leases last a minute.
type probe struct {
	leases []alg.Lease
	last   alg.Flow                // that it has followed
	flows  map[netip.Addr]alg.Flow // for tests to keep some in
}

const probePort, probeNamePort = 7000, 7001

func (*probe) Spec() alg.Spec {
	return alg.Spec{Name: "probe", Protos: []alg.Proto{alg.UDP}, Ports: []uint16{probePort}, NamePorts: []uint16{probeNamePort}}
}

func (p *probe) Follow(f alg.Flow) alg.Handler {
	p.last = f
	return probeFlow{p, f}
}

type probeFlow struct {
	*probe
	alg.Flow
}

func (probeFlow) Split(alg.Side, []byte) (int, error) { panic("not a stream") }

func (f probeFlow) Edit(from alg.Side, msg []byte) ([]alg.Edit, error) {
	var purpose, hostPort string
	var a alg.Addr
	_, _ = fmt.Sscan(string(msg), &purpose, &hostPort, &a.Token)
	host, port, err := net.SplitHostPort(hostPort)
	if err != nil {
		return nil, err
	}
	n, _ := strconv.Atoi(port)
	if a.IP, err = netip.ParseAddr(host); err != nil {
		a.Name = host
	}
	a.Port = uint16(n)
	u := alg.Use{Proto: alg.UDP, Pair: purpose == "media"}
	u.Purpose = map[string]alg.Purpose{"signalling": alg.Signalling, "media": alg.Media, "data": alg.Data}[purpose]
	t, ok := f.Decode(from, a, u)
	if !ok {
		return nil, nil
	}
	if u.Lease, err = f.Lease(from, time.Minute, nil); err != nil {
		return nil, err
	}
	f.leases = append(f.leases, u.Lease)
	if a, err = f.Encode(from.Other(), t, u); a.IP.IsValid() {
		a.Name = a.IP.String()
	}
	return []alg.Edit{{End: len(msg), Text: fmt.Sprintf("%s %s:%d %s", purpose, a.Name, a.Port, a.Token)}}, err
}

// newProbeWorld opens the probe's ports on site A's server.
func newProbeWorld(t *testing.T) *world {
	w := newWorld(t)
	w.a.yaml = strings.Replace(w.a.yaml, "udp/5060", "udp/7000-7001", 1)
	w.a.start()
	w.connect()
	t.Cleanup(func() {
		w.wait(20 * time.Minute)
		w.a.expectIdle()
		w.b.expectIdle()
	})
	return w
}

// A line is a probe flow between two machines.
type line struct {
	ends [2]machine
	dst  [2]netip.AddrPort // where each end sends
	port uint16
}

func (w *world) line(from, to string, port uint16) *line {
	w.t.Helper()
	l := &line{ends: [2]machine{w.machine(from), w.machine(to)}, port: port}
	l.dst[0] = l.ends[0].find(l.ends[1], port)
	l.ends[0].udp(port, l.dst[0], "hello")
	l.dst[1] = l.ends[1].receive().Src
	return l
}

// forth and back send an address along the line, and return what arrives.
func (l *line) forth(purpose, address string) string { return l.pass(0, purpose, address) }
func (l *line) back(purpose, address string) string  { return l.pass(1, purpose, address) }

func (l *line) pass(from int, purpose, address string) string {
	l.ends[0].w.t.Helper()
	l.ends[from].udp(l.port, l.dst[from], purpose+" "+address)
	return strings.TrimSpace(strings.TrimPrefix(string(l.ends[from^1].receive().Payload()), purpose))
}

func TestEachReceiverGetsItsOwnSpelling(t *testing.T) {
	w := newProbeWorld(t)
	c, s := w.machine("hostc"), w.machine("sip")
	local, named, public := w.line("hostc", "sip", probePort), w.line("hostc", "sip", probeNamePort), w.line("hostc", "hostd", probePort)
	proxy := s.find(c, 10000).String()

	expect(t, "to a host", local.forth("media", "10.1.0.121:10000"), proxy)
	expect(t, "back again", local.back("media", proxy), "10.1.0.121:10000")
	expect(t, "a public address", local.forth("media", "203.0.113.4:10000"), "203.0.113.4:10000")
	expect(t, "to the public", public.forth("media", "10.1.0.121:10000"), "198.51.100.1:10000")
	expect(t, "back from there", public.back("media", "198.51.100.1:10000"), "10.1.0.121:10000")
	expect(t, "our mapping, to a host", w.line("hostd", "sip", probePort).forth("media", "198.51.100.1:10000"), proxy)
	expect(t, "learned by STUN", public.forth("media", "198.51.100.1:10000"), "198.51.100.1:10000")
	expect(t, "its own name", local.forth("media", "HostC.cesa.test.:10000"), proxy)
	expect(t, "a name in passing", local.forth("mention", "hostc.cesa.test:1"), "hostc.cesa.test:1")

	name := named.forth("media", "10.1.0.121:10000")
	if got, err := s.lookup(strings.TrimSuffix(name, ":10000")); err != nil || netip.AddrPortFrom(got, 10000).String() != proxy {
		t.Errorf("the name %s is %v, %v", name, got, err)
	}
	expect(t, "the name, back again", named.back("media", name), "10.1.0.121:10000")
	expect(t, "another site's name", named.forth("media", "ip-198-51-100-2.cesb.test:2000"), "ip-198-51-100-2.cesb.test:2000")
	expect(t, "our address in passing", w.line("hostd", "sip", probePort).forth("mention", "198.51.100.1:0"), "198.51.100.1:0")
	expect(t, "a name for the public", w.line("hostc", "hostd", probeNamePort).forth("media", "10.1.0.121:10000"), "ip-198-51-100-1.cesa.test:10000")
}

func TestMediaNarrowsToItsFirstSender(t *testing.T) {
	w := newProbeWorld(t)
	c, d, e := w.machine("hostc"), w.machine("hostd"), w.machine("hoste")
	c.udp(40000, d.at(3478), "a STUN exchange, which is not media")
	d.udp(3478, d.receive().Src, "x")
	c.receive()
	public := w.line("hostc", "hostd", probePort).forth("media", "10.1.0.121:40000")
	lease := w.a.probe.leases[0]
	other := w.public("203.0.113.6")

	expect(t, "the first sender", e.reaches(c, 1, public), true)
	expect(t, "from its next port", e.reaches(c, 2, public), true)
	expect(t, "a second sender", other.reaches(c, 1, public), false)
	lease.Expect(nat.Endpoint{Kind: nat.Public, Addr: other.addr})
	expect(t, "after a fork", other.reaches(c, 1, public), true)

	for range 3 {
		w.wait(4 * time.Minute)
		expect(t, "past the lease's time", e.reaches(c, 1, public), true)
	}
	lease.End()
	expect(t, "after the lease", e.reaches(c, 1, public), false)
}

func TestMediaPinholesCloseOnSilence(t *testing.T) {
	w := newProbeWorld(t)
	public := w.line("hostc", "hostd", probePort).forth("media", "10.1.0.121:40000")
	w.machine("hoste").reaches(w.machine("hostc"), 1, public)
	w.wait(5*time.Minute + 5*time.Second)
	expect(t, "pinholes", w.a.Status().Pinholes, 0)
}

func TestSignallingAndDataAdmitOnlyTheOtherParty(t *testing.T) {
	w := newProbeWorld(t)
	c, d, e := w.machine("hostc"), w.machine("hostd"), w.machine("hoste")
	l := w.line("hostc", "hostd", probePort)
	contact, data := l.forth("signalling", "10.1.0.121:5080"), l.forth("data", "10.1.0.121:6000")
	expect(t, "signalling from a third party", e.reaches(c, 1, contact), false)
	expect(t, "data from a third party", e.reaches(c, 1, data), false)
	expect(t, "data", d.reaches(c, 1, data), true)
	expect(t, "a second data flow", d.reaches(c, 2, data), false)

	d.udp(1, addrPort(contact), "mention "+contact)
	expect(t, "a followed flow on other ports", string(c.receive().Payload()), "mention 10.1.0.121:5080 ")
	w.a.probe.leases[0].Expect(nat.Endpoint{Kind: nat.Public, Addr: e.addr})
	expect(t, "an expected party", e.reaches(c, 1, contact), true)

	expect(t, "a public third party", l.forth("data", "192.0.2.9:6000"), "192.0.2.9:6000")
	for _, refused := range []string{"data 10.1.0.120:6000", "data 192.168.0.9:6000", "data 10.1.0.121:22", "media 10.1.0.121:22", "signalling 10.1.0.121:22"} {
		w.a.expectDrop(reason.MessageRefused, func() { c.udp(probePort, d.at(probePort), refused) })
	}
}

func TestDataOnAnALGsPortIsNotFollowed(t *testing.T) {
	w := newProbeWorld(t)
	data := w.line("hostc", "hostd", probePort).forth("data", "10.1.0.121:7001")
	w.machine("hostd").udp(1, addrPort(data), "mention 10.1.0.121:1")
	expect(t, "the payload", string(w.machine("hostc").receive().Payload()), "mention 10.1.0.121:1")
}

func TestOnlyAHostOrItsServerOffers(t *testing.T) {
	w := newProbeWorld(t)
	expect(t, "a neighbour", w.line("hosta", "hostd", probePort).forth("media", "10.1.0.121:10000"), "192.0.0.8:10000")
	server := w.line("sip", "hostd", probePort)
	expect(t, "the server, for another realm", server.forth("media", "10.2.0.11:10000"), "10.2.0.11:10000")
	expect(t, "pinholes", w.a.Status().Pinholes, 0)
	expect(t, "the server, for its realm", w.machine("hostd").reaches(w.machine("hostc"), 1, server.forth("media", "10.1.0.121:10000")), true)
}

// An outsider names our hosts in every way it can, and the server repeats it.
func TestRelayingIsNotOffering(t *testing.T) {
	w := newProbeWorld(t)
	in, out := w.line("hostd", "sip", probePort), w.line("sip", "hoste", probePort)
	proxy := w.machine("sip").find(w.machine("hostc"), 0).Addr().String()
	for _, host := range []string{
		"10.1.0.121", "10.1.0.10", proxy, "198.51.100.1", "198.51.100.10", "hostc.cesa.test", "sip.cesa.test", "ip-10-1-0-10.cesa.test",
		site.IDName(w.a.Site.Hosts.ByName("hostc").ID, "cesa.test"), site.IDName(w.a.Site.Hosts.ByName("sip").ID, "cesa.test"),
	} {
		for _, purpose := range []string{"media", "signalling"} {
			out.forth(purpose, in.forth(purpose, host+":6379"))
			for _, name := range []string{"hostc", "sip"} {
				if w.a.ALGs.LeadTo(nat.Target{Endpoint: w.a.Site.Hosts.ByName(name).Endpoint(), Port: 6379}, nat.UDP) {
					t.Fatalf("%s %s opened a port of %s", purpose, host, name)
				}
			}
		}
	}
}

func TestAForeignAddressIsInertAndRestored(t *testing.T) {
	w := newProbeWorld(t)
	l := w.line("hostd", "sip", probePort)
	inert := l.forth("media", "10.1.0.121:10000")
	w.a.expectDrop(reason.StandIn, func() { w.machine("sip").udp(1, addrPort(inert), "x") })
	w.machine("sip").expectError(3, 1, addrPort(inert))
	expect(t, "on the way back", l.back("media", inert), "10.1.0.121:10000")
	expect(t, "pinholes", w.a.Status().Pinholes, 0)
}

func TestAThirdPartyGoesOutAsAToken(t *testing.T) {
	w := newProbeWorld(t)
	proxy := w.line("phone", "sip", probePort).forth("signalling", "10.1.0.130:5060")
	l := w.line("sip", "hostd", probePort)
	token := l.forth("signalling", proxy)
	if !strings.HasPrefix(token, "198.51.100.10:7000 ") {
		t.Errorf("went out as %q", token)
	}
	expect(t, "a second time", l.forth("signalling", proxy), token)
	expect(t, "on the way back", l.back("mention", token), proxy)
}

func TestANeighbourThatTheReceiverKnowsNeedsNoToken(t *testing.T) {
	w := newProbeWorld(t)
	contact := w.line("hostc", "hostd", probePort).forth("signalling", "10.1.0.121:5080")
	l := w.line("hosta", "hostd", probePort)
	expect(t, "passed back", l.forth("mention", l.back("mention", contact)), contact)
}

func TestAPeersMediaIsBorrowed(t *testing.T) {
	w := newProbeWorld(t)
	phone, s := w.machine("phone"), w.machine("sip")
	proxy := w.line("phone", "sip", probePort).forth("media", "10.1.0.130:40000")
	l := w.line("sip", "hostd", probePort)
	public := l.forth("media", proxy)
	if p := addrPort(public); p.Addr() != addr("198.51.100.2") || p.Port()%2 != 0 {
		t.Errorf("went out as %v", p)
	}
	expect(t, "on the way back", l.back("media", public), proxy)
	expect(t, "directly", w.machine("hostd").reaches(phone, 1, public), true)

	for range 3 { // long after site A, which sees no media, has let go
		w.wait(4 * time.Minute)
		expect(t, "later", w.machine("hostd").reaches(phone, 1, public), true)
	}
	proxy = w.line("phone", "sip", probePort).forth("media", "10.1.0.130:40000")
	rtcp := netip.AddrPortFrom(addrPort(proxy).Addr(), 40001).String()
	expect(t, "through the tunnel, to a host with no rules", s.reaches(phone, 1, rtcp), true)
	unoffered := netip.AddrPortFrom(addrPort(proxy).Addr(), 50000).String()
	expect(t, "a port that was not offered", l.forth("media", unoffered), "192.0.0.8:50000")
}

func TestOffersAreCappedForEachHost(t *testing.T) {
	w := newProbeWorld(t)
	c, a := w.line("hostc", "hostd", probePort), w.line("hosta", "hostd", probePort)
	for port := uint16(2000); w.a.drops()[reason.MessageRefused] == 0; port += 2 {
		c.ends[0].udp(probePort, c.dst[0], fmt.Sprint("media 10.1.0.121:", port))
	}
	delete(w.inbox, c.ends[1].place)
	expect(t, "the limit", w.a.Status().Counters["probe.port_share"], 1)
	expect(t, "another host", w.machine("hoste").reaches(a.ends[0], 1, a.forth("media", "10.1.0.120:2000")), true)
}

func TestAnALGCanBeOffForAHost(t *testing.T) {
	w := newProbeWorld(t)
	w.a.yaml = strings.Replace(w.a.yaml, "address: 10.1.0.121", "address: 10.1.0.121, disable_alg: [probe]", 1)
	w.a.start()
	expect(t, "off", w.line("hostc", "hostd", probePort).forth("media", "10.1.0.121:2000"), "10.1.0.121:2000")
	l := w.line("hosta", "hostd", probePort)
	expect(t, "on", l.forth("media", "10.1.0.120:2000"), "198.51.100.1:2000")
	expect(t, "unreadable, like the line's first", w.a.Status().Counters["probe.unreadable"], 1)
}

// Whatever an outsider has written, it opens no host and leaves nothing behind.
func FuzzDecode(f *testing.F) {
	for _, address := range []string{"10.1.0.121:9", "198.18.0.1:9", "198.51.100.1:9 token", "hostc.cesa.test:9", "id-0000002a.cesb.test:9"} {
		f.Add("media "+address, false)
		f.Add("signalling "+address, true)
	}
	f.Fuzz(func(t *testing.T, message string, names bool) {
		w := newProbeWorld(t)
		l := w.line("hostd", "sip", map[bool]uint16{false: probePort, true: probeNamePort}[names])
		l.ends[0].udp(l.port, l.dst[0], message[:min(len(message), 1000)])
		w.wait(engine.ParkTimeout + time.Second)
		expect(t, "pinholes", w.a.Status().Pinholes, 0)
	})
}
