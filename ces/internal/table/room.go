package table

import (
	"time"

	"customeredge/nat"
)

// When a limit is met, flows that are least likely to be missed make room, oldest first.

// ReclaimedTogether is how many flows that are over give up their ports when an address
// has none to give. A lone free port would be slow to find and easy to guess.
const ReclaimedTogether = 32

const (
	// An owner with no more than fewFlows loses none for being idle. So a phone keeps its mappings,
	// whatever its neighbours do.
	fewFlows = 32
	// briefPackets is the most packets in a brief exchange: two questions and their answers.
	briefPackets = 4
)

// leastIdle is how long an established flow must have been idle to be given up.
var leastIdle = [...]time.Duration{nat.Answered: time.Second, nat.Quiet: 5 * time.Second}

// A need is what has run out, and so which flows are worth giving up, in order.
type need struct {
	standings []nat.Standing
	together  int
}

var (
	forFlow         = need{[]nat.Standing{nat.Ended, nat.Answered, nat.Unanswered, nat.Quiet}, 1}
	forStreamPort   = need{[]nat.Standing{nat.Ended, nat.Unanswered}, ReclaimedTogether}
	forDatagramPort = need{[]nat.Standing{nat.Answered, nat.Unanswered, nat.Quiet}, ReclaimedTogether}
)

func forPort(proto nat.Proto) need {
	if proto == nat.TCP {
		return forStreamPort
	}
	return forDatagramPort
}

// Protect keeps one flow, or with nil none, from being given up to make room. It
// is for the flow whose own message needs the room.
func (t *Table) Protect(f *Flow) { t.protected = f }

// withRoom calls try until it succeeds, giving up flows each time that it meets a limit.
func (t *Table) withRoom(now time.Time, o *nat.Owner, n need, try func() error) error {
	const attempts = 64
	err := try()
	for i := 0; err != nil && i < attempts && t.makeRoom(now, o, err, n); i++ {
		err = try()
	}
	return err
}

// makeRoom reports whether it has given up any flow. It takes several only if they are over.
func (t *Table) makeRoom(now time.Time, o *nat.Owner, refusal error, n need) bool {
	for _, s := range n.standings {
		given := 0
		for ; given < n.together; given++ {
			f := t.oldest(now, o, refusal, s)
			if f == nil || given > 0 && s != nat.Answered && !f.Finished() {
				break
			}
			t.remove(now, f)
			t.counters.Event("flow", "reclaimed")
		}
		if given > 0 {
			return true
		}
	}
	return false
}

// oldest returns the flow of a standing to give up, or nil. The fast path may have carried
// its packets since it was ranked, and then it goes to the back.
func (t *Table) oldest(now time.Time, o *nat.Owner, refusal error, s nat.Standing) *Flow {
	const looks = 256
	for range looks {
		f := Of(t.flows.Oldest(o, refusal, s))
		if f == nil {
			return nil
		}
		if !f.Finished() {
			t.Refresh(f)
		}
		switch isEstablished := f.State() == nat.Established; {
		case f == t.protected:
			t.flows.Rank(&f.Flow)
		case !isEstablished:
			return f
		case t.rank(f):
		case t.Idle(now, f) < leastIdle[s]:
			return nil
		default:
			return f
		}
	}
	return nil
}

// rank gives a flow its standing, if any, and reports whether that may have moved it.
func (t *Table) rank(f *Flow) bool {
	switch {
	case f.Proto() == nat.TCP || f.State() != nat.Established || f.isNeeded():
		t.flows.Rank(&f.Flow)
		return true
	case f.isBrief():
		return t.flows.RankAs(&f.Flow, nat.Answered)
	}
	return t.flows.RankAs(&f.Flow, nat.Quiet)
}

// isNeeded reports whether a flow is one to keep, however long it is idle.
func (f *Flow) isNeeded() bool {
	o := f.Owner()
	k, isKept := Attached[Keeper](f)
	return o.Flows() <= min(fewFlows, o.Limit.Flows/2) || isKept && k.Keeps() || f.HasEnd(func(e *nat.End) bool { return e.Pinhole != nil })
}

func (f *Flow) isBrief() bool {
	noted, cached := f.Packets()
	return noted+cached <= briefPackets
}
