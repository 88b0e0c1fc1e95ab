package pool

import (
	"container/list"
	"net/netip"
	"slices"
	"time"

	"customeredge/nat"
)

const (
	// tieTime is how long after its last new flow a client still reaches its host
	// with no query. Programs that ignore a TTL of zero cache for about a minute.
	tieTime = 10 * time.Minute

	// MaxTies is the most ties that there can be.
	MaxTies       = 65536
	maxHostTies   = MaxTies / 4 // on one address
	maxClientTies = 32          // likewise

	// activityLife is the half-life of the chance that a tied client comes back.
	activityLife = 15 * time.Second
	maxActivity  = 100
	// A client that has just connected is far likelier to, as browsers open
	// several connections at once.
	burstLife   = 500 * time.Millisecond
	burstWeight = 100
)

type tieKey struct{ client, addr netip.Addr }

type tie struct {
	tieKey
	Offer
	resolver netip.Addr // that its client seems to use, if known
	used     time.Time
	element  *list.Element
}

// A presence is all the ties to one host at one address.
type presence struct {
	Offer
	ties            int
	activity, burst level
}

type ties struct {
	byClient map[tieKey][]*tie // least recently claimed first
	byAge    *list.List
	present  map[netip.Addr]map[nat.ID]*presence
}

func newTies() ties {
	return ties{byClient: make(map[tieKey][]*tie), byAge: list.New(), present: make(map[netip.Addr]map[nat.ID]*presence)}
}

func (t *ties) find(c Call, admits func(nat.ID) bool) (Offer, bool) {
	for _, tie := range slices.Backward(t.byClient[tieKey{c.From, c.To.Addr()}]) {
		if tie.covers(c) && admits(tie.Host) {
			return tie.Offer, true
		}
	}
	return Offer{}, false
}

func (t *ties) resolverOf(c Call) netip.Addr {
	if own := t.byClient[tieKey{c.From, c.To.Addr()}]; len(own) > 0 {
		return own[len(own)-1].resolver
	}
	return netip.Addr{}
}

// tie makes or renews a tie. It reports false if it met a limit, and so had to
// end another tie or do without.
func (t *ties) tie(now time.Time, c Call, o Offer, resolver netip.Addr) (roomy bool) {
	key := tieKey{c.From, c.To.Addr()}
	p := t.present[key.addr][o.Host]
	if p == nil {
		p = new(presence)
	}
	own := t.byClient[key]
	switch i := slices.IndexFunc(own, func(tie *tie) bool { return tie.same(o) }); {
	case i >= 0:
		t.remove(own[i])
		roomy = true
	case p.ties >= maxHostTies:
		return false
	case len(own) >= maxClientTies:
		t.remove(own[0])
	case t.byAge.Len() >= MaxTies:
		t.remove(t.byAge.Front().Value.(*tie))
	default:
		roomy = true
	}

	n := &tie{tieKey: key, Offer: o, resolver: resolver, used: now}
	n.element = t.byAge.PushBack(n)
	t.byClient[key] = append(t.byClient[key], n)
	if t.present[key.addr] == nil {
		t.present[key.addr] = make(map[nat.ID]*presence)
	}
	t.present[key.addr][o.Host] = p
	p.Offer = o
	p.ties++
	p.activity.raise(now, activityLife, maxActivity)
	p.burst.raise(now, burstLife, 1)
	return roomy
}

func (t *ties) remove(old *tie) {
	t.byAge.Remove(old.element)
	t.byClient[old.tieKey] = slices.DeleteFunc(t.byClient[old.tieKey], func(tie *tie) bool { return tie == old })
	if len(t.byClient[old.tieKey]) == 0 {
		delete(t.byClient, old.tieKey)
	}
	hosts := t.present[old.addr]
	hosts[old.Host].ties--
	if hosts[old.Host].ties == 0 {
		delete(hosts, old.Host)
	}
	if len(hosts) == 0 {
		delete(t.present, old.addr)
	}
}

func (t *ties) expire(now time.Time) {
	for e := t.byAge.Front(); e != nil && now.Sub(e.Value.(*tie).used) >= tieTime; e = t.byAge.Front() {
		t.remove(e.Value.(*tie))
	}
}

func (t *ties) forget(host nat.ID) {
	for e := t.byAge.Front(); e != nil; {
		tie := e.Value.(*tie)
		e = e.Next()
		if tie.Host == host {
			t.remove(tie)
		}
	}
}

// risk weighs the clients that a hold for o would divert from other hosts. The
// host's own count in its favour, as they are safe from holds elsewhere only
// while it stays.
func (t *ties) risk(now time.Time, addr netip.Addr, o Offer) (risk float64) {
	const home = 0.01 // enough to settle a draw between quiet addresses
	for id, p := range t.present[addr] {
		switch activity := p.activity.read(now, activityLife); {
		case id == o.Host:
			risk -= home + activity
		case o.clashes(p.Offer):
			risk += home + activity + burstWeight*p.burst.read(now, burstLife)
		}
	}
	return risk
}
