package voice

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"
)

const (
	maxWatched = 64 // streams of a call; the oldest are forgotten
	// lasting is how long a fault must go on. For a moment, media may go to an old
	// address, or to a port that is not yet open.
	lasting = time.Second
	// stoppedFor is how long before the end a sender that never pauses may fall silent.
	stoppedFor = 3 * time.Second
)

// A watched stream is evidence about its call.
type watched struct {
	*Meter
	from    Side
	refusal refusal
}

// An offer is the last place at which one hop said a party takes audio.
type offer struct {
	by, at netip.AddrPort
	since  time.Time
	ice    bool
}

// Watch makes a meter's stream part of the diagnosis of a leg's call.
func (t *Tracker) Watch(l Leg, m *Meter) {
	c := t.callOf(l)
	if c == nil || l.video || slices.ContainsFunc(c.watched, func(w *watched) bool { return w.Meter == m }) {
		return
	}
	c.watched = appendWithin(c.watched, &watched{Meter: m, from: l.From}, maxWatched)
	m.receipt.fromStart = c.setup.begun()
}

// Translated is for a Tracker on a gateway that rewrites its own hosts' SDP. The addresses that
// are given to Message are then stand-ins, and actual returns the real address of each.
func (t *Tracker) Translated(actual func(netip.AddrPort) netip.AddrPort) { t.actual = actual }

// Unreachable takes an ICMP error, sent by from, about a leg's RTP or its INVITE.
func (t *Tracker) Unreachable(l Leg, at time.Time, from netip.Addr, src, dst netip.AddrPort) {
	switch c := t.callOf(l); {
	case c == nil:
	case !c.up():
		if slices.ContainsFunc(c.setup.attempts, func(a attempt) bool { return a.dst == dst }) {
			c.clues.refusal.add(at, from, dst)
		}
	case c.hangUp.at.IsZero() && c.session.paused.IsZero():
		for _, w := range c.watched {
			if w.source == src && w.destination == dst {
				w.refusal.add(at, from, dst)
			}
		}
	}
}

// diagnose says what went wrong with the call that r reports, up to now.
func (c *call) diagnose(r *Call, now time.Time) []Finding {
	if !c.up() {
		return c.diagnoseSetup(r, now)
	}
	found := c.diagnoseDialog()
	if c.session.fax { // T.38 takes over the audio's ports, and may take its sequence numbers
		return found
	}
	until := cmp.Or(r.Ended, now)
	if r.Ended.IsZero() && c.cutOff != "" { // nothing says how long it lasted
		until = c.lastActive()
	}
	if !c.jumbled && (!c.clues.rejected || len(found) == 0) {
		found = append(found, c.diagnoseWays(r, until)...)
	}
	for _, w := range c.watched {
		for _, f := range w.Diagnose(w.from) {
			// The same fault shows on each hop after it.
			if !slices.ContainsFunc(found, func(o Finding) bool { return o.Cause == f.Cause && (o.From == f.From || f.Cause == LongDelay) }) {
				found = append(found, f)
			}
		}
	}
	return found
}

// diagnoseWays says whose audio did not get through, and why.
func (c *call) diagnoseWays(r *Call, until time.Time) (found []Finding) {
	s := &c.session
	until = earlier(until, cmp.Or(s.paused, until))
	// A few packets at the start are no audio, unless ICE has then found another way.
	quiet, barely := until.Sub(later(s.open, s.lastVoice())), s.open.Add(lasting)
	if slices.ContainsFunc(s.sides[Caller].offers, func(o offer) bool { return o.ice }) {
		barely = s.open
	}
	none := !r.Answered.IsZero() && !s.open.IsZero() && !s.lastVoice().After(barely) && quiet >= neverHeard && !c.mayBypass
	if s.lastVoice().IsZero() && c.group.root().heard { // the capture has the media of only another leg
		none = false
	}
	for _, side := range []Side{Caller, Callee} {
		if f, ok := c.misdirected(side, none || r.OneWay && r.Silent == side); ok {
			found = append(found, f)
		}
	}
	if found != nil {
		return found
	}
	caller, callee := c.stopped(Caller, until), c.stopped(Callee, until)
	stop := func(from Side, whose string, last time.Time) []Finding {
		before := "the end"
		if !c.hangUp.at.IsZero() && s.paused.IsZero() {
			before = "the BYE"
		}
		evidence := fmt.Sprintf("The last packet came %.1f s after the answer, and the call was not on hold.", inSeconds(last.Sub(r.Answered)))
		return []Finding{{MediaStopped, from, fmt.Sprintf("%s stopped %.0f s before %s.", whose, until.Sub(last).Seconds(), before), evidence,
			"Look for a link that failed, a NAT or firewall that forgot the flow, or a phone that left the network at that time."}}
	}
	switch {
	case none:
		return []Finding{{NoAudio, 0, "The call was answered, but had no audio.",
			fmt.Sprintf("No RTP passed this point in %.0f s.", quiet.Seconds()),
			"Check that firewalls pass the ports in the SDP. If the media takes another way, or a filter left it out, capture it there."}}
	case caller && callee:
		return stop(0, "The audio both ways", s.lastVoice())
	case caller:
		return stop(Caller, "The caller's audio", s.sides[Caller].lastVoice)
	case callee:
		return stop(Callee, "The callee's audio", s.sides[Callee].lastVoice)
	case r.OneWay:
		return []Finding{{OneWayAudio, r.Silent, fmt.Sprintf("No audio from the %s reaches this point.", r.Silent),
			fmt.Sprintf("The %s's audio passes, and the call is not on hold.", r.Silent.Other()),
			fmt.Sprintf("Look for a firewall or NAT between the %s and here, and check that it can reach the address in the %s's SDP.", r.Silent, r.Silent.Other())}}
	}
	return nil
}

