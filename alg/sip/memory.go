package sip

import (
	"slices"

	"customeredge/alg"
)

// A memo records how a party wrote an address, so that it can have the same
// bytes back.
type memo struct {
	kind   kind
	bare   bool // the URI had no angle brackets
	hint   digest
	sent   digest // of the spelling that the other party got
	target alg.Target
	wrote  spelling
}

// A memory holds one party's memos on one leg, oldest first.
type memory []memo

// shelf returns the group that a kind shares its room with, and how many
// memos fit there. A long call's Vias must not push out its Contact.
func (k kind) shelf() (group kind, room int) {
	switch k {
	case kindVia, kindReceived:
		return kindVia, 48
	case kindContact, kindRecorded, kindParty:
		return kindContact, 32
	}
	return kindBody, 24
}

// note adds m as the newest memo. Its spelling may point into a message.
func (mem *memory) note(m memo) {
	group, room := m.kind.shelf()
	drop, oldest := -1, -1
	for i := range *mem {
		old := &(*mem)[i]
		if old.hint == m.hint && old.kind == m.kind && old.sent == m.sent && old.target == m.target {
			drop = i
			break
		}
		if g, _ := old.kind.shelf(); g == group {
			if oldest < 0 {
				oldest = i
			}
			if room--; room == 0 {
				drop = oldest
			}
		}
	}
	if drop >= 0 && (*mem)[drop].wrote == m.wrote {
		m.wrote = (*mem)[drop].wrote
	} else {
		m.wrote = m.wrote.clone()
	}
	if drop >= 0 {
		*mem = slices.Delete(*mem, drop, drop+1)
	} else if *mem == nil {
		*mem = make(memory, 0, 8)
	}
	*mem = append(*mem, m)
}

// recall returns the memo that best fits a field on its way to the party, or
// nil. The field has to mean the same target, or to be spelled as we sent it:
// not everything can be decoded, such as a shared public address with no port.
func (mem memory) recall(f *field, spelled digest) *memo {
	var best *memo
	bestScore := 0
	for i := range mem {
		m := &mem[i]
		score := f.kind.echoes(m.kind)
		if score == 0 {
			continue
		}
		echoed := m.sent == spelled
		if !echoed && (!f.known || m.target != f.target || m.wrote.host == "" != f.keepHost) {
			continue
		}
		if echoed {
			score++
		}
		if m.hint == f.hint {
			score += 8
		} else if f.kind == kindVia || f.kind == kindReceived {
			continue // another hop or transaction
		}
		if score >= bestScore {
			best, bestScore = m, score
		}
	}
	return best
}

// echoes says how likely a field of kind k is to repeat one of kind from, as
// an even number. Zero is never.
func (k kind) echoes(from kind) int {
	switch {
	case k == kindRequestURI && from == kindContact, k == kindRoute && from == kindRecorded:
		return 6
	case k == from:
		return 4
	case k == kindRequestURI && from == kindRecorded, k == kindRoute && from == kindContact: // strict routing
		return 2
	case k == kindReferTo && from == kindContact:
		return 2
	}
	return 0
}
