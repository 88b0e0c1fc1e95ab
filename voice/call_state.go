package voice

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"time"

	"customeredge/voice/internal/sip"
)

// How long a call is kept with no sign of life.
const (
	afterEnd           = 4 * time.Second  // for the last responses and media, and a proxy's next try
	transactionTimeout = 32 * time.Second // timer B of RFC 3261
	whilePersonActs    = 3 * time.Minute  // to type a password, dial on or accept a redirection
	whileRinging       = 10 * time.Minute
	afterVoice         = 5 * time.Minute // the audio has stopped for no reason, so the BYE was lost
	whileUp            = 12 * time.Hour  // there is no audio to judge by
)

const (
	maxText    = 256 // bytes of a name, URI or phrase
	maxDialogs = 16  // a call's answers, and the tags of its caller
)

// A message is a SIP message, and where and when it was seen.
type message struct {
	sip.Message
	at                 time.Time
	src, dst           netip.AddrPort
	shownSrc, shownDst netip.AddrPort // what those two stand for
	from               Side
	media              []sip.Media
	hasSDP             bool
	copied             bool          // by an agent, which sends no media
	lag                time.Duration // of its clock behind the Tracker's
}

// invites reports whether m is an INVITE outside a dialog.
func (m *message) invites() bool { return m.Status == 0 && m.Method == "INVITE" && m.To.Tag == "" }

func (m *message) accepts() bool { return m.Status/100 == 2 }

// requester returns the side that began m's transaction.
func (m *message) requester() Side {
	if m.Status != 0 {
		return m.from.Other()
	}
	return m.from
}

// A call is the state behind a Call, which holds what needs no working out.
type call struct {
	Call
	key        key
	callerTags []string // several if a server rewrites them
	setup      setup
	dialogs    []dialog
	hangUp     ending
	cutOff     string // why it was reported with no ending seen
	session    session
	ladder     ladder
	group      *group
	focus      *focus
	twins      []twin
	arrivals   []key // in Tracker.byArrival

	clues     clues
	watched   []*watched
	mayBypass bool // its media need not pass this point
	atGateway bool
	jumbled   bool // the capture is out of order, so what seems missing may be elsewhere in it
	presses   []press
	keyed     [Callee + 1]uint32 // the CSeq of each side's last INFO with a key
	lag       time.Duration

	lastMessage time.Time
	deadline    time.Time
	place       int // in the agenda, or -1
}

// A dialog is one answer. Forking can bring several, and the caller then hangs up on all but one.
type dialog struct {
	tag    string
	depth  int // the fewest Vias that it was seen with
	closed bool
}

type ending struct {
	at     time.Time
	reason string
	by     Side
}

func newCall(number uint64, id key, m *message) *call {
	c := &call{key: id, callerTags: []string{keep(m.From.Tag)}, group: &group{number: number}}
	c.Number, c.ID = number, keep(m.CallID)
	c.meet(m)
	return c
}

// meet takes the parties from a message whose requester is the caller.
func (c *call) meet(m *message) {
	c.Caller = Party{URI: keep(m.From.Bare()), Name: keep(m.From.Name), Address: m.src}
	c.Callee = Party{URI: keep(m.To.Bare()), Name: keep(m.To.Name), Address: m.dst}
	if m.Status != 0 {
		c.Caller.Address, c.Callee.Address = m.dst, m.src
	} else {
		c.Caller.Agent = keep(m.Agent)
	}
}

func (c *call) author(m *message) Side {
	side := Callee
	if slices.Contains(c.callerTags, m.From.Tag) {
		side = Caller
	} else if m.invites() && len(c.callerTags) < maxDialogs {
		side, c.callerTags = Caller, append(c.callerTags, keep(m.From.Tag))
	}
	if m.Status != 0 {
		return side.Other()
	}
	return side
}

func (c *call) take(m *message) {
	initial := m.invites() || (m.Method == "INVITE" || m.Method == "ACK") && m.requester() == Caller && c.setup.covers(m.CSeq)
	switch {
	case m.invites():
		if !c.setup.begun() || m.Vias < c.setup.depth {
			c.meet(m)
		}
		c.setup.invite(m)
	case initial && m.Status != 0:
		c.respond(m)
	case m.Status != 0:
	case m.Method == "CANCEL":
		c.setup.cancel(m)
	case m.Method == "ACK":
		c.setup.acknowledge(m)
	case m.Method == "BYE":
		c.bye(m)
	}
	c.session.take(m, initial)
}

