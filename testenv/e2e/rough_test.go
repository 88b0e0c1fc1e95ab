package e2e

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

var (
	roughSeed   = flag.Uint64("rough-seed", 18, "of TestRoughHandlingLosesNothing")
	roughPeers  = flag.Int("rough-peers", 50, "how many further sites it has, with the fast path")
	roughRounds = flag.Int("rough-rounds", 1, "how many times it applies each change")
	roughOnly   = flag.String("rough-only", "", "part of the name of the only changes to apply")
)

// A chat is a connection on which either end can speak, and check what the other hears.
type chat struct {
	name    string
	ends    [2]net.Conn
	readers [2]*bufio.Reader
	// script gives what an end says, and a part of that which must not arrive as it is.
	script func(from net.Conn, side, round int) (text, hidden string)
	pause  time.Duration // between rounds, if it is busy
	rounds atomic.Int64
	failed atomic.Pointer[error]
}

func plainScript(_ net.Conn, side, round int) (string, string) {
	return fmt.Sprintf("%d says %d\r\n", side, round), ""
}

func ownAddr(c net.Conn) netip.AddrPort { return netip.MustParseAddrPort(c.LocalAddr().String()) }

func ftpScript(from net.Conn, side, round int) (string, string) {
	if side == 1 {
		return "200 Fine\r\n", ""
	}
	own := strings.ReplaceAll(ownAddr(from).Addr().String(), ".", ",")
	return fmt.Sprintf("PORT %s,100,%d\r\n", own, round%256), own
}

func sipScript(from net.Conn, side, round int) (string, string) {
	own, hidden := ownAddr(from), ""
	if own.Addr().IsPrivate() {
		hidden = "@" + own.String()
	}
	return fmt.Sprintf("OPTIONS sip:x@x.test SIP/2.0\r\nVia: SIP/2.0/TCP %[1]v;branch=z9hG4bK%[2]d\r\nFrom: <sip:a@x.test>;tag=a\r\nTo: <sip:x@x.test>\r\n"+
		"Call-ID: %[3]d\r\nCSeq: %[2]d OPTIONS\r\nContact: <sip:a@%[1]v;transport=tcp>\r\nContent-Length: 0\r\n\r\n", own, round+1, side), hidden
}

// round has each end speak in turn.
func (c *chat) round(first int) error {
	for _, side := range []int{first, 1 - first} {
		text, hidden := c.script(c.ends[side], side, int(c.rounds.Load()))
		err := errors.Join(c.ends[0].SetDeadline(deadline()), c.ends[1].SetDeadline(deadline()))
		if err == nil {
			_, err = io.WriteString(c.ends[side], text)
		}
		var heard string
		for n := strings.Count(text, "\n"); n > 0 && err == nil; n-- {
			var line string
			line, err = c.readers[1-side].ReadString('\n')
			heard += line
		}
		if err != nil || hidden != "" && strings.Contains(heard, hidden) || len(text) < 20 && heard != text || heard[:3] != text[:3] {
			err = cmp.Or(err, errors.New("not as it should be"))
			return fmt.Errorf("%s: end %d said %q, and the other heard %q (%w)", c.name, side, text, heard, err)
		}
	}
	c.rounds.Add(1)
	return nil
}

func newChat(t *testing.T, name string, c conversation, script func(net.Conn, int, int) (string, string)) *chat {
	t.Helper()
	ch := &chat{name: name, ends: [2]net.Conn{c.caller, c.callee}, script: script, pause: 50 * time.Millisecond}
	ch.readers = [2]*bufio.Reader{bufio.NewReader(c.caller), bufio.NewReader(c.callee)}
	check(t, ch.round(0))
	return ch
}

// connectAt is connect for a TCP port of the caller's choice.
func connectAt(t *testing.T, from, to *testbed.Host, at netip.AddrPort) conversation {
	t.Helper()
	check(t, to.AwaitFree(t.Context(), "tcp", at.Port()))
	server := listenTCP(t, to, at.Port())
	defer server.Close()
	caller := bedtest.Must(from.Dial(t.Context(), "tcp", at.String()))(t)
	check(t, server.SetDeadline(deadline()))
	callee := bedtest.Must(server.Accept())(t)
	t.Cleanup(func() { callee.Close() })
	return conversation{caller, callee, "tcp", at.Port()}
}

