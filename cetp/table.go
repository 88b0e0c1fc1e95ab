package cetp

import (
	"container/list"
	"errors"
	"net/netip"
	"slices"
	"time"

	"customeredge/internal/due"
	"customeredge/nat"
)

// A Table holds a site's sessions with all its peers, and its requests to them.
//
// It does no I/O and reads no clock, and the caller does the locking. No method
// blocks: one that needs the peer returns [ErrPending].
type Table struct {
	zone     string
	site     Site
	now      time.Time // the latest that we were told
	cursor   uint32
	half     nat.Half
	services []Service
	wanted   map[string][]string // the realms that we map, by peer

	peers    map[string]*peer
	sessions map[tag]*Session   // by our tag
	proposed map[tag]*request   // our tags that are in an unanswered open and in no session
	byAge    list.List          // of *Session, least recently used first
	byDue    due.Queue[Session] // those with a lifetime
}

// A peer is what a Table knows of one other site.
type peer struct {
	zone   string
	block  netip.Prefix
	up     bool
	epoch  uint64 // counts connections
	listed bool   // its list of sessions has arrived on this connection

	byID     map[hostPair]*Session
	byName   map[hostPair]*Session
	sessions tally

	requests    map[question]*request // waiting, or finished and remembered
	asked       map[uint32]*request   // sent on this connection, and not yet answered
	lastRequest uint32
	questions   tally

	services      []Service
	servicesKnown bool
	transit       *Transit // that it gives us; nil until it has said
	mapping       mapping

	blocking, blocked blocks // its hosts, at our wish; and ours, at its wish
	refused           Refused
}

// A tally counts something for each of our hosts.
type tally map[nat.ID]int

func (t tally) remove(id nat.ID) {
	t[id]--
	if t[id] == 0 {
		delete(t, id)
	}
}

// NewTable returns an empty Table for the site that has the given zone. The cursor
// is no less than the last [Table.Cursor] of the previous run, or zero at first.
func NewTable(zone string, site Site, cursor uint32) *Table {
	return &Table{
		zone:     zone,
		site:     site,
		cursor:   cursor,
		peers:    make(map[string]*peer),
		sessions: make(map[tag]*Session),
		proposed: make(map[tag]*request),
	}
}

// Len returns the number of sessions.
func (t *Table) Len() int { return len(t.sessions) }

// Cursor returns the count of tags handed out or passed over. Store a value that
// is ahead of it, so that a restart does not give a recent tag to other hosts.
func (t *Table) Cursor() uint32 { return t.cursor }

// Connected reports whether there is a control connection to the peer.
func (t *Table) Connected(peer string) bool {
	p := t.peers[peer]
	return p != nil && p.up
}

// Tick ends the requests and sessions whose time is up. Call it about every 100 ms.
func (t *Table) Tick(now time.Time) {
	t.advance(now)
	for _, p := range t.peers {
		t.expireRequests(p)
		p.blocking.expire(t.now)
		p.blocked.expire(t.now)
		if !p.block.IsValid() && len(p.requests)+len(p.blocking)+len(p.byID) == 0 {
			delete(t.peers, p.zone) // anyone on a LAN can make up zones that fit a pattern
		}
	}
	t.expireSessions()
}

// Handle takes an event from the Node.
func (t *Table) Handle(now time.Time, e Event) {
	t.advance(now)
	p := t.peer(e.Peer)
	switch e.Kind {
	case Up:
		t.connected(p, e.Block)
	case Down:
		p.up, p.servicesKnown = false, false
		t.failRequests(p, e.Err)
	case Gone:
		p.up, p.servicesKnown, p.block, p.transit = false, false, netip.Prefix{}, nil
		t.failRequests(p, e.Err)
		for _, s := range p.byID {
			t.end(s)
		}
	case Received:
		t.receive(p, &e.Message)
	}
}

func (t *Table) advance(now time.Time) {
	if now.After(t.now) {
		t.now = now
	}
}

func (t *Table) peer(zone string) *peer {
	p := t.peers[zone]
	if p == nil {
		p = &peer{
			zone:      zone,
			byID:      make(map[hostPair]*Session),
			byName:    make(map[hostPair]*Session),
			sessions:  make(tally),
			requests:  make(map[question]*request),
			asked:     make(map[uint32]*request),
			questions: make(tally),
			blocking:  make(blocks),
			blocked:   make(blocks),
		}
		t.peers[zone] = p
	}
	return p
}

