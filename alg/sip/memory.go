package sip

import (
	"slices"
	"unique"

	"customeredge/alg"
)

// A memo records how a party wrote an address, so that it can have the same
// bytes back.
type memo struct {
	kind    kind
	bare    bool // the URI had no angle brackets
	hint    digest
	sent    digest // of the spelling that the other party got
	written unique.Handle[written]
}

// written is a target, and how a party spelled it. A phone writes the same few in
// every call, so memos share them.
type written struct {
	target alg.Target
	spelling
}

// intern copies the spelling, which may point into a message.
func intern(t alg.Target, s spelling) unique.Handle[written] { return unique.Make(written{t, s}) }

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

// note adds m as the newest memo.
func (mem *memory) note(m memo) {
	group, room := m.kind.shelf()
	drop, oldest := -1, -1
	for i := range *mem {
		old := &(*mem)[i]
		if old.hint == m.hint && old.kind == m.kind && old.sent == m.sent && old.written.Value().target == m.written.Value().target {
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
	if drop >= 0 {
		*mem = slices.Delete(*mem, drop, drop+1)
	} else if *mem == nil {
		*mem = make(memory, 0, 10) // enough for a plain call
	}
	*mem = append(*mem, m)
}

// recall returns the memo that best fits a field on its way to the party, or nil.
// Of those that fit equally, it is the newest.
func (mem memory) recall(f *field, spelled digest) *memo {
	var best *memo
	var bestFit fit
	for i := range mem {
		if next, ok := mem[i].fit(f, spelled); ok && !next.isWorseThan(bestFit) {
			best, bestFit = &mem[i], next
		}
	}
	return best
}

// A fit is the evidence that a field repeats a memo, the weightiest first.
type fit struct {
	sameHint bool
	echo     echo
	asSent   bool // the field is spelled as we sent it
}

func (f fit) isWorseThan(other fit) bool {
	switch {
	case f.sameHint != other.sameHint:
		return other.sameHint
	case f.echo != other.echo:
		return f.echo < other.echo
	}
	return other.asSent && !f.asSent
}

// fit reports false if a field cannot repeat the memo. It has to mean the same target,
// or to be spelled as we sent it: not everything can be decoded, such as a shared
// public address with no port.
func (m *memo) fit(f *field, spelled digest) (fit, bool) {
	found := fit{sameHint: m.hint == f.hint, echo: f.kind.echoes(m.kind), asSent: m.sent == spelled}
	switch {
	case found.echo == echoNever:
		return found, false
	case f.kind.isOfVia() && !found.sameHint: // another hop or transaction
		return found, false
	case found.asSent:
		return found, true
	}
	w := m.written.Value()
	hasSameParts := (w.host == "") == f.keepHost
	return found, f.known && w.target == f.target && hasSameParts
}

// An echo is how likely one kind of field is to repeat another.
type echo uint8

const (
	echoNever echo = iota
	echoRare
	echoSameKind
	echoRequired // RFC 3261 builds the one from the other
)

func (k kind) echoes(from kind) echo {
	switch {
	case k == kindRequestURI && from == kindContact, k == kindRoute && from == kindRecorded:
		return echoRequired
	case k == from:
		return echoSameKind
	case k == kindRequestURI && from == kindRecorded, k == kindRoute && from == kindContact: // strict routing
		return echoRare
	case k == kindReferTo && from == kindContact:
		return echoRare
	}
	return echoNever
}
