package engine_test

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/dhcp"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/portmap"
	"customeredge/ces/internal/table"
	"customeredge/cetp"
	"customeredge/dnsproxy"
	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/nat"
)

var chaosSeeds = flag.Uint64("chaos", 6, "how many seeds TestChaos tries")

// chaosSite is site A's config. Each <a|b> is a choice that a reload may change.
const chaosSite = `
zone: cesa.test
limits: {flows: 200, flows_per_host: <100|100|8>}
uplinks: [{interface: wan0, pool: [<198.51.100.20|198.51.100.20|198.51.100.1>]}]
realms:
<  - {name: office, interface: lan0, OFFICE}
  - {name: lab, interface: lan1}|  - {name: office, interface: lan0, OFFICE}
  - {name: lab, interface: lan1, isolated: true}|  - {name: office, interface: lan1, OFFICE}
  - {name: lab, interface: lan0}>
  - {name: <guest|guest|visitors>, interface: lan2, leases: /guests<|, allow: [{from: [local, peers], ports: PORTS}]>}
hosts:
  - {name: <hosta|hosta|alpha>, realm: office, address: <10.1.0.120|10.1.0.120|10.1.0.50>, allow: [{from: <ALL|ALL|local>, ports: PORTS}]}
  - {name: hostc, realm: office, address: 10.1.0.121<|, policy: {offer: [name]}|, disable_alg: [sip, ftp]|, deny: [{to: peers}]>}
  - {name: twin, realm: lab, address: 10.1.0.120, allow: [{from: ALL, ports: PORTS}]<||, forwards: [{port: udp/5060}]>}
  - {name: sip, realm: office, address: 10.1.0.10, sip_server: true, allow: [{from: ALL, ports: PORTS}]<, public_address: 198.51.100.10|>}
<|  - {name: nas, realm: office, forwards: [{port: tcp/21}], allow: [{from: ALL, ports: PORTS}]}|  - {name: nas, realm: lab, address: 10.1.0.51}>
<|  - {name: laptop, realm: office, mac: "02:00:00:00:00:01"}>
`

var (
	chaosChoice = regexp.MustCompile(`<[^>]*>`)
	chaosMacros = strings.NewReplacer(
		"OFFICE", "leases: /leases, port_mapping: true", "ALL", "[local, peers, public]",
		"PORTS", "[tcp/21, tcp/80, udp/5060, tcp/5060, udp/7000, udp/8000, icmp]")
	chaosNames = []string{"hosta", "hostc", "twin", "sip", "nas", "laptop"}
	mediaLine  = regexp.MustCompile(`c=IN IP4 ([\d.]+)\r\nt=0 0\r\nm=audio (\d+)`)
)

// chaos does at random all that can happen to two sites.
type chaos struct {
	*world
	r        *rand.Rand
	machines []machine
	choices  []int
	peers    string
	calls    int

	mapped    []netip.Addr // that hosts may also call
	meanwhile func()       // before each step, unless it is nil
}

func pick[T any](c *chaos, among ...T) T { return among[c.r.IntN(len(among))] }

func TestChaos(t *testing.T) {
	runChaos(t, 1)
}

// With housekeeping that lags, packets meet flows, leases and hosts that a change has
// yet to reach.
func TestChaosWithHousekeepingBehind(t *testing.T) { runChaos(t, 15) }

// runChaos checks the sites, and so has them catch up, once in some steps.
func runChaos(t *testing.T, steps int, prepare ...func(*chaos)) {
	for seed := range *chaosSeeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			c := newChaos(t, seed)
			for _, f := range prepare {
				f(c)
			}
			c.behind = steps > 1
			for step := 0; step < 600 && !t.Failed(); step++ {
				c.step()
				c.settle()
				if step%steps == 0 {
					c.a.expectSound()
					c.b.expectSound()
				}
			}
			c.behind = false
			if t.Failed() {
				return
			}
			for _, s := range []*simSite{c.a, c.b} {
				s.slow, s.diskErr = false, nil
				s.sync()
			}
			c.connect()
			for range 200 {
				c.now = c.now.Add(15 * time.Minute)
				c.wait(time.Second)
			}
			for _, s := range []*simSite{c.a, c.b} {
				s.expectIdle()
				for b := range s.Table.Bindings.All() {
					expect(t, "whether "+s.Table.NameOf(b.Endpoint)+" is pinned", b.Pinned(), false)
				}
			}
		})
	}
}

