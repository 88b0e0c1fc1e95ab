package nat

import "errors"

// A Standing is a kind of flow that may be given up to make room.
type Standing uint8

// The standings.
const (
	Ended      Standing = iota // a closed connection
	Unanswered                 // a flow that is opening
	Answered                   // an exchange of a few datagrams
	Quiet                      // a longer conversation in datagrams
	standings
)

// spareLists hold the flows of each standing, oldest first.
type spareLists [standings]list[Flow]

// spareNodes are a flow's places in the lists of the table, its owner's group and its owner.
type spareNodes struct {
	all, group, own node[Flow]
	packets         uint32 // the flow's, when it took them
	standing        Standing
}

func (f *Flow) leaveSpares() {
	if f.spare != nil {
		f.spare.all.leave()
		f.spare.group.leave()
		f.spare.own.leave()
		f.spare = nil
	}
}

// Rank gives a flow that is opening or closed its standing, so that it may be given up. It takes any
// standing from one that is established.
func (t *Flows) Rank(f *Flow) {
	switch f.State() {
	case Established:
		f.leaveSpares()
	case Closed:
		t.queue(f, Ended)
	default:
		t.queue(f, Unanswered)
	}
}

// RankAs makes a flow the youngest of a standing, and reports whether it did. One that has
// that standing keeps its place if it has had no packet since.
func (t *Flows) RankAs(f *Flow, s Standing) bool {
	if f.spare != nil && f.spare.standing == s && f.spare.packets == f.allPackets() {
		return false
	}
	t.queue(f, s)
	return true
}

func (f *Flow) allPackets() uint32 {
	noted, cached := f.Packets()
	return uint32(noted + cached)
}

func (t *Flows) queue(f *Flow, s Standing) {
	if f.spare == nil {
		f.spare = new(spareNodes)
	}
	if f.owner.spare == nil {
		f.owner.spare = new(spareLists)
	}
	f.spare.standing, f.spare.packets = s, f.allPackets()
	t.spare[s].push(&f.spare.all, f)
	f.owner.spare[s].push(&f.spare.own, f)
	if g := f.owner.group; g != nil {
		g.spare[s].push(&f.spare.group, f)
	}
}

// Spare returns the flow to give up first after a table has refused o, or nil: the
// oldest closed one, or else the oldest that was never answered.
func (t *Flows) Spare(o *Owner, refusal error) *Flow {
	if f := t.Oldest(o, refusal, Ended); f != nil {
		return f
	}
	return t.Oldest(o, refusal, Unanswered)
}

// Oldest returns the first flow of a standing after a table has refused o, or nil. It
// is one of o's own, or of its group's, if that is what had too much.
func (t *Flows) Oldest(o *Owner, refusal error, s Standing) *Flow {
	lists := &t.spare
	switch {
	case errors.Is(refusal, ErrShare):
		lists = o.spare
	case errors.Is(refusal, errGroup):
		lists = &o.group.spare
	}
	if lists == nil {
		return nil
	}
	return lists[s].front()
}
