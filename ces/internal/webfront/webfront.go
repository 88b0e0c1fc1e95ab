// Package webfront routes connections by the Host header or the TLS server name.
//
// On a web port of a pool address, the client's first bytes say whom it wants. The
// gateway completes the handshake itself and reads as far as the name. It then has a
// flow opened to that host, which splice.go joins to the client's connection.
package webfront

import (
	"container/list"
	"errors"
	"math/rand/v2"
	"net/netip"
	"strings"
	"time"

	"customeredge/ces/internal/public"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/webfront/hello"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// The limits on clients that have yet to reach a host.
const (
	MaxGreetings    = 4096
	GreetingShare   = 256 // for one client address
	GreetingTimeout = 20 * time.Second
)

// ourScale is the window scale that we promise before we know the host's.
const ourScale = 7

// An Opener opens the flow for a connection. named is the host that its client has
// asked for, if any.
type Opener func(now time.Time, a *wire.Arrival, named *site.Host) (*table.Flow, error)

// Options are what a Front is made from.
type Options struct {
	Site      *site.Site
	Table     *table.Table
	Entrances *public.Entrances
	Sender    *wire.Sender
	Open      Opener
	Counters  *reason.Counters
	Rand      *rand.Rand
}

// A Front is the clients that have yet to reach their hosts.
type Front struct {
	site      *site.Site
	table     *table.Table
	entrances *public.Entrances
	out       *wire.Sender
	open      Opener
	counters  *reason.Counters

	names     map[string]string // from web names to host names
	cookies   cookies
	greetings map[nat.Tuple]*greeting
	oldest    list.List // of greetings
	byClient  map[netip.Addr]int
}

// New returns a Front for the site's config.
func New(o Options) *Front {
	w := &Front{
		site:      o.Site,
		table:     o.Table,
		entrances: o.Entrances,
		out:       o.Sender,
		open:      o.Open,
		counters:  o.Counters,
		cookies:   newCookies(o.Rand),
		greetings: make(map[nat.Tuple]*greeting),
		byClient:  make(map[netip.Addr]int),
	}
	w.Reload()
	return w
}

// Reload follows the site's new config.
func (w *Front) Reload() {
	w.names = make(map[string]string)
	for _, h := range w.site.Config.Hosts {
		for _, name := range h.WebNames {
			w.names[name] = h.Name
		}
	}
}

// Len returns the number of greetings.
func (w *Front) Len() int { return len(w.greetings) }

// Tick dismisses the clients whose time is up.
func (w *Front) Tick(now time.Time) {
	for w.oldest.Len() > 0 {
		g := w.oldest.Front().Value.(*greeting)
		if now.Before(g.expires) {
			return
		}
		w.counters.Event("web", "timed_out")
		w.dismiss(now, g)
	}
}

// Wants reports whether a packet with no flow is for Greet.
func (w *Front) Wants(a *wire.Arrival) bool {
	if a.FromGateway || !w.entrances.GoesByName(a.Tuple()) {
		return false
	}
	return a.In.Kind == nat.Public && w.site.IsFar(a.Src) || a.In.Kind == nat.Local && w.site.IsHostAddr(a.In, a.Src.Addr())
}

// Greet takes a segment from a client. Unless it returns an error, it gives the verdict.
func (w *Front) Greet(now time.Time, a *wire.Arrival) error {
	switch {
	case !a.ChecksumOK():
		return reason.BadChecksum
	case a.IsSYN():
		w.answerSYN(now, a)
		return nil
	case a.Aggregate: // it could not carry a SYN on, and is not queued on these ports
		return reason.BadSegment
	}
	s, g := a.Segment(), w.greetings[a.Tuple()]
	if g != nil && g.flow != nil { // which has ended, or we would not be here
		w.end(g)
		g = nil
	}
	var err error
	switch {
	case g != nil && s.Flags&packet.RST != 0 && s.Seq == g.end():
		w.end(g)
		w.out.Drop(a.Ticket)
		return nil
	case s.Flags&(packet.SYN|packet.RST|packet.ACK) != packet.ACK, g != nil && s.Ack != g.ourSeq:
		return reason.BadSegment
	case g == nil:
		g, err = w.start(now, a.Tuple(), s)
	}
	if err != nil {
		return err
	}
	return w.read(now, a, g)
}

func (w *Front) read(now time.Time, a *wire.Arrival, g *greeting) error {
	s := a.Segment()
	grew := g.take(s, 2*hello.MaxLen)
	name, err := hello.Name(g.data)
	isFinished := s.Flags&packet.FIN != 0 && s.Seq+uint32(len(s.Payload)) == g.end()
	if !errors.Is(err, hello.ErrMore) || isFinished {
		return w.connect(now, a, g, name)
	}
	if grew || len(s.Payload) > 0 {
		w.tell(g, packet.Segment{Flags: packet.ACK, Window: hello.MaxLen >> max(g.ourScale(), 0)})
	}
	w.out.Drop(a.Ticket)
	return nil
}

// connect opens the flow to the host with the name.
func (w *Front) connect(now time.Time, a *wire.Arrival, g *greeting, name string) error {
	f, err := w.openFor(now, a, g, name)
	if err != nil {
		w.dismiss(now, g)
		return err
	}
	g.flow, g.expires = f, now.Add(GreetingTimeout)
	w.oldest.MoveToBack(g.element)
	w.splice(now, a, g)
	return nil
}

// openFor goes by a hold or a tie if the name is not one that we know, or there is none.
func (w *Front) openFor(now time.Time, a *wire.Arrival, g *greeting, name string) (*table.Flow, error) {
	label, ours := w.names[name]
	if !ours {
		label, ours = strings.CutSuffix(name, "."+w.site.Config.Zone)
	}
	var named *site.Host
	if ours {
		named, _ = w.site.Hosts.PubliclyNamed(label)
	}
	if len(g.data) == 0 || ours && named == nil {
		return nil, reason.NoWebName
	}
	f, err := w.open(now, a, named)
	switch {
	case !errors.Is(err, reason.NoMapping):
		return f, err
	case named != nil:
		return nil, reason.NoRule
	}
	return nil, reason.NoWebName
}