// addPeers gives site A small peers, each its own host. Their zones are in pairs that would
// choose the same block of tags.
func addPeers(topo *testbed.Topology, n int) (gateways []string) {
	a, byChoice := topo.Node("gwa").Gateway, make(map[uint32]string)
	peers := a.Peers
	for i := 0; len(gateways) < n; i++ {
		name := fmt.Sprint("p", i*7919)
		choice := crc32.ChecksumIEEE([]byte(name+".test")) % 1024
		if twin := byChoice[choice]; twin != "" {
			gateways, name = append(gateways, twin, name), ""
		}
		byChoice[choice] = name
	}
	others := topo.Node("gwb").Gateway.Peers
	for i, name := range gateways {
		addr := fmt.Sprint("198.51.100.", 150+i)
		topo.AddSite(name, name+".test", addr).AddRealm("office", "10.1.0.1/24").AddStranger(name+"h", "10.1.0.2")
		c := topo.Node(name).Gateway
		c.FastPath, c.Hosts = false, []*testbed.HostConfig{{Name: "h", Address: "10.1.0.2", Allow: []testbed.Rule{{From: []string{"peers"}}}}}
		peers = append(peers, &testbed.Peer{Zone: c.Zone, Locators: []string{addr}})
	}
	for _, name := range gateways {
		topo.Node(name).Gateway.Peers = []*testbed.Peer{{Zone: a.Zone, Locators: []string{uplinkA.String()}}}
	}
	a.Peers, topo.Node("gwb").Gateway.Peers = peers, others
	return gateways
}

// A handler does to a site what operators and network managers do.
type handler struct {
	t      *testing.T
	rand   *rand.Rand
	gw, b  *testbed.Gateway
	routes int
}

func (h *handler) ip(lines ...string) {
	h.t.Helper()
	check(h.t, h.gw.WriteFile("batch", []byte(strings.Join(lines, "\n")+"\n")))
	run(h.t, h.gw.Host, "ip -batch batch")
}

func (h *handler) bounce(g *testbed.Gateway, kill bool, meanwhile func()) {
	h.t.Helper()
	if kill {
		g.Kill()
	} else {
		check(h.t, g.Stop(h.t.Context()))
	}
	meanwhile()
	check(h.t, g.Start(h.t.Context()))
}

// The uplink is a bridge, so that it can be made anew as PPP's is.
func (h *handler) dial() {
	h.ip("link add wan0 address 02:00:00:00:00:0a type bridge", "link set line master wan0 up", "link set wan0 up")
	h.address()
}

func (h *handler) address() {
	h.ip("address add 198.51.100.1/24 dev wan0", "route replace default via 198.51.100.254")
}

// absence takes something away, and gives it back after a while, a reload or a restart.
func (h *handler) absence(take string, give func()) {
	h.ip(take)
	switch h.rand.IntN(4) {
	case 0:
		time.Sleep(time.Duration(h.rand.IntN(500)) * time.Millisecond)
	case 1:
		time.Sleep(200 * time.Millisecond)
		_, _ = h.gw.CES(h.t.Context(), "reload") // which may refuse a config that does not fit the machine
	case 2:
		h.bounce(h.gw, h.rand.IntN(2) == 0, func() {})
	case 3:
		h.bounce(h.gw, h.rand.IntN(2) == 0, give)
		return
	}
	give()
}

type change struct {
	name  string
	apply func()
}

func (h *handler) changes() []change {
	t, nothing := h.t, func() {}
	return []change{
		{"a restart", func() { h.bounce(h.gw, false, nothing) }},
		{"a kill", func() { h.bounce(h.gw, true, nothing) }},
		{"the peer's restart or kill", func() { h.bounce(h.b, h.rand.IntN(2) == 0, nothing) }},
		{"a reload with a new rule", func() {
			c := h.gw.Config.Host("hostc")
			c.Deny = append(c.Deny, testbed.Denial{To: []string{"public"}, Ports: []string{fmt.Sprint("tcp/", 1+h.rand.IntN(20))}})
			check(t, bedtest.Reload(t, h.gw))
		}},
		{"a new route, and a restart at once", func() {
			h.routes++
			h.ip(fmt.Sprintf("route add 192.0.2.%d/32 via 198.51.100.254", h.routes))
			h.bounce(h.gw, false, nothing)
		}},
		{"the default route goes", func() { h.absence("route del default", func() { h.ip("route add default via 198.51.100.254") }) }},
		{"the uplink's address goes", func() { h.absence("address flush dev wan0", h.address) }},
		{"the uplink goes", func() { h.absence("link del wan0", h.dial) }},
		{"a realm's address goes", func() { h.absence("address flush dev lan0", func() { h.ip("address add 10.1.0.1/24 dev lan0") }) }},
		{"new MTUs", func() {
			h.ip(fmt.Sprint("link set wan0 mtu ", 1300+h.rand.IntN(200)), fmt.Sprint("link set lan0 mtu ", 1300+h.rand.IntN(200)))
		}},
		{"a firewall reload", func() { nft(t, h.gw.Host, "flush ruleset") }},
	}
}

