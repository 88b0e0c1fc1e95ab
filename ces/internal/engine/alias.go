package engine

import (
	"slices"

	"customeredge/nat"
)

// aliases remembers what we have written to stand for targets, for as long as
// leases hold them, so that it decodes when it comes back.
type aliases[A comparable] struct {
	byAlias  map[A]*alias[A]
	byTarget map[nat.Target]*alias[A]
}

type alias[A comparable] struct {
	name   A
	target nat.Target
	holds  int
}

func (t *aliases[A]) target(name A) (nat.Target, bool) {
	if a := t.byAlias[name]; a != nil {
		return a.target, true
	}
	return nat.Target{}, false
}

func (t *aliases[A]) alias(target nat.Target) (name A, ok bool) {
	if a := t.byTarget[target]; a != nil {
		return a.name, true
	}
	return name, false
}

// hold adds an alias to those that a lease holds. It displaces an older meaning
// of the same name.
func (t *aliases[A]) hold(held *[]*alias[A], target nat.Target, name A) error {
	a := t.byAlias[name]
	if a == nil || a.target != target {
		a = &alias[A]{name: name, target: target}
	}
	if slices.Contains(*held, a) {
		return nil
	}
	if len(*held) >= maxLeaseHolds {
		return leaseSize
	}
	if t.byAlias == nil {
		t.byAlias, t.byTarget = make(map[A]*alias[A]), make(map[nat.Target]*alias[A])
	}
	t.byAlias[name], t.byTarget[target] = a, a
	a.holds++
	*held = append(*held, a)
	return nil
}

func (t *aliases[A]) release(held []*alias[A]) {
	for _, a := range held {
		if a.holds--; a.holds > 0 {
			continue
		}
		if t.byAlias[a.name] == a {
			delete(t.byAlias, a.name)
		}
		if t.byTarget[a.target] == a {
			delete(t.byTarget, a.target)
		}
	}
}
