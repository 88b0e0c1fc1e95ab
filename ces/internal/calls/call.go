package calls

import (
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/internal/admin"
	"customeredge/internal/siplex"
	"customeredge/nat"
	"customeredge/voice"
)

// Limits for one call.
const (
	maxHops   = 64  // addresses in its ladder
	maxOffers = 256 // media ports whose party is known
)

// A call has a tracker to itself, as the gateway knows better than a Call-ID or a
// timer what belongs to it and when it is over.
type call struct {
	number    uint64
	aggregate uint64
	arrivals  []arrival
	invited   []nat.Tuple // in Monitor.invited
	bridged   bool        // it has another leg, which may have its media
	id        string
	resumed   bool
	silenced  bool // it has only media, and that has stopped

	tracker *voice.Tracker
	tracked uint64      // its number there
	ended   *voice.Call // the tracker's last word
	tooLate bool        // the first message that the tracker had of it ends an INVITE
	hops    []hop
	offers  map[nat.Target]voice.Side

	lanes   []*lane
	streams []*stream
}

// A hop is an end of the call's signalling. The tracker knows it by a stand-in
// address, since two realms may have the same real one.
type hop struct {
	name    string
	address netip.AddrPort
}

func newCall(number uint64, id string, resumed bool) *call {
	c := &call{number: number, aggregate: number, id: id, resumed: resumed, offers: make(map[nat.Target]voice.Side)}
	c.tracker = voice.NewTracker(func(last voice.Call) { c.ended = &last })
	c.tracker.Translated(func(standIn netip.AddrPort) netip.AddrPort { return c.hopAt(standIn).address })
	return c
}

func (c *call) standIn(end algs.CallEnd) netip.AddrPort {
	h := hop{end.Name, end.Address}
	if len(c.hops) >= maxHops && !slices.Contains(c.hops, h) {
		h = hop{name: "others"}
	}
	i := slices.Index(c.hops, h)
	if i < 0 {
		i, c.hops = len(c.hops), append(c.hops, h)
	}
	return netip.AddrPortFrom(netip.IPv4Unspecified(), uint16(i))
}

func (c *call) hopAt(standIn netip.AddrPort) hop { return c.hops[standIn.Port()] }

func (c *call) message(at time.Time, from, to algs.CallEnd, msg []byte, offered []nat.Target) {
	leg := c.tracker.Message(at, c.standIn(from), c.standIn(to), msg)
	if leg.Call == 0 {
		return
	}
	if leg.Call != c.tracked {
		c.tracked, c.tooLate = leg.Call, endsInvite(string(msg))
	}
	for _, port := range offered {
		if _, known := c.offers[port]; known || len(c.offers) < maxOffers {
			c.offers[port] = leg.From
		}
	}
	// Media can outrun the answer that says whose it is.
	for _, s := range c.streams {
		if s.leg.From == 0 {
			s.leg = c.legOf(s.lane)
			c.tracker.Watch(s.leg, s.meter)
		}
	}
}

// endsInvite reports whether a message cancels or refuses one.
func endsInvite(msg string) bool {
	first, _ := siplex.ParseStartLine(msg) // the tracker has accepted it
	if first.Status < 300 {
		return first.Method == "CANCEL"
	}
	var method string
	_, _ = siplex.ParseHead(msg, first.Rest, func(h siplex.Header, s siplex.Scanner) error {
		if h == siplex.CSeq {
			_, method, _ = s.CSeq()
		}
		return nil
	})
	return method == "INVITE"
}

// legOf says which party sends in a lane. The tracker goes by the addresses in SDP,
// which may be names, or the same for both parties, so the pinholes overrule it.
func (c *call) legOf(l *lane) voice.Leg {
	if c.isMediaOnly() {
		return voice.Leg{From: c.sideOf(l)}
	}
	from, known := c.offers[l.from.Target]
	if !known {
		from = c.offers[l.to.Target].Other()
	}
	if leg := c.tracker.Leg(l.from.Address, l.to.Address); leg.From == from || from == 0 {
		return leg
	}
	return voice.Leg{Call: c.tracked, From: from}
}

func (c *call) noteVoice() {
	for _, s := range c.streams {
		c.tracker.Voice(s.leg, s.first, s.last)
	}
}

func (c *call) review(now time.Time) {
	c.noteVoice()
	c.tracker.Expire(now)
}

func (c *call) finish(now time.Time, state admin.CallState) (record admin.Call, ok bool) {
	for _, s := range c.streams {
		s.comparePeer(true)
	}
	c.review(now)
	c.silenced = state == admin.Ended
	if record, ok = c.signalling(); !ok {
		return record, false
	}
	c.addStreams(&record)
	if record.State != admin.Ended {
		record.State = state
	}
	if record.Category == "" {
		record.Category = voice.Incomplete
	}
	return record, true
}

// signalling returns the record less its streams. It reports false if there is
// nothing to tell: the messages were strays, or the tracker could not read them.
func (c *call) signalling() (r admin.Call, ok bool) {
	c.noteVoice()
	switch current := c.tracker.Calls(); {
	case len(current) > 0:
		r.Call = current[len(current)-1]
	case c.ended != nil:
		r.Call = *c.ended
	case c.isMediaOnly() && len(c.streams) > 0:
		r = c.fromMedia()
	case c.resumed || len(c.streams) > 0:
		r.ID = c.id
	default:
		return r, false
	}
	c.diagnose(&r.Call)
	if c.resumed { // only an answered call outlives a restart
		r.Category = voice.Answered
	}
	r.Number, r.Aggregate, r.Resumed, r.Hosts = c.number, c.aggregate, c.resumed, c.hosts()
	switch {
	case r.EndReason != "", c.isRemnant(&r.Call):
		r.State = admin.Ended
	case r.OnHold:
		r.State = admin.OnHold
	case r.Category == "":
		r.State = admin.SettingUp
	default:
		r.State = admin.Talking
	}
	for _, m := range r.Call.Messages {
		from, to := c.hopAt(m.Src), c.hopAt(m.Dst)
		m.Src, m.Dst = from.address, to.address
		r.Messages = append(r.Messages, admin.CallMessage{Message: m, Sender: from.name, Receiver: to.name})
	}
	if r.Call.Messages != nil {
		r.Caller.Address, r.Callee.Address = c.hopAt(r.Caller.Address).address, c.hopAt(r.Callee.Address).address
	}
	r.Call.Messages = nil
	return r, true
}

// isRemnant reports whether a record has only the end of a call that was never answered. Its first
// message cancels or refuses an INVITE that came so long before that its own record is closed.
func (c *call) isRemnant(r *voice.Call) bool {
	return c.tooLate && !c.resumed && len(c.streams) == 0 && r.Invited.IsZero()
}

func (c *call) hosts() []string {
	hosts := []string{}
	add := func(name string) {
		if !slices.Contains(hosts, name) {
			hosts = append(hosts, name)
		}
	}
	for _, h := range c.hops {
		add(h.name)
	}
	for _, l := range c.lanes {
		add(l.from.Name)
	}
	return hosts
}