// openChats makes two of each connection, one to be idle and one to be busy. To each small peer
// there is one or the other.
func openChats(t *testing.T, bed *testbed.Bed, peers []string) (chats []*chat) {
	t.Helper()
	a := bed.Host("hosta")
	for _, p := range append(lastingPaths, siteToSite) {
		r := p.on(t, bed)
		chats = append(chats, newChat(t, p.name+" by UDP", r.connect(t, "udp"), plainScript), newChat(t, p.name, r.connect(t, "tcp"), plainScript))
		chats = append(chats, newChat(t, p.name, r.connect(t, "tcp"), plainScript), nil)
	}
	for _, p := range []path{publicOut, siteToSite, overlapping} {
		r := p.on(t, bed)
		for range 2 {
			c := connectAt(t, a, r.callee, netip.AddrPortFrom(r.at, 21))
			send(t, c.callee, []byte("220 Hello\r\n"))
			expect(t, c.caller, []byte("220 Hello\r\n"))
			chats = append(chats, newChat(t, p.name+" by FTP", c, ftpScript))
		}
		for range 2 {
			chats = append(chats, newChat(t, p.name+" by SIP", connectAt(t, a, r.callee, netip.AddrPortFrom(r.at, 5060)), sipScript))
		}
	}
	for _, name := range peers {
		c := newChat(t, "to "+name, connect(t, "tcp", a, bed.Host(name+"h"), lookup(t, a, "h."+name+".test")), plainScript)
		c.pause = 300 * time.Millisecond // as there are many
		chats = append(chats, c)
	}
	return chats
}

func TestRoughHandlingLosesNothing(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		topo := withFastPath(topology("hosta", "hostc", "twin", "web", "guest1", "guest2", "gwb", "hostb", "hostd", "router"), fast)
		for _, c := range topo.Configs() {
			for _, h := range c.Hosts {
				if len(h.Allow) > 0 {
					h.Allow[0].Ports = append([]string{"tcp/21", "tcp/5060"}, h.Allow[0].Ports...)
				}
			}
		}
		peers := addPeers(topo, map[bool]int{true: *roughPeers, false: 2}[fast])
		bed := bedtest.Wire(t, topo)
		h := &handler{t: t, rand: rand.New(rand.NewPCG(*roughSeed, uint64(len(peers)))), gw: bed.Gateway("gwa"), b: bed.Gateway("gwb")}
		h.ip("address flush dev wan0", "link set wan0 down", "link set wan0 name line")
		h.dial()
		check(t, bed.Start(t.Context()))

		defer func() {
			if t.Failed() {
				status, _ := h.gw.CES(t.Context(), "status")
				t.Log(status)
			}
		}()

		var idle, busy []*chat
		for i, c := range openChats(t, bed, peers) {
			switch {
			case c == nil:
			case i%2 == 0:
				idle = append(idle, c)
			default:
				busy = append(busy, c)
			}
		}
		ctx, stop := context.WithCancel(t.Context())
		var talkers sync.WaitGroup
		defer talkers.Wait()
		defer stop()
		for _, c := range busy {
			talkers.Go(func() {
				for ; ctx.Err() == nil; time.Sleep(c.pause) {
					if err := c.round(0); err != nil {
						c.failed.Store(&err)
						return
					}
				}
			})
		}
		if !fast { // a kill may lose a flow that is too young for the journal, but a stop does not
			h.bounce(h.gw, false, func() {})
			h.bounce(h.b, false, func() {})
			awaitRounds(t, "the first restarts", busy)
		}

		for range *roughRounds {
			changes := slices.DeleteFunc(h.changes(), func(c change) bool { return !strings.Contains(c.name, *roughOnly) })
			h.rand.Shuffle(len(changes), func(i, j int) { changes[i], changes[j] = changes[j], changes[i] })
			for _, change := range changes {
				started := time.Now()
				change.apply()
				awaitRounds(t, change.name, busy)
				t.Logf("%s: all went on within %v", change.name, time.Since(started).Round(100*time.Millisecond))
			}
		}
		for _, f := range bedtest.Must(h.gw.Flows(t.Context()))(t) {
			if f.State != "established" {
				t.Errorf("a flow is %s: %+v", f.State, f)
			}
		}
		for _, c := range idle {
			if err := c.round(map[bool]int{false: h.rand.IntN(2)}[strings.HasSuffix(c.name, "FTP")]); err != nil {
				t.Errorf("idle, %v", err)
			}
		}
	})
}

// awaitRounds returns when each chat has had a whole round from now.
func awaitRounds(t *testing.T, after string, chats []*chat) {
	t.Helper()
	from := make([]int64, len(chats))
	for i, c := range chats {
		from[i] = c.rounds.Load()
	}
	for i, c := range chats {
		for ; c.rounds.Load() < from[i]+2; time.Sleep(10 * time.Millisecond) {
			if err := c.failed.Load(); err != nil { // as it does at its deadline
				t.Fatalf("after %s: %v", after, *err)
			}
		}
	}
}