// stopped reports whether a side's audio ended well before it should have.
func (c *call) stopped(side Side, until time.Time) bool {
	last, patience := c.session.sides[side].lastVoice, stoppedFor
	if c.setup.answered.at.IsZero() || !last.After(later(c.session.open, c.session.moved.Add(lasting))) {
		return false
	}
	for _, w := range c.watched {
		if w.from == side && (w.cadence.silences > 0 || w.cadence.noise > 0) {
			patience = fellSilent
		}
	}
	return until.Sub(last) >= patience
}

// misdirected looks for a reason why the audio that a side sends cannot arrive. If missing is
// set, none of that audio has been seen.
func (c *call) misdirected(from Side, missing bool) (Finding, bool) {
	to := from.Other()
	offers, sent := c.session.sides[to].offers, c.latest(from)
	sendsFrom := func(is func(netip.AddrPort) bool) bool {
		return slices.ContainsFunc(c.watched, func(w *watched) bool { return w.from == to && is(w.source) })
	}
	if len(offers) > 0 && !offers[0].ice {
		o := offers[len(offers)-1]
		host := o.at.Addr()
		outside := isPublic(o.by.Addr()) || sendsFrom(func(a netip.AddrPort) bool { return isPublic(a.Addr()) })
		aimed := len(sent) > 0 && !slices.ContainsFunc(sent, func(w *watched) bool { return w.destination.Addr() != host || w.last < lasting })
		others := c.session.sides[from].offers
		farOff := len(others) > 0 && isPublic(others[len(others)-1].at.Addr())
		// A gateway sees its own host's SDP as written. What that host sends to a neighbour does not come to it.
		farOff = farOff || c.atGateway && slices.ContainsFunc(sent, func(w *watched) bool { return w.destination.Addr() == host })
		if !isPublic(host) && outside && farOff && (aimed || missing) && !sendsFrom(func(a netip.AddrPort) bool { return a.Addr() == host }) {
			return Finding{PrivateAddress, from, fmt.Sprintf("The %s gave a private address in its SDP, so the %s's audio cannot reach it.", to, from),
				fmt.Sprintf("The SDP says %s, and came from %s.", o.at, o.by),
				fmt.Sprintf("Turn on STUN or ICE at the %s, or have the server relay the media or send it to where it comes from.", to)}, true
		}
		expected := func(w *watched) bool {
			return w.end().Sub(later(w.start, o.since)) < lasting || sendsFrom(func(a netip.AddrPort) bool { return a == w.destination }) ||
				slices.ContainsFunc(offers, func(o offer) bool { return o.at == w.destination })
		}
		if aimed && !slices.ContainsFunc(sent, expected) {
			return Finding{WrongPort, from, fmt.Sprintf("The %s's audio goes to the wrong port.", from),
				fmt.Sprintf("It goes to %s, and the %s's SDP asks for %s.", sent[0].destination, to, o.at),
				"Look for a SIP ALG or NAT that changes the SDP or the port, or for a new offer that the sender has ignored."}, true
		}
	}
	for _, w := range sent {
		if r := w.refusal; r.last.Sub(r.first) >= lasting && r.count >= leastRepeats {
			return Finding{Unreachable, from, fmt.Sprintf("The %s's audio is turned away at %s.", from, r.from),
				fmt.Sprintf("ICMP said %s that %s is unreachable.", times(r.count), r.to),
				fmt.Sprintf("Check that the %s listens on the port in its SDP, and that no firewall rejects it.", to)}, true
		}
	}
	if i := slices.IndexFunc(sent, func(w *watched) bool { return w.unheard() }); i >= 0 && c.session.paused.IsZero() {
		return Finding{NotReceived, from, fmt.Sprintf("The %s's audio passes this point, but the %s reports that none arrives.", from, to),
			fmt.Sprintf("Its last %d RTCP reports show no new packet of those sent to %s.", sent[i].receipt.stalls, sent[i].destination),
			fmt.Sprintf("Look for a firewall or NAT between here and the %s.", to)}, true
	}
	return Finding{}, false
}

// latest returns a side's streams, less those that others have replaced.
func (c *call) latest(from Side) (streams []*watched) {
	var last time.Time
	for _, w := range c.watched {
		if w.from == from && len(w.windows) > 0 {
			streams, last = append(streams, w), later(last, w.end())
		}
	}
	return slices.DeleteFunc(streams, func(w *watched) bool { return last.Sub(w.end()) > neverHeard })
}

func isPublic(a netip.Addr) bool {
	carrier := netip.PrefixFrom(netip.AddrFrom4([4]byte{100, 64}), 10)
	return a.IsGlobalUnicast() && !a.IsPrivate() && !carrier.Contains(a)
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