func newChaos(t *testing.T, seed uint64) *chaos {
	c := &chaos{world: newWorld(t), r: rand.New(rand.NewPCG(seed, 1))}
	c.peers = c.a.yaml[strings.LastIndex(c.a.yaml, "peers: "):]
	c.choices = make([]int, len(chaosChoice.FindAllString(chaosSite, -1)))
	c.a.yaml = c.config()
	c.b.yaml = strings.Replace(c.b.yaml, "[tcp/80, udp/8000, icmp]", chaosMacros.Replace("PORTS"), 1)
	for _, s := range []*simSite{c.a, c.b} {
		if seed%3 != 0 {
			s.cache = make(memoryCache)
		}
		s.start()
	}
	c.connect()
	add := func(s *simSite, l nat.Link, addrs ...string) {
		for _, a := range addrs {
			c.machines = append(c.machines, machine{place{s, l, addr(a)}, c.world, a})
		}
	}
	add(c.a, office, "10.1.0.120", "10.1.0.121", "10.1.0.10", "10.1.0.50", "10.1.0.51")
	add(c.a, lab, "10.1.0.120", "10.1.0.121", "10.1.0.10")
	add(c.a, guest, "10.2.0.11")
	add(c.b, office, "10.1.0.120", "10.1.0.130")
	add(nil, wan, "203.0.113.4", "203.0.113.5")
	return c
}

func (c *chaos) config() string {
	i := -1
	return chaosMacros.Replace(chaosChoice.ReplaceAllStringFunc(chaosSite, func(choice string) string {
		i++
		among := strings.Split(choice[1:len(choice)-1], "|")
		return among[c.choices[i]%len(among)]
	})) + c.peers
}

func (c *chaos) step() {
	if c.meanwhile != nil {
		c.meanwhile()
	}
	switch n := c.r.IntN(100); {
	case n < 35:
		c.begin(pick(c, c.machines...))
	case n < 78:
		for _, m := range c.machines {
			inbox := c.inbox[m.place]
			for range inbox[:min(len(inbox), 3)] {
				c.respond(m, m.receive())
			}
		}
	case n < 84:
		c.wait(pick(c, engine.TickInterval, time.Second, 3*time.Second, 40*time.Second))
	case n < 90:
		c.moveHosts()
	default:
		c.disturb(pick(c, c.a, c.a, c.b))
	}
}

// target returns an address that m could have been given.
func (c *chaos) target(m machine) netip.Addr {
	name := pick(c, chaosNames...)
	a := addr(pick(c, "203.0.113.4", "203.0.113.5", "198.51.100.1", "198.51.100.10", "198.51.100.20"))
	var found netip.Addr
	switch {
	case c.r.IntN(4) == 0:
	case m.site != nil && len(c.mapped) > 0 && c.r.IntN(2) == 0:
		found = pick(c, c.mapped...)
	case m.site != nil:
		found, _ = m.lookup(pick(c, name+".cesa.test", name+".cesa.test", "hostb.cesb.test"))
	default:
		if found, _ = c.a.Public.Address(name); !found.IsValid() {
			found, _, _ = c.a.Reserve(c.now, dnsproxy.Requester{Addr: m.addr, Verified: true}, name)
		}
	}
	if found.IsValid() {
		return found
	}
	return a
}

