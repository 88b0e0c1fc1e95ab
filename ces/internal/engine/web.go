package engine

import (
	"container/list"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/webfront/hello"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// On a web port of a pool address, the client's first bytes say whom it wants.
// The gateway completes the handshake itself, reads as far as the name, and then
// opens a flow to that host, which splice.go joins to the client's connection.

const (
	maxGreetings    = 4096
	greetingShare   = 256 // for one client address
	greetingTimeout = 20 * time.Second

	// ourScale is the window scale that we promise before we know the host's.
	ourScale = 7
)

const (
	noWebName     Reason = "no_web_name"
	greetingLimit Reason = "greeting_limit"
)

type web struct {
	served   []uint16          // the web ports that some host opens to the public
	webNames map[string]string // to host names
	cookies  cookies

	greetings map[nat.Tuple]*greeting
	oldest    *list.List // of greetings
	byClient  map[netip.Addr]int
	splices   map[*nat.Flow]*splice
}

func newWeb(r *rand.Rand) web {
	return web{
		cookies:   newCookies(r),
		greetings: make(map[nat.Tuple]*greeting),
		oldest:    list.New(),
		byClient:  make(map[netip.Addr]int),
		splices:   make(map[*nat.Flow]*splice),
	}
}

func (w *web) configureWeb(cfg *config.Config) {
	w.served, w.webNames = nil, make(map[string]string)
	for _, h := range cfg.Hosts {
		for _, name := range h.WebNames {
			w.webNames[name] = h.Name
		}
		for _, s := range publicServices(h.Allow) {
			for _, port := range cfg.WebPorts {
				if s.Proto == nat.TCP && s.Ports.Contains(port) && !h.PublicAddress.IsValid() && !slices.Contains(w.served, port) {
					w.served = append(w.served, port)
				}
			}
		}
	}
}

// A greeting is the start of a client's connection, which the gateway keeps until
// a host has acknowledged it.
type greeting struct {
	tuple   nat.Tuple
	options packet.SYNOptions // the client's
	ourSeq  uint32            // after our SYN
	seq     uint32            // of data
	data    []byte
	flow    *nat.Flow // to the host, once that is known
	expires time.Time
	element *list.Element
}

func (g *greeting) end() uint32 { return g.seq + uint32(len(g.data)) }

// take appends what a segment adds in order, and reports whether that was anything.
func (g *greeting) take(s packet.Segment, limit int) bool {
	known := g.end() - s.Seq
	if known >= uint32(len(s.Payload)) || len(g.data)+len(s.Payload)-int(known) > limit {
		return false
	}
	g.data = append(g.data, s.Payload[known:]...)
	return true
}

func (e *Engine) isWebPort(proto nat.Proto, port uint16) bool {
	return proto == nat.TCP && slices.Contains(e.served, port)
}

// isForWeb reports whether a packet with no flow is for greet.
func (e *Engine) isForWeb(a *arrival) bool {
	if !e.isWebPort(a.Proto, a.Dst.Port()) || !e.lent[a.Dst.Addr()] || a.FromGateway {
		return false
	}
	m := e.ports.ByPublic(nat.TCP, a.Dst)
	if f, _ := e.forwardAt(nat.TCP, a.Dst); f != nil || m != nil && (e.portMaps[m] != nil || m.Contacted(a.Src.Addr())) {
		return false
	}
	return a.link.kind == nat.Public && e.isFar(a.Src) || a.link.kind == nat.Local && e.isHostAddr(a.link, a.Src.Addr())
}

func (e *Engine) greet(a *arrival) error {
	t, s := a.tuple(), a.Segment()
	switch {
	case !a.ChecksumOK():
		return badChecksum
	case a.IsSYN():
		e.answerSYN(a)
		return nil
	case a.Aggregate: // it could not carry a SYN on, and is not queued on these ports
		return badSegment
	}
	g := e.greetings[t]
	if g != nil && g.flow != nil { // which has ended, or we would not be here
		e.endGreeting(g)
		g = nil
	}
	if g != nil && s.Flags&packet.RST != 0 && s.Seq == g.end() {
		e.endGreeting(g)
		e.out.Drop(a.Ticket)
		return nil
	}
	if s.Flags&(packet.SYN|packet.RST|packet.ACK) != packet.ACK || g != nil && s.Ack != g.ourSeq {
		return badSegment
	}
	if g == nil {
		var err error
		if g, err = e.startGreeting(t, s); err != nil {
			return err
		}
	}

	grew := g.take(s, 2*hello.MaxLen)
	name, err := hello.Name(g.data)
	if errors.Is(err, hello.ErrMore) && (s.Flags&packet.FIN == 0 || s.Seq+uint32(len(s.Payload)) != g.end()) {
		if grew || len(s.Payload) > 0 {
			e.tell(g, packet.Segment{Flags: packet.ACK, Window: hello.MaxLen >> max(g.ourScale(), 0)})
		}
		e.out.Drop(a.Ticket)
		return nil
	}
	return e.connect(a, g, name)
}

func (g *greeting) ourScale() int8 {
	if g.options.Scale == packet.NoScale {
		return packet.NoScale
	}
	return ourScale
}

func (e *Engine) answerSYN(a *arrival) {
	s := a.Segment()
	g := greeting{tuple: a.tuple(), options: s.SYNOptions(), seq: s.Seq + 1}
	mtu := a.link.MTU
	for _, l := range e.realms {
		mtu = min(mtu, l.MTU)
	}
	ours := packet.SYNOptions{MSS: uint16(min(mtu, packet.MaxLen) - packet.TCPOverhead), Scale: g.ourScale(), SACK: g.options.SACK}
	g.ourSeq = e.cookies.make(e.now, g.tuple, s.Seq, g.options)
	e.out.Drop(a.Ticket)
	e.tell(&g, packet.Segment{Flags: packet.SYN | packet.ACK, Window: hello.MaxLen, Options: ours.Bytes()})
}

// tell sends the client a segment of the gateway's own.
func (e *Engine) tell(g *greeting, s packet.Segment) {
	s.Seq, s.Ack = g.ourSeq, g.end()
	e.out.Inject(g.tuple.Link, packet.TCP(e.scratch, g.tuple.Dst, g.tuple.Src, s).Bytes)
}

func (e *Engine) startGreeting(t nat.Tuple, s packet.Segment) (*greeting, error) {
	options, ok := e.cookies.check(e.now, t, s.Seq-1, s.Ack-1)
	if !ok {
		return nil, noFlow
	}
	g := &greeting{tuple: t, options: options, ourSeq: s.Ack, seq: s.Seq, expires: e.now.Add(greetingTimeout)}
	if e.byClient[t.Src.Addr()] >= greetingShare {
		e.tell(g, packet.Segment{Flags: packet.RST | packet.ACK})
		return nil, greetingLimit
	}
	if len(e.greetings) >= maxGreetings {
		e.counts[greetingLimit]++
		e.dismiss(e.oldest.Front().Value.(*greeting))
	}
	e.greetings[t], g.element = g, e.oldest.PushBack(g)
	e.byClient[t.Src.Addr()]++
	return g, nil
}

func (e *Engine) endGreeting(g *greeting) {
	delete(e.greetings, g.tuple)
	e.oldest.Remove(g.element)
	client := g.tuple.Src.Addr()
	if e.byClient[client]--; e.byClient[client] == 0 {
		delete(e.byClient, client)
	}
}

func (e *Engine) dismiss(g *greeting) {
	e.endGreeting(g)
	if e.splices[g.flow] != nil {
		e.endFlow(g.flow)
	}
	e.tell(g, packet.Segment{Flags: packet.RST | packet.ACK})
}

func (e *Engine) expireGreetings() {
	for e.oldest.Len() > 0 {
		g := e.oldest.Front().Value.(*greeting)
		if e.now.Before(g.expires) {
			return
		}
		e.events[event{"web", "timed_out"}]++
		e.dismiss(g)
	}
}

// connect opens the flow to the host with the name. If the name is not one that
// we know, or there is none, a hold or a tie may still say whom it is for.
func (e *Engine) connect(a *arrival, g *greeting, name string) error {
	label, ours := strings.CutSuffix(name, "."+e.cfg.Zone)
	if alias, ok := e.webNames[name]; ok {
		label, ours = alias, true
	}
	var named *host
	if ours {
		named, _ = e.publicHost(label)
	}
	var f *nat.Flow
	var err error = noWebName
	if len(g.data) > 0 && (named != nil || !ours) {
		f, err = e.open(g.tuple, a.link, named)
	}
	switch {
	case errors.Is(err, noMapping) && named != nil:
		err = noRule
	case errors.Is(err, noMapping):
		err = noWebName
	case err == nil && e.followers[f] != nil:
		e.followers[f].close() // an ALG cannot start in the middle
	}
	if err != nil {
		e.dismiss(g)
		return err
	}
	g.flow, g.expires = f, e.now.Add(greetingTimeout)
	e.oldest.MoveToBack(g.element)
	e.splice(a, f, g)
	return nil
}
