package engine_test

import (
	"crypto/ed25519"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/alg"
	"customeredge/alg/ftp"
	"customeredge/alg/sip"
	"customeredge/alg/tftp"
	"customeredge/ces/internal/calls"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/inspect"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/state"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/cetp"
	"customeredge/internal/admin"
	"customeredge/nat"
)

// A world is two sites and the Internet, in memory. It delivers packets and
// messages in order, and checks that each packet gets one verdict.
type world struct {
	t     testing.TB
	now   time.Time
	a, b  *simSite
	queue []func()
	inbox map[place][][]byte
	trace []string

	behind bool // the sites do their housekeeping only when asked
}

// A place is where a machine is plugged in. On the Internet, site is nil.
type place struct {
	site *simSite
	link nat.Link
	addr netip.Addr
}

const (
	wan nat.Link = iota + 1
	office
	lab
	guest
	tun
	wan1
)

const (
	siteA = `
zone: cesa.test
uplinks: [{interface: wan0}]
realms:
  - {name: office, interface: lan0}
  - {name: lab, interface: lan1}
  - {name: guest, interface: lan2, isolated: true}
hosts:
  - {name: hosta, realm: office, address: 10.1.0.120, allow: [{from: [local, peers, public], ports: [tcp/80, udp/8000, icmp]}]}
  - {name: hostc, realm: office, address: 10.1.0.121}
  - {name: twin, realm: lab, address: 10.1.0.120, allow: [{from: [office], ports: [tcp/80, udp/8000, icmp]}]}
  - {name: guest1, realm: guest, address: 10.2.0.11, allow: [{from: [guest], ports: [udp/8000]}]}
  - {name: guest2, realm: guest, address: 10.2.0.12}
  - name: sip
    realm: office
    address: 10.1.0.10
    public_address: 198.51.100.10
    sip_server: true
    allow: [{from: [local, peers, public], ports: [tcp/80, udp/8000, udp/5060, icmp]}]
`
	siteB = `
zone: cesb.test
uplinks: [{interface: wan0}]
realms: [{name: office, interface: lan0}]
hosts:
  - {name: hostb, address: 10.1.0.120, allow: [{from: [peers], ports: [tcp/80, udp/8000, icmp]}]}
  - {name: phone, address: 10.1.0.130}
`
)

// newWorld connects the sites. moreA is added to the config of site A.
func newWorld(t testing.TB, moreA ...string) *world {
	w := &world{t: t, now: time.Unix(1e9, 0), inbox: make(map[place][][]byte)}
	peer := func(zone string) string {
		key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)).Public().(ed25519.PublicKey)
		return fmt.Sprintf("peers: [{zone: %s, key: %q}]\n", zone, cetp.FormatKey(key))
	}
	w.a = &simSite{w: w, yaml: siteA + peer("cesb.test") + strings.Join(moreA, "\n"), uplink: prefixes("198.51.100.1/24")}
	w.b = &simSite{w: w, yaml: siteB + peer("cesa.test"), uplink: prefixes("198.51.100.2/24")}
	w.a.peer, w.b.peer = w.b, w.a
	w.a.start()
	w.b.start()
	w.connect()
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the drops: %v and %v", w.a.drops(), w.b.drops())
			t.Logf("the last packets:\n%s", strings.Join(w.trace[max(0, len(w.trace)-16):], "\n"))
		}
	})
	return w
}