func (c *chaos) begin(m machine) {
	if m.site != nil && m.site.slow {
		m.site.sync() // a lookup would wait for ever
		m.site.slow = false
		defer func() { m.site.slow = true }()
	}
	dst := c.target(m)
	to := func(port uint16) netip.AddrPort { return netip.AddrPortFrom(dst, port) }
	switch c.r.IntN(8) {
	case 0:
		m.open(pick(c, nat.UDP, nat.ICMP), pick[uint16](c, 1000, 40000, 8000), to(pick[uint16](c, 8000, 40000, 1000)))
	case 1, 2:
		m.open(nat.TCP, 2000+uint16(c.r.IntN(4)), to(pick[uint16](c, 21, 21, 80, 5060)))
	case 3:
		m.udp(probePort, to(probePort), c.probeText(m))
	case 4:
		m.udp(5060, to(5060), c.request(m, "REGISTER"))
	default:
		m.udp(5060, to(5060), c.request(m, "INVITE"))
	}
}

// mention returns an address for m to put in a message, most often its own.
func (c *chaos) mention(m machine) string {
	if len(c.mapped) > 0 && c.r.IntN(5) == 0 {
		return pick(c, c.mapped...).String()
	}
	return pick(c, m.addr, m.addr, m.addr, pick(c, c.machines...).addr, addr("198.51.100.1"), c.a.Site.Config.ProxyPool.Addr().Next()).String()
}

func (c *chaos) probeText(m machine) string {
	return fmt.Sprintf("%s %s:%d", pick(c, "signalling", "media", "data", "mention"), c.mention(m), pick(c, 40000, 7000, 8000))
}

func (c *chaos) request(m machine, method string) string {
	c.calls++
	return strings.NewReplacer("Call-ID: 1", fmt.Sprint("Call-ID: ", c.calls), "UDP 10.1.0.121", "UDP "+m.name).Replace(
		sipMessage(method+" sip:d@x.test SIP/2.0", "1 "+method, "", "c@"+c.mention(m), c.mention(m)))
}

// respond carries on whatever conversation a packet is of.
func (c *chaos) respond(m machine, v *packet.View) {
	switch {
	case v.IsError(), v.Flags()&packet.RST != 0, v.IsEchoReply(), c.r.IntN(10) == 0:
	case c.r.IntN(20) == 0:
		m.send(packet.Error(nil, m.addr, packet.HostUnreachable, v).Bytes)
	case v.Proto == nat.ICMP, v.IsSYN():
		reply := answer(v)
		if v.Proto == nat.TCP {
			reply.Ack = v.Segment().Seq + 1
		}
		m.send(reply.Bytes())
	case v.Proto == nat.TCP:
		c.respondTCP(m, v)
	case v.Dst.Port() == probePort:
		m.udp(probePort, v.Src, c.probeText(m))
	default:
		m.udp(v.Dst.Port(), v.Src, c.respondSIP(m, string(v.Payload())))
	}
}

func (c *chaos) respondTCP(m machine, v *packet.View) {
	got := v.Segment()
	if len(got.Payload) == 0 && got.Flags == packet.ACK && c.r.IntN(2) == 0 {
		return
	}
	reply := packet.Segment{Seq: got.Ack, Window: 0xffff}
	got.Flags &^= packet.ACK
	reply.Ack = got.Reset().Ack
	reply.Flags = packet.ACK | pick[uint8](c, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, packet.FIN, packet.RST)
	socket := strings.ReplaceAll(c.mention(m), ".", ",") + ",156,64"
	var text string
	switch {
	case v.Src.Port() == 21:
		text = pick(c, "PORT "+socket, "PORT "+socket, "PASV", "EPSV", "AUTH TLS", "USER u") + "\r\n"
		m.open(nat.TCP, 3000, netip.AddrPortFrom(v.Src.Addr(), 40000))
	case v.Dst.Port() == 21:
		text = pick(c, "220 hello", "200 ok", "227 ("+socket+")", "229 (|||40000|)", "234 go on") + "\r\n"
		m.open(nat.TCP, 20, netip.AddrPortFrom(v.Src.Addr(), 40000))
	case v.Src.Port() == 80:
		text = request(pick(c, chaosNames...) + ".cesa.test")
	case v.Src.Port() == 5060 && len(got.Payload) == 0:
		text = c.request(m, "INVITE")
	case len(got.Payload) > 0:
		text = c.respondSIP(m, string(got.Payload))
	}
	reply.Payload = []byte(text)
	m.send(packet.TCP(nil, v.Dst, v.Src, reply).Bytes)
}