// connected starts a connection. Any message of the last one may have been lost,
// so everything is said again: sessions, services, blocks and then requests.
func (t *Table) connected(p *peer, block netip.Prefix) {
	p.up, p.listed, p.block = true, false, block.Masked()
	p.epoch++

	var pairs []tagPair
	for _, s := range p.byID {
		if block.Contains(s.In) && s.told {
			pairs = append(pairs, s.tags())
		} else {
			t.end(s)
		}
	}
	for ; len(pairs) > maxPairs; pairs = pairs[maxPairs:] {
		t.send(p, Message{kind: kindList, pairs: pairs[:maxPairs], more: true})
	}
	t.send(p, Message{kind: kindList, pairs: pairs})
	t.openRealms(p)
	t.send(p, Message{kind: kindServices, services: t.services})
	t.sendBlocks(p)
	t.repeatRequests(p)
}

func (t *Table) receive(p *peer, m *Message) {
	switch {
	case !p.up || !p.listed && m.kind != kindList:
		// Written before the peer's Table knew of this connection. It will say it again.
		t.site.Count("message_stale")
		return
	case m.fault != "":
		t.reject(p, m)
		return
	}
	switch m.kind {
	case kindList:
		t.onList(p, m)
	case kindOpen:
		t.onOpen(p, m)
	case kindAccept:
		t.onAccept(p, m)
	case kindRefuse:
		t.onRefuse(p, m.request, m.refusal)
	case kindClose:
		t.onClose(p, m)
	case kindBorrow:
		t.onBorrow(p, m)
	case kindLend:
		t.onLend(p, m)
	case kindServices:
		t.onServices(p, m)
	case kindQuery:
		t.onQuery(p, m)
	case kindAdmit:
		t.onAdmit(p, m)
	case kindBlocks:
		t.onBlocks(p, m)
	case kindTransit:
		p.transit = new(m.transit())
	case kindRealms:
		t.onRealms(p, m)
	case kindStreams:
		t.onStreams(p, m)
	}
}

// reject deals with a message that we cannot understand.
func (t *Table) reject(p *peer, m *Message) {
	t.site.Count("message_unsupported")
	switch {
	case m.kind == kindList:
		// Believe what could be read of it, and close the rest at both ends.
		t.onList(p, m)
	case m.kind.isAnswer():
		t.onRefuse(p, m.request, Refusal{Unsupported, "in the peer's answer: " + m.fault})
		if m.kind == kindAccept && len(m.pairs) == 1 {
			t.decline(p, m.pairs[0])
		}
	case m.request != 0:
		t.refuse(p, m, &Refusal{Unsupported, m.fault})
	default:
		p.refused = Refused{Refusal: Refusal{Unsupported, m.fault}, At: t.now}
	}
}

// onList ends the sessions that the peer does not have.
func (t *Table) onList(p *peer, m *Message) {
	for _, pair := range m.pairs {
		if s := t.named(p, pair); s != nil {
			s.epoch = p.epoch
		}
	}
	if m.more {
		return
	}
	p.listed = true
	var lost []tagPair
	var revised []*Session
	for _, s := range p.byID {
		if s.epoch != p.epoch {
			lost = append(lost, s.tags())
			t.end(s)
		} else if s.revised {
			revised = append(revised, s)
		}
	}
	t.sendClose(p, lost...)
	t.sendOffers(p, revised)
}

// send drops what a peer that is down would miss; the next connection makes up for it.
func (t *Table) send(p *peer, m Message) {
	if p.up {
		t.site.Send(p.zone, m)
	}
}

func (t *Table) sendClose(p *peer, pairs ...tagPair) {
	for chunk := range slices.Chunk(pairs, maxPairs) {
		t.send(p, Message{kind: kindClose, pairs: chunk})
	}
}

// refuse answers a request.
func (t *Table) refuse(p *peer, m *Message, err error) {
	answer := refusalOf(err)
	p.refused = Refused{Refusal: answer, At: t.now, Local: m.target, Remote: Host{m.caller, m.terms.shown[Name]}}
	t.site.Count("refusal_sent")
	t.send(p, Message{kind: kindRefuse, request: m.request, refusal: answer})
}

// refusalOf hides any other error: only the text of a Refusal is meant for outsiders.
func refusalOf(err error) Refusal {
	if r, ok := errors.AsType[*Refusal](err); ok {
		return Refusal{r.Reason, printable(r.Text)}
	}
	return Refusal{Reason: Denied}
}

func (t *Table) busy(event, text string) error {
	t.site.Count(event)
	return &Refusal{Busy, text}
}
