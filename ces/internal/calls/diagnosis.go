package calls

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/nat"
	"customeredge/voice"
)

// diagnose fits the tracker's findings to what the gateway knows besides.
func (c *call) diagnose(r *voice.Call) {
	r.Diagnosis = slices.DeleteFunc(slices.Clone(r.Diagnosis), func(f voice.Finding) bool { return f.Cause == voice.NoAudio && !c.expectsMedia() })
	if c.tracked == 0 { // it has no signalling, and so only its streams to go by
		for _, s := range c.streams {
			r.Diagnosis = append(r.Diagnosis, s.meter.Diagnose(s.leg.From)...)
		}
	}
	for _, f := range r.Diagnosis {
		if f.Cause == voice.NotReceived && !r.OneWay && !r.Answered.IsZero() {
			r.OneWay, r.Silent = true, f.From
		}
	}
}

// expectsMedia reports whether the audio has to cross the gateway, as only one party is behind it.
func (c *call) expectsMedia() bool {
	var inside [voice.Callee + 1]bool
	for port, side := range c.offers {
		inside[side] = inside[side] || port.Endpoint.Kind == nat.Local
	}
	return !c.bridged && !c.resumed && inside[voice.Caller] != inside[voice.Callee]
}

// An arrival is a user's INVITE at a host, which may be a PBX that will call on.
type arrival struct{ host, user string }

// bridge links a new call to the one that its sender has just received from the same user, as when a
// PBX calls on.
func (m *Monitor) bridge(c *call, from, to algs.CallEnd, msg []byte) {
	if len(c.arrivals) == maxHops || !bytes.HasPrefix(msg, []byte("INVITE ")) {
		return
	}
	current := c.tracker.Calls()
	if len(current) == 0 || !current[0].Answered.IsZero() {
		return
	}
	user, _, _ := strings.Cut(current[0].Caller.URI, "@")
	if first := m.arrivals[arrival{from.Name, user}]; first != nil && len(c.arrivals) == 0 && first.hops[0].name != to.Name {
		if legs := first.tracker.Calls(); len(legs) > 0 && legs[0].EndReason == "" {
			c.aggregate, c.bridged, first.bridged = first.aggregate, true, true
		}
	}
	if a := (arrival{to.Name, user}); m.arrivals[a] != c {
		m.arrivals[a], c.arrivals = c, append(c.arrivals, a)
	}
}

// An invitation is a call's INVITE to an address, which ICMP may yet turn away.
type invitation struct {
	call *call
	to   netip.AddrPort
}

func (m *Monitor) noteInvite(c *call, to algs.CallEnd, msg []byte) {
	known := slices.Contains(c.invited, to.Tuple)
	if !bytes.HasPrefix(msg, []byte("INVITE ")) || !known && len(c.invited) == maxHops {
		return
	}
	m.invited[to.Tuple] = invitation{c, to.Address}
	if !known {
		c.invited = append(c.invited, to.Tuple)
	}
}

func (m *Monitor) unreachable(now time.Time, to nat.Tuple, from netip.Addr) {
	if i, ok := m.invited[to]; ok {
		i.call.tracker.Unreachable(voice.Leg{Call: i.call.tracked, From: voice.Caller}, now, from, netip.AddrPort{}, i.to)
	}
	if back := m.lanes[to]; back != nil {
		l := back.back
		l.call.tracker.Unreachable(l.call.legOf(l), now, from, l.from.Address, l.to.Address)
	}
}