func (c *chaos) respondSIP(m machine, text string) string {
	start, rest, _ := strings.Cut(text, "\r\n")
	head, _, isSIP := strings.Cut(rest, "Contact: ")
	if !isSIP || strings.HasPrefix(start, "ACK") {
		return "x"
	}
	if media := mediaLine.FindStringSubmatch(text); media != nil {
		m.udp(40000, addrPort(media[1]+":"+media[2]), "audio")
	}
	_, tail, _ := strings.Cut(sipMessage("", "", "", "c@"+c.mention(m), c.mention(m)), "Contact: ")
	if strings.Contains(head, "REGISTER") {
		_, tail, _ = strings.Cut(rest, "Contact: ")
	}
	head = strings.Replace(head, "<sip:d@x.test>\r\n", "<sip:d@x.test>;tag=d\r\n", 1) + "Contact: " + tail
	if !strings.HasPrefix(start, "SIP/2.0") {
		return "SIP/2.0 " + pick(c, "200 OK", "200 OK", "200 OK", "183 Wait", "486 Busy") + "\r\n" + head
	}
	method := pick(c, "ACK", "ACK", "BYE", "INVITE", "CANCEL")
	cseq := fmt.Sprintf("CSeq: %d %s", 1+c.r.IntN(2), method)
	return method + " sip:d@x.test SIP/2.0\r\n" + regexp.MustCompile(`CSeq: .*\w`).ReplaceAllString(head, cseq)
}

func (c *chaos) moveHosts() {
	name := func() string { return pick(c, "nas", "laptop", "tv", "hostc", "") }
	switch m := pick(c, c.machines[:5]...); c.r.IntN(5) {
	case 0:
		at := pick(c, m.addr, netip.Addr{})
		_, _ = c.a.Update(c.now, dnsproxy.Update{Realm: "office", Listed: pick(c, nil, chaosNames), Changes: []dnsproxy.Change{{Name: name(), Addr: at}}})
	case 1:
		_, _ = c.a.MapPort(c.now, portmap.Request{
			Link: m.link, Client: m.addr, Proto: nat.UDP, Port: pick[uint16](c, 8000, 40000, 5060), Lifetime: pick(c, 0, time.Hour, time.Hour),
		})
	case 2:
		c.a.SetDHCP(c.a.Site.Config.Realms[2].Name, []dhcp.Lease{{Name: name(), Addr: addr("10.2.0.11"), MAC: "02:00:00:00:00:09"}})
	default:
		var all []dhcp.Lease
		for range c.r.IntN(4) {
			all = append(all, leaseOf(name(), pick[byte](c, 50, 51, 120), pick[byte](c, 1, 2, 3)))
		}
		c.a.SetDHCP("office", all)
	}
}

