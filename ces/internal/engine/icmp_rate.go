package engine

import (
	"net/netip"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/nat"
)

const (
	errorsPerSecond     = 200  // ICMP errors and resets to one address
	linkErrorsPerSecond = 2000 // to all on a link that are not hosts of ours
)

// answerRates are those of one link, for senders that are not hosts of ours. Anyone can
// draw errors, and a flow stalls without its "too big", so those are counted apart.
type answerRates struct{ errors, tooBig errorRate }

// An errorRate counts the errors and resets sent in one second. The zero value is
// ready to use.
type errorRate struct {
	until    time.Time
	total    int
	byTarget map[netip.Addr]int
}

func (r *errorRate) allow(now time.Time, to netip.Addr) bool {
	if !now.Before(r.until) {
		*r = errorRate{until: now.Add(time.Second), byTarget: make(map[netip.Addr]int)}
	}
	if r.total >= linkErrorsPerSecond || r.byTarget[to] >= errorsPerSecond {
		return false
	}
	r.total++
	r.byTarget[to]++
	return true
}

// mayAnswer reports whether a packet's sender can be real, and has not been
// sent too many errors.
func (e *Engine) mayAnswer(a *arrival, why reason.Reason) (ok bool) {
	var h *site.Host
	switch a.In.Kind {
	case nat.Local:
		if !e.Site.IsHostAddr(a.In, a.Src.Addr()) {
			return false
		}
		h = e.Site.Hosts.At(a.In.Realm.Name, a.Src.Addr())
	case nat.Peer:
		if _, err := e.Peers.SessionOf(a.Tuple()); err != nil && e.Peers.TransitFrom(a.Tuple()) == nil {
			return false
		}
	}
	switch {
	case h != nil:
		ok = h.MayGetError(e.now, errorsPerSecond)
	case why == reason.TooBig:
		ok = e.ratesOf(a.In).tooBig.allow(e.now, a.Src.Addr())
	default:
		ok = e.ratesOf(a.In).errors.allow(e.now, a.Src.Addr())
	}
	if !ok {
		e.Counters.Event("icmp", "rate_limited")
	}
	return ok
}

func (e *Engine) ratesOf(l *site.Link) *answerRates {
	if e.answers[l] == nil {
		e.answers[l] = new(answerRates)
	}
	return e.answers[l]
}
