// Package pool lends a few public addresses to many hosts.
//
// A DNS query puts a short hold on an address for a host. The first client to
// connect there claims the hold, which frees the address and ties that client
// to the host. Nothing says which client a query came from, so this is a guess;
// choose.go keeps wrong guesses rare, and standing.go keeps out those who only
// ask. Like the engine, the package does no I/O.
package pool

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/policy"
	"customeredge/nat"
)

const (
	// holdTime is how long a client has to connect after its answer.
	holdTime = 2 * time.Second
	// grace is how long nearly every client takes. A better requester can take
	// an address only from a hold that is older.
	grace = 500 * time.Millisecond

	maxAddrHolds = 256
	maxHostHolds = 64 // on one address
)

// What Reserve can say instead of an address.
var (
	ErrWait      = errors.New("every address is held")
	ErrBusy      = errors.New("every address is held, and the requester has wasted too many")
	ErrChallenge = errors.New("the requester must prove its address")
)

// An Offer is a host, as one name presents it.
type Offer struct {
	Host nat.ID
	// Only is the one service that a service name leads to. Otherwise it is zero.
	Only policy.Service
	// Needs are the services that no other host may have at the address meanwhile.
	Needs []policy.Service
}

func (o Offer) same(p Offer) bool { return o.Host == p.Host && o.Only == p.Only }

func (o Offer) covers(c Call) bool {
	return o.Only.Proto == 0 || o.Only.Proto == c.Proto && o.Only.Ports.Contains(c.To.Port())
}

func (o Offer) clashes(p Offer) bool {
	return o.Host != p.Host && slices.ContainsFunc(o.Needs, func(a policy.Service) bool {
		return slices.ContainsFunc(p.Needs, func(b policy.Service) bool {
			return a.Proto == b.Proto && a.Ports.First <= b.Ports.Last && b.Ports.First <= a.Ports.Last
		})
	})
}

// A Requester is where a query came from.
type Requester struct {
	Addr     netip.Addr
	Verified bool         // Addr is not forged
	Subnet   netip.Prefix // of its client, if it told us and we trust it
}

// A Call is a client's first packet.
type Call struct {
	From  netip.Addr
	To    netip.AddrPort
	Proto nat.Proto
}

type hold struct {
	Offer
	by       Requester
	standing *standing
	made     time.Time // or, for an unproven requester, when the host was first held there
	asked    time.Time // by the latest query
	judged   time.Time // when it last counted as wasted or claimed
	// queries counts those that no claim has answered. They may be a resolver's
	// retries or more clients, so once one has claimed, the rest get only grace.
	queries int
	claimed bool
	open    bool // it counts as waste if it ends now; see expect
}

func (h *hold) live(now time.Time) bool { return now.Sub(h.asked) < holdTime }

// firm reports whether a client is probably on its way.
func (h *hold) firm(now time.Time) bool {
	return h.live(now) && (!h.claimed || now.Sub(h.asked) < grace)
}

func (h *hold) share(now time.Time) {
	h.asked, h.claimed = now, false
	h.queries++
	h.expect(true)
}

// expect says whether the hold is waste if it ends now. It is not once it may
// have served a client, and never if it keeps no one out.
func (h *hold) expect(open bool) {
	if h.open {
		h.standing.open--
	}
	h.open = open && len(h.Needs) > 0
	if h.open {
		h.standing.open++
	}
}

func (h *hold) isFor(c Call) bool {
	return h.covers(c) && (!h.by.Subnet.IsValid() || h.by.Subnet.Contains(c.From))
}

// A Pool is the holds and ties on all addresses.
type Pool struct {
	count func(event string)
	holds map[netip.Addr][]*hold // oldest first
	ties  ties
	standings
}

// New returns an empty pool that reports each of a fixed set of events to count.
func New(count func(event string)) *Pool {
	return &Pool{count: count, holds: make(map[netip.Addr][]*hold), ties: newTies(), standings: newStandings()}
}

