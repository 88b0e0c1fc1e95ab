package voice

import (
	"net/netip"
	"slices"
	"time"
)

// A PBX makes two calls of one. This file finds the legs that belong together,
// and the streams that no SDP names.

const (
	maxTwins    = 8
	maxArrivals = 16
	// passedOn is how soon a PBX calls on, if only the number called shows the link.
	passedOn = 2 * time.Second
	// adoptWithin is how near to the answer a stream that no SDP names must start.
	adoptWithin = 5 * time.Second
	maxFresh    = 1024
	// numberDigits is how much of a number's end outlasts a dial plan's prefixes.
	numberDigits = 7
)

// A twin is another leg with the same media.
type twin struct {
	call    *call
	crossed bool // its caller is our callee
}

func (w twin) side(ours Side) Side {
	if w.crossed {
		return ours.Other()
	}
	return ours
}

// pair makes twins of c and the call that announced the same media address before it, if m only
// passes that address on, as a PBX does. It does not if a server just has one port for all its
// calls.
func (t *Tracker) pair(c *call, m *message, addr netip.AddrPort, old receiver) {
	o := old.call
	if o == nil || o == c || !o.hangUp.at.IsZero() || !o.up() && o.setup.decisive().status >= 200 {
		return
	}
	if m.src == old.by || m.src.Addr() != m.dst.Addr() && (m.src.Addr() == old.by.Addr() || m.src.Addr() == addr.Addr()) {
		return
	}
	crossed := old.side != m.from
	for _, w := range append(slices.Clone(o.twins), twin{call: o}) {
		known := slices.ContainsFunc(c.twins, func(v twin) bool { return v.call == w.call })
		if w.call != c && !known && len(c.twins) < maxTwins && len(w.call.twins) < maxTwins {
			c.twins = append(c.twins, twin{w.call, w.crossed != crossed})
			w.call.twins = append(w.call.twins, twin{c, w.crossed != crossed})
		}
	}
	c.mayBypass, o.mayBypass = true, true
	c.group.join(o.group)
}

// part hands the addresses of a call that is over back to its twins.
func (t *Tracker) part(c *call) {
	for _, w := range c.twins {
		o := w.call
		o.twins = slices.DeleteFunc(o.twins, func(v twin) bool { return v.call == c })
		for _, side := range []Side{Caller, Callee} {
			for _, addr := range o.session.sides[side].addresses {
				if r := t.byMedia[addr]; r.call == c {
					r.call, r.side = o, side
					t.byMedia[addr] = r
				}
			}
		}
	}
	for _, k := range c.arrivals {
		if t.byArrival[k] == c {
			delete(t.byArrival, k)
		}
	}
}

// legOf gives shared media to the oldest leg, so that both directions are in one.
func legOf(r receiver, from Side, addr netip.AddrPort) Leg {
	leg := Leg{r.call.Number, from, r.video}
	for _, w := range r.call.twins {
		if o := w.call; o.Number < leg.Call && o.hangUp.at.IsZero() && slices.Contains(o.session.sides[w.side(r.side)].addresses, addr) {
			leg.Call, leg.From = o.Number, w.side(from)
		}
	}
	return leg
}

// bridge joins an INVITE to a call that its sender has just taken, if the two are from the same
// user or for the same number. If both user and number match, the sender may have taken that
// call at another of its addresses.
func (t *Tracker) bridge(c *call, m *message) {
	from, to := m.From.User(), m.To.User()
	to = to[max(len(to)-numberDigits, 0):]
	const anyHost = 3 // the place of that key
	keys := func(host netip.Addr) []key {
		at := host.String() + " "
		return []key{t.key(at + from + " " + to), t.key(at + from + " "), t.key(at + " " + to), t.key(from + " " + to)}
	}
	for i, k := range keys(m.src.Addr()) {
		o := t.byArrival[k]
		if len(c.arrivals) > 0 || o == nil || o == c || !o.hangUp.at.IsZero() || o.Caller.Address.Addr() == m.dst.Addr() {
			continue
		}
		ringing := !o.up() && o.setup.decisive().status < 200 && o.Caller.Address.Addr() != m.src.Addr()
		if i == anyHost && o.Callee.Address.Addr() == m.dst.Addr() { // two callers of one server
			continue
		}
		if ringing && m.at.Sub(o.lastMessage) <= passedOn || i < 2 && (ringing || o.up()) && from != "" && from != "anonymous" {
			c.group.join(o.group)
			break
		}
	}
	for _, k := range keys(m.dst.Addr()) {
		if t.byArrival[k] != c && len(c.arrivals) < maxArrivals {
			t.byArrival[k], c.arrivals = c, append(c.arrivals, k)
		}
	}
}

// latch takes the source of a leg's stream as where that party receives, as
// phones and relays do for a party behind NAT.
func (t *Tracker) latch(l Leg, src netip.AddrPort) {
	if c := t.callOf(l); c != nil && t.byMedia[src].call == nil {
		t.receiveAt(c, l.From, src)
		t.byMedia[src] = receiver{c, l.From, l.video, src}
	}
}

// adopt finds the call of a stream that no SDP names: the only one between the
// two hosts that was answered just then, and has no audio from that side.
func (t *Tracker) adopt(src, dst netip.Addr, start time.Time) (found Leg) {
	for _, number := range t.fresh {
		c := t.byNumber[number]
		if c == nil || start.Sub(c.setup.answered.at).Abs() > adoptWithin {
			continue
		}
		for _, side := range []Side{Caller, Callee} {
			if !c.session.sides[side].firstVoice.IsZero() || !c.isAt(side, src) || !c.isAt(side.Other(), dst) {
				continue
			}
			if found.Call != 0 {
				return Leg{}
			}
			found = Leg{Call: number, From: side}
		}
	}
	return found
}

func (c *call) isAt(side Side, host netip.Addr) bool {
	return c.party(side).Address.Addr() == host ||
		slices.ContainsFunc(c.session.sides[side].addresses, func(a netip.AddrPort) bool { return a.Addr() == host })
}

func (c *call) party(side Side) *Party {
	if side == Caller {
		return &c.Caller
	}
	return &c.Callee
}