func expect[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func prefixes(texts ...string) (ps []netip.Prefix) {
	for _, text := range texts {
		ps = append(ps, netip.MustParsePrefix(text))
	}
	return ps
}

func (w *world) connect() {
	blocks := prefixes("240.0.0.0/14", "244.0.0.0/14")
	for i, s := range []*simSite{w.a, w.b} {
		s.offline = false
		s.HandlePeer(w.now, cetp.Event{Peer: s.peer.Site.Config.Zone, Kind: cetp.Up, Block: blocks[i]})
	}
	w.settle()
}

func (w *world) restart() {
	w.a.start()
	w.b.start()
	w.connect()
}

func (w *world) later(f func()) { w.queue = append(w.queue, f) }

// step lets the next thing happen, such as a packet's arrival.
func (w *world) step() {
	f := w.queue[0]
	w.queue = w.queue[1:]
	f()
}

// settle runs until nothing is on its way.
func (w *world) settle() {
	for w.keepHouse(); len(w.queue) > 0; w.keepHouse() {
		w.step()
	}
}

func (w *world) keepHouse() {
	if !w.behind {
		w.a.finishWork()
		w.b.finishWork()
	}
	w.a.bringBack()
	w.b.bringBack()
}

// wait lets time pass, a second at a time.
func (w *world) wait(d time.Duration) {
	for ; d > 0; d -= time.Second {
		w.now = w.now.Add(min(d, time.Second))
		w.a.Tick(w.now)
		w.b.Tick(w.now)
		w.a.poll()
		w.b.poll()
		w.settle()
	}
}

// route carries a packet that a machine or a gateway has put on a link.
func (w *world) route(from *simSite, link nat.Link, packet []byte) {
	packet = slices.Clone(packet)
	dst := netip.AddrFrom4([4]byte(packet[16:]))
	w.later(func() {
		switch {
		case link == tun:
			from.peer.arrive(wire.Packet{Link: tun, Data: packet})
		case link != wan && link != wan1:
			w.inbox[place{from, link, dst}] = append(w.inbox[place{from, link, dst}], packet)
		case w.a.Site.IsOurs(dst):
			if l := w.a.Site.LinkWith(dst); l != nil { // or its uplink is unplugged
				w.a.arrive(wire.Packet{Link: l.ID(), Data: packet})
			}
		case w.b.Site.IsOurs(dst):
			w.b.arrive(wire.Packet{Link: wan, Data: packet})
		default:
			w.inbox[place{nil, wan, dst}] = append(w.inbox[place{nil, wan, dst}], packet)
		}
	})
}

// A simSite is an engine and its Output.
type simSite struct {
	*engine.Engine
	*inspect.Inspector
	engine.Parts // which both of those have
	w            *world
	peer         *simSite
	yaml         string
	uplink       []netip.Prefix
	cache        table.Cache
	journal      memoryJournal
	replica      engine.Replica
	half         nat.Half
	out          wire.Output // the site itself, unless a test takes the packets
	probe        *probe

	firstPort, lastPort int // that NAT may use, if not all

	recorded *calls.Monitor

	tickets   wire.Ticket
	open      map[wire.Ticket]bool // that await a verdict
	kept      [][]byte
	meddle    func(*wire.Packet) // with a packet that is halfway
	lastWay   wire.Way
	returning []wire.Packet
	halfway   wire.Packet
	offline   bool // its CETP messages are lost

	writes  []state.Change
	written int
	diskErr error
	slow    bool // writes wait for sync
}

// output is a site as its engine sees it.
type output struct{ *simSite }

func (o output) Forward(t wire.Ticket, w wire.Way, b []byte) {
	if !w.Halfway {
		o.out.Forward(t, w.To, b)
		return
	}
	back := wire.Packet{Link: w.From, Stage: wire.Leaving, Out: w.To, Halfway: true, Aggregate: len(b) > w.MTU && b[9] == byte(nat.TCP)}
	if o.out != o.simSite {
		back.Data = o.halfway.Data[:0] // so as not to allocate
		back.Data = append(back.Data, b...)
		o.halfway = back
		return
	}
	o.verdict(t, fmt.Sprintf("sends halfway to link %d: %s", w.To, summary(b)))
	back.Data = slices.Clone(b)
	o.returning = append(o.returning, back)
	if o.lastWay = w; o.meddle != nil {
		o.meddle(&o.returning[len(o.returning)-1])
	}
}

// bringBack is the kernel between a packet's two visits, which takes no time.
func (s *simSite) bringBack() {
	for len(s.returning) > 0 {
		p := s.returning[0]
		s.returning = s.returning[1:]
		s.arrive(p)
	}
}

// Handle also brings back a packet that was sent halfway while a test takes the packets.
func (s *simSite) Handle(now time.Time, p wire.Packet) {
	s.Engine.Handle(now, p)
	if back := s.halfway; back.Halfway {
		s.halfway.Halfway = false
		s.Engine.Handle(now, back)
	}
}

func (o output) Drop(t wire.Ticket)           { o.out.Drop(t) }
func (o output) Inject(to nat.Link, b []byte) { o.out.Inject(to, b) }

func (s *simSite) parse(algs []alg.ALG) *config.Config {
	s.w.t.Helper()
	var specs []alg.Spec
	for _, a := range algs {
		specs = append(specs, a.Spec())
	}
	cfg, err := config.Parse("ces.yaml", []byte(s.yaml), specs)
	if err != nil {
		s.w.t.Fatal(err)
	}
	return cfg
}

func newALGs() []alg.ALG {
	return []alg.ALG{ftp.New(), sip.New(), &probe{flows: make(map[netip.Addr]alg.Flow)}, fragile{}, tftp.New()}
}

// disk returns what has been written.
func (s *simSite) disk() (stored state.Snapshot) {
	hosts, leases, sessions := make(map[nat.ID]state.Host), make(map[uint64]state.Lease), make(map[netip.Addr]state.Session)
	for _, c := range s.writes[:s.written] {
		switch c := c.(type) {
		case state.Binding:
			stored.Bindings = append(stored.Bindings, c)
		case state.ForgetBinding:
			stored.Bindings = slices.DeleteFunc(stored.Bindings, func(b state.Binding) bool { return b.Proxy == netip.Addr(c) })
		case state.Setup:
			stored.Setup = &c
		case state.Host:
			hosts[c.ID] = c
		case state.ForgetHost:
			delete(hosts, nat.ID(c))
		case state.Lease:
			leases[c.ID] = c
		case state.Realms: // each site has one peer
			if stored.Realms = nil; c.Described != nil {
				stored.Realms = []state.Realms{c}
			}
		case state.OwnTransit:
			stored.OwnTransit = c
		case state.ForgetLease:
			delete(leases, uint64(c))
		case state.Session:
			if sessions[c.Tag] = c; c.Data == nil {
				delete(sessions, c.Tag)
			}
		}
	}
	for _, id := range slices.Sorted(maps.Keys(hosts)) {
		stored.Hosts = append(stored.Hosts, hosts[id])
	}
	for _, id := range slices.Sorted(maps.Keys(leases)) {
		stored.Leases = append(stored.Leases, leases[id])
	}
	for _, tag := range slices.SortedFunc(maps.Keys(sessions), netip.Addr.Compare) {
		stored.Sessions = append(stored.Sessions, sessions[tag])
	}
	return stored
}

// start makes a new engine from what is on the disk and in the cache.
func (s *simSite) start() {
	algs, stored := newALGs(), s.disk()
	s.writes, s.open = s.writes[:s.written], make(map[wire.Ticket]bool)
	if s.Engine != nil {
		stored.TagCursor = s.Peers.TagCursor()
	}
	seed := rand.NewPCG(uint64(len(s.yaml)), uint64(s.tickets))
	s.out, s.probe = s, algs[2].(*probe)
	s.Engine = engine.New(s.w.now, engine.Options{Config: s.parse(algs), ALGs: algs, Stored: stored, Output: output{s}, Cache: s.cache, Calls: s.newMonitor(), Journal: &s.journal, Rand: rand.New(seed), Replica: s.replica, Half: s.half})
	s.Inspector, s.Parts = inspect.New(s.Engine), s.Engine.Parts
	s.plugIn()
	s.reservePorts()
	cache, _ := s.cache.(memoryCache)
	s.Resume(s.w.now, stored, cache.translations(), s.journal.connections())
	s.sync()
}

// reload changes some of the config, given as pairs of old and new text.
func (s *simSite) reload(pairs ...string) {
	s.w.t.Helper()
	was := s.yaml
	if s.yaml = strings.NewReplacer(pairs...).Replace(was); s.yaml == was && len(pairs) > 0 {
		s.w.t.Fatalf("the config has no %q", pairs[0])
	}
	s.Reload(s.w.now, s.parse(newALGs()), s.interfaces(), "ces0")
	s.reservePorts()
	s.w.settle()
}

func (s *simSite) reservePorts() {
	ephemeral := new(nat.PortSet)
	for port := range 1 << 16 {
		if port >= 32768 && port <= 60999 || s.lastPort != 0 && port >= nat.FirstUnprivileged && (port < s.firstPort || port > s.lastPort) {
			ephemeral.Add(uint16(port))
		}
	}
	s.ReservePorts(s.w.now, nat.TCP, ephemeral)
	s.ReservePorts(s.w.now, nat.UDP, ephemeral)
}

func (s *simSite) plugIn() { s.SetInterfaces(s.w.now, s.interfaces(), "ces0") }

// change tells the site of its interfaces, with one edited, or without it if edit is nil.
func (s *simSite) change(name string, edit func(*config.Interface)) {
	ifaces := s.interfaces()
	if iface := ifaces[name]; edit != nil {
		edit(&iface)
		ifaces[name] = iface
	} else {
		delete(ifaces, name)
	}
	s.SetInterfaces(s.w.now, ifaces, "ces0")
	s.w.settle()
}

func (s *simSite) interfaces() map[string]config.Interface {
	iface := func(l nat.Link, mtu int, addrs []netip.Prefix) config.Interface {
		return config.Interface{Index: int(l), MTU: mtu, Up: true, Addrs: addrs}
	}
	return map[string]config.Interface{
		"wan0": iface(wan, 1500, s.uplink),
		"wan1": iface(wan1, 1500, prefixes("192.0.2.1/24")),
		"lan0": iface(office, 1500, prefixes("10.1.0.1/24")),
		"lan1": iface(lab, 1500, prefixes("10.1.0.1/24")),
		"lan2": iface(guest, 1500, prefixes("10.2.0.1/16")),
		"ces0": iface(tun, 1420, nil),
	}
}

func (s *simSite) sync() {
	if s.diskErr == nil {
		s.written = len(s.writes)
	}
	s.Stored(s.w.now, uint64(len(s.writes)), s.diskErr)
}

func (s *simSite) arrive(p wire.Packet) {
	s.tickets++
	p.Ticket, s.open[s.tickets] = s.tickets, true
	s.w.trace = append(s.w.trace, fmt.Sprintf("%s gets on link %d: %s", s.Site.Config.Zone, p.Link, summary(p.Data)))
	s.Handle(s.w.now, p)
	if held := s.Held(); len(s.open) != held {
		s.w.t.Errorf("%d packets have no verdict, and %d are held", len(s.open), held)
	}
	s.bringBack()
}

func (s *simSite) verdict(t wire.Ticket, what string) {
	if !s.open[t] {
		s.w.t.Errorf("a second verdict: %s", what)
	}
	delete(s.open, t)
	s.w.trace = append(s.w.trace, "  "+what)
}

func (s *simSite) Forward(t wire.Ticket, to nat.Link, packet []byte) {
	s.verdict(t, fmt.Sprintf("forwards to link %d: %s", to, summary(packet)))
	s.w.route(s, to, packet)
}

func (s *simSite) Keep(t wire.Ticket, packet []byte) {
	s.verdict(t, "keeps it")
	s.kept = append(s.kept, slices.Clone(packet))
}

func (s *simSite) Drop(t wire.Ticket)                { s.verdict(t, "drops it") }
func (s *simSite) Inject(to nat.Link, packet []byte) { s.w.route(s, to, packet) }
func (s *simSite) Dial(string)                       {}

func (s *simSite) Send(_ string, m cetp.Message) {
	if !s.offline {
		s.w.later(func() {
			s.peer.HandlePeer(s.w.now, cetp.Event{Peer: s.Site.Config.Zone, Kind: cetp.Received, Message: m})
		})
	}
}

func (s *simSite) Store(c state.Change) uint64 {
	s.writes = append(s.writes, c)
	if !s.slow {
		s.w.later(s.sync)
	}
	return uint64(len(s.writes))
}

// expectDrop runs f, and checks that it makes the site drop one packet.
func (s *simSite) expectDrop(why reason.Reason, f func()) {
	s.w.t.Helper()
	before := s.drops()[why]
	if f(); s.drops()[why] != before+1 {
		s.w.t.Errorf("%s: want one more drop for %s, have %v", s.Site.Config.Zone, why, s.drops())
	}
}

// finishWork does what the gateway's housekeeping would.
func (s *simSite) finishWork() {
	for s.Work(s.w.now) {
	}
}

func (s *simSite) Status() admin.Status {
	s.finishWork()
	return s.Inspector.Status()
}

func (s *simSite) drops() map[reason.Reason]uint64 {
	drops := make(map[reason.Reason]uint64)
	for name, n := range s.Inspector.Status().Counters {
		if why, ok := strings.CutPrefix(name, "drop."); ok {
			drops[reason.Reason(why)] = n
		}
	}
	return drops
}

func noPause() {}

func (s *simSite) flowList() []admin.Flow {
	s.finishWork()
	return s.AppendFlows(nil, s.w.now, slices.Collect(s.FlowRefs(noPause)))
}

func (s *simSite) identify(l *site.Link, a netip.Addr) (*site.Host, error) {
	return s.Site.Hosts.Identify(s.w.now, l, a)
}
