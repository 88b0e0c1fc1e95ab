package cetp

import (
	"maps"
	"time"
)

// Refused is a refusal as an operator needs to see it.
type Refused struct {
	Refusal
	At            time.Time
	ByPeer        bool // the decision was the peer's
	Local, Remote Host // as far as they are known
}

// A Summary is what a Table knows of one peer.
type Summary struct {
	Sessions    int
	LastRefusal Refused // zero if there has been none
	// Blocking has the peer's hosts that we block, and Blocked ours that it does,
	// each by ID or name and with the end of its block.
	Blocking, Blocked map[Host]time.Time
}

// Summary describes a peer.
func (t *Table) Summary(peer string) Summary {
	p := t.peers[peer]
	if p == nil {
		return Summary{}
	}
	return Summary{len(p.byID), p.refused, maps.Clone(p.blocking), maps.Clone(p.blocked)}
}