func (c *chaos) disturb(s *simSite) {
	reconfigure := func() {
		c.choices[c.r.IntN(len(c.choices))] = c.r.IntN(12)
		c.a.yaml = c.config()
	}
	tell := func(s *simSite, kind cetp.EventKind) {
		s.HandlePeer(c.now, cetp.Event{Peer: s.peer.Site.Config.Zone, Kind: kind})
	}
	switch c.r.IntN(16) {
	case 14:
		c.restartUnchanged(s)
		tell(s.peer, cetp.Down)
		c.connect()
	case 15:
		tell(s, cetp.Gone)
		tell(s.peer, cetp.Down)
		c.connect()
	case 12:
		s.reload()
		s.finishWork()
		before := slices.Collect(s.Table.All())
		s.reload()
		s.finishWork()
		for _, f := range before {
			if f.HasEnded() {
				c.t.Errorf("a reload that changed nothing ended %v", f.Tuples())
			}
		}
	case 13:
		for h := range s.Site.Hosts.All() {
			h.Outbound.Limit.Ports = 3
		}
	case 0, 1, 2:
		reconfigure()
		c.a.reload()
	case 3, 4:
		if s == c.a {
			reconfigure()
		}
		s.diskErr = nil
		s.start()
		c.settle()
		tell(s.peer, cetp.Down)
		c.connect()
	case 5:
		s.SetInterfaces(c.now, c.interfaces(s), "ces0")
	case 6:
		s.plugIn()
	case 7:
		s.offline, s.peer.offline = true, true
		tell(s, cetp.Down)
		tell(s.peer, cetp.Down)
	case 8:
		if s.offline {
			c.connect()
		}
	case 9:
		s.slow, s.diskErr = c.r.IntN(3) == 0, pick[error](c, nil, nil, nil, syscall.ENOSPC)
		s.sync()
	case 10:
		bound := new(nat.PortSet)
		bound.Add(pick[uint16](c, 5060, 7000, 8000))
		s.ReservePorts(c.now, nat.UDP, bound)
	default:
		who := func() string {
			return pick(c, pick(c, chaosNames...), "hostb.cesb.test", "203.0.113.4", "198.51.100.1", "lab:10.1.0.9", s.Site.Config.ProxyPool.Addr().Next().String())
		}
		_, _, _ = s.Explain(c.now, admin.Question{From: who(), To: who(), Proto: nat.UDP, Port: 5060})
	}
}

// restartUnchanged checks that a restart keeps all that is meant to outlive it.
func (c *chaos) restartUnchanged(s *simSite) {
	s.slow, s.diskErr = false, nil
	s.sync()
	s.reload()
	kept := func(all bool) (list []string) {
		for h := range s.Site.Hosts.All() {
			list = append(list, fmt.Sprint("host ", h.Name, h.ID, h.Realm, h.Address, peek(h, "machine"), peek(h, "updated")))
		}
		for b := range s.Table.Bindings.All() {
			list = append(list, fmt.Sprint("binding ", b.Proxy, b.Endpoint))
		}
		for _, entry := range peek(s.ALGs, "leases.entries").Seq2() {
			if l := entry.Elem().FieldByName("item").Elem(); !l.FieldByName("kept").IsNil() {
				list = append(list, fmt.Sprint("lease ", l.FieldByName("id")))
			}
		}
		for f := range s.Table.All() {
			// Media on an ALG's port is followed, and so not adopted, once its pinhole has gone.
			followed := s.ALGs.WouldFollow(f.Proto(), [2]*table.Party{{Target: f.Ends[0].Target()}, {Target: f.Ends[1].Target()}}) != ""
			// One whose rule has gone may have passed the reload by a pinhole that is not stored.
			lucky := !f.Granted && s.ALGs.LeadTo(f.Ends[nat.Callee].Target(), f.Proto())
			if f.Cached && (all || !followed && !lucky) {
				list = append(list, fmt.Sprint("flow ", f.Tuples()))
			}
		}
		return list
	}
	s.finishWork()
	s.sync()
	before := kept(false)
	s.start()
	after := kept(true)
	for _, item := range before {
		if !slices.Contains(after, item) {
			c.t.Errorf("%s: a restart lost the %s", s.Site.Config.Zone, item)
		}
	}
	c.settle()
}

// interfaces returns a site's interfaces with one of them changed.
func (c *chaos) interfaces(s *simSite) map[string]config.Interface {
	all := s.interfaces()
	name := pick(c, slices.Sorted(maps.Keys(all))...)
	iface := all[name]
	switch c.r.IntN(4) {
	case 0:
		delete(all, name)
		return all
	case 1:
		iface.Up = false
	case 2:
		iface.Addrs = nil
	default: // two have been renamed
		name, iface, all["lan1"] = "lan0", all["lan1"], all["lan0"]
	}
	all[name] = iface
	return all
}