// Len returns the numbers of holds and ties.
func (p *Pool) Len() (holds, ties int) {
	for _, hs := range p.holds {
		holds += len(hs)
	}
	return holds, p.ties.byAge.Len()
}

// Tick ends the holds and ties whose time is up.
func (p *Pool) Tick(now time.Time) {
	for addr := range p.holds {
		p.release(now, addr, func(h *hold) bool { return !h.live(now) })
	}
	p.ties.expire(now)
}

// Forget ends a host's holds and ties.
func (p *Pool) Forget(now time.Time, host nat.ID) {
	for addr := range p.holds {
		p.release(now, addr, func(h *hold) bool { return h.Host == host })
	}
	p.ties.forget(host)
}

func (p *Pool) release(now time.Time, addr netip.Addr, done func(*hold) bool) {
	p.holds[addr] = slices.DeleteFunc(p.holds[addr], func(h *hold) bool {
		if !done(h) {
			return false
		}
		p.waste(now, h)
		h.expect(false)
		return true
	})
	if len(p.holds[addr]) == 0 {
		delete(p.holds, addr)
	}
}

// waste notes if a hold has kept others out for nothing.
func (p *Pool) waste(now time.Time, h *hold) {
	h.judged = now
	if h.open {
		p.count("wasted")
		p.standings.waste(now, h.standing)
	}
}

// Find returns the host that a call is probably meant for, among those that
// admit it. held is whether the host has a hold there, for Claim to use up.
func (p *Pool) Find(now time.Time, c Call, admits func(nat.ID) bool) (o Offer, held, ok bool) {
	var weak *hold
	for _, h := range slices.Backward(p.holds[c.To.Addr()]) {
		switch {
		case !h.live(now) || !h.isFor(c) || !admits(h.Host):
		case h.firm(now) && (!p.pressed(now) || !h.standing.bad(now)):
			return h.Offer, true, true
		case weak == nil:
			weak = h
		}
	}
	if o, ok := p.ties.find(c, admits); ok {
		return o, weak != nil && weak.Host == o.Host, true
	}
	if weak != nil {
		return weak.Offer, true, true
	}
	return Offer{}, false, false
}

// Claim ties a client to the host that Find gave, or keeps them tied, and uses
// up a hold of that host if there is one.
func (p *Pool) Claim(now time.Time, c Call, o Offer) {
	resolver := p.ties.resolverOf(c)
	if h, alone := p.likeliest(now, c, o, resolver); h != nil {
		p.count("claimed")
		h.claimed, h.judged = true, now
		// A client that we know by another resolver may only be reusing its old
		// answer, and anyone may ping. Then the hold's own client is still to come.
		if (!resolver.IsValid() || resolver == h.by.Addr) && c.Proto != nat.ICMP {
			p.spend(now, c.To.Addr(), h, alone)
			resolver = h.by.Addr
		}
	}
	if !p.ties.tie(now, c, o, resolver) {
		p.count("tie_limit")
	}
}

// likeliest returns the host's hold that a call most probably answers, if any, and
// whether no other is as likely. Any may have been the one, so none is to blame.
func (p *Pool) likeliest(now time.Time, c Call, o Offer, resolver netip.Addr) (best *hold, alone bool) {
	odds := func(h *hold) rank {
		if h.by.Addr == resolver && h.by.Verified {
			return good + 1
		}
		return p.rank(now, h)
	}
	for _, h := range p.holds[c.To.Addr()] {
		if h.Host != o.Host || !h.live(now) || !h.isFor(c) {
			continue
		}
		h.expect(false)
		switch {
		case best == nil || odds(h) > odds(best):
			best, alone = h, true
		case odds(h) == odds(best):
			alone = false
			if best.claimed && !h.claimed {
				best = h
			}
		}
	}
	return best, alone
}

// spend answers one of a hold's queries, and ends it with the last.
func (p *Pool) spend(now time.Time, addr netip.Addr, h *hold, credit bool) {
	if credit {
		h.standing.credit(now)
	}
	h.queries--
	if h.queries == 0 {
		p.release(now, addr, func(other *hold) bool { return other == h })
	}
}