func (c *call) respond(m *message) {
	// The callee is whoever answers, or else the last to ring or refuse.
	if m.Status > 100 && len(c.dialogs) == 0 && (m.accepts() || m.Vias >= c.setup.calleeDepth) {
		c.Callee.Address, c.Callee.Agent, c.setup.calleeDepth = m.src, keep(m.Agent), m.Vias
	}
	if d := c.dialog(m.To.Tag); m.accepts() && d != nil {
		d.depth = min(d.depth, m.Vias)
	} else if m.accepts() && len(c.dialogs) < maxDialogs {
		c.dialogs = append(c.dialogs, dialog{tag: keep(m.To.Tag), depth: m.Vias})
	}
	c.setup.respond(m)
}

func (c *call) dialog(tag string) *dialog {
	if i := slices.IndexFunc(c.dialogs, func(d dialog) bool { return d.tag == tag }); i >= 0 {
		return &c.dialogs[i]
	}
	return nil
}

func (c *call) bye(m *message) {
	tag := m.To.Tag
	if m.from == Callee {
		tag = m.From.Tag
	}
	if d := c.dialog(tag); d != nil {
		d.closed = true
		// An answer that a proxy did not pass on is none of the caller's.
		if slices.ContainsFunc(c.dialogs, func(d dialog) bool { return !d.closed && d.depth == c.setup.answered.depth }) {
			return
		}
	}
	if c.hangUp.at.IsZero() {
		c.hangUp = ending{m.at, withReason("BYE", m), m.from}
	}
}

// up reports whether the call is, or was, past its setting up.
func (c *call) up() bool { return !c.setup.begun() || c.setup.missed || !c.setup.answered.at.IsZero() }

func (c *call) lastActive() time.Time { return later(c.lastMessage, c.session.lastVoice()) }

// patience returns how long to wait for an unanswered call. If an INVITE has no response and is
// not sent again, its sender must have had a response that we missed, so the wait is longer.
func (c *call) patience() time.Duration {
	if c.setup.decisive().status == 0 && c.setup.cancelled.at.IsZero() && c.ladder.rungs[0].Repeats == 0 {
		return whilePersonActs
	}
	return c.setup.patience()
}

// due returns when the call is to be reported, if nothing more is seen of it.
func (c *call) due() time.Time {
	switch {
	case !c.hangUp.at.IsZero():
		return c.lastMessage.Add(afterEnd)
	case !c.up():
		return c.lastMessage.Add(c.patience())
	case c.session.expectsVoice():
		return c.lastActive().Add(afterVoice)
	case !c.setup.begun() && c.session.lastVoice().IsZero():
		return c.lastMessage.Add(whileRinging) // stray messages
	}
	return c.lastActive().Add(whileUp)
}

func (c *call) timeOut() { c.cutOff, c.setup.timedOut = "timed out", true }

// report describes the call up to a time. The clock may have gone on since.
func (c *call) report(upTo, clock time.Time) Call {
	r := c.describe(upTo)
	r.Diagnosis = c.diagnose(&r, clock.Add(-c.lag))
	return r
}

func (c *call) describe(now time.Time) Call {
	r := c.Call
	r.Aggregate = c.group.root().number
	r.Messages, r.MessagesOmitted = c.ladder.report()
	r.Invited, r.Rang, r.Answered = c.setup.invited, c.setup.rang.at, c.setup.answered.at

	var end ending
	r.Category, r.Status, end = c.setup.outcome()
	if end.at.IsZero() || !c.hangUp.at.IsZero() && c.hangUp.at.Before(end.at) { // a caller may say BYE while it rings
		end = c.hangUp
	}
	r.Ended, r.EndReason, r.EndedBy = end.at, cmp.Or(end.reason, c.cutOff), end.by
	if r.Category == "" && r.EndReason != "" {
		r.Category = Incomplete
	}
	now = cmp.Or(r.Ended, now)
	c.session.report(&r, now)

	first := cmp.Or(r.Rang, r.Answered)
	if first.IsZero() && r.Status != 0 && r.Category != Cancelled && r.Category != Incomplete {
		first = r.Ended
	}
	if !first.IsZero() {
		r.PostDialDelay = inMs(max(first.Sub(r.Invited), 0))
	}
	if r.Answered.IsZero() {
		return r
	}
	r.Duration = inSeconds(now.Sub(r.Answered))
	if !r.CallerVoice.IsZero() && !r.CalleeVoice.IsZero() {
		voice := later(r.Answered, later(r.CallerVoice, r.CalleeVoice))
		r.TimeToVoice = inMs(max(first.Sub(r.Invited), 0) + voice.Sub(r.Answered))
	}
	return r
}

func inSeconds(d time.Duration) float64 { return rounded(max(d, 0).Seconds(), 3) }

func withReason(what string, m *message) string {
	if m.Reason != "" {
		what += " (" + m.Reason + ")"
	}
	return keep(what)
}

// keep returns text as valid UTF-8 of a bounded length, that holds on to no message.
func keep(text string) string {
	return strings.Clone(strings.ToValidUTF8(text[:min(len(text), maxText)], "?"))
}
