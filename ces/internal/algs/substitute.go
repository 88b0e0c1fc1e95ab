package algs

import (
	"slices"

	"customeredge/ces/internal/reason"
	"customeredge/nat"
)

// substitutes remembers what we have written in place of targets, for as long as
// leases hold it, so that it decodes when it comes back.
type substitutes[T comparable] struct {
	byText   map[T]*substitute[T]
	byTarget map[nat.Target]*substitute[T]
}

type substitute[T comparable] struct {
	text   T
	target nat.Target
	leases int
}

func (all *substitutes[T]) target(text T) (nat.Target, bool) {
	if s := all.byText[text]; s != nil {
		return s.target, true
	}
	return nat.Target{}, false
}

func (all *substitutes[T]) written(target nat.Target) (text T, ok bool) {
	if s := all.byTarget[target]; s != nil {
		return s.text, true
	}
	return text, false
}

// hold adds a substitute to those that a lease holds. It displaces an older meaning
// of the same text.
func (all *substitutes[T]) hold(l *lease, held *[]*substitute[T], target nat.Target, text T) error {
	s := all.byText[text]
	if s == nil || s.target != target {
		s = &substitute[T]{text: text, target: target}
	}
	if slices.Contains(*held, s) {
		return nil
	}
	if len(*held) >= LeaseSize {
		return reason.LeaseSize
	}
	if all.byText == nil {
		all.byText, all.byTarget = make(map[T]*substitute[T]), make(map[nat.Target]*substitute[T])
	}
	all.byText[text], all.byTarget[target] = s, s
	s.leases++
	*held = append(*held, s)
	l.touch()
	return nil
}

func (all *substitutes[T]) release(held []*substitute[T]) {
	for _, s := range held {
		s.leases--
		if s.leases > 0 {
			continue
		}
		if all.byText[s.text] == s {
			delete(all.byText, s.text)
		}
		if all.byTarget[s.target] == s {
			delete(all.byTarget, s.target)
		}
	}
}
