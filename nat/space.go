package nat

// A space is the ports in use of one address and protocol.
type space struct {
	used        PortSet
	held        PortSet // those that may not be shared
	ports       int     // in used
	taken       int     // of those, the unprivileged ones that the operator has not fixed
	brokenPairs int     // unprivileged pairs of an even port and the next, with either in use
}

var emptySpace space // read only

func (t *Ports) space(k spaceKey) *space {
	if s := t.spaces[k]; s != nil {
		return s
	}
	return &emptySpace
}

// enter puts a mapping at its public port.
func (t *Ports) enter(m *Mapping) {
	t.byPublic.add(m.publicKey(), m)
	s := t.spaces[m.space()]
	if s == nil {
		s = new(space)
		t.spaces[m.space()] = s
	}
	if !s.used.Has(m.public) {
		s.used.Add(m.public)
		s.count(m, +1)
	}
	if m.tenure == fixed {
		s.held.Add(m.public)
	}
}

// leave undoes enter. A space goes with its last port, as an uplink's address may never return.
func (t *Ports) leave(m *Mapping) {
	if !t.byPublic.remove(m.publicKey(), m) {
		return
	}
	s := t.spaces[m.space()]
	if m.tenure == held || m.tenure == fixed {
		s.held.remove(m.public)
	}
	for range t.at(m.publicKey()) {
		return
	}
	s.used.remove(m.public)
	s.count(m, -1)
	if s.ports == 0 {
		delete(t.spaces, m.space())
	}
}

func (s *space) count(m *Mapping, n int) {
	s.ports += n
	if m.public < FirstUnprivileged || !m.table.half.hasPort(m.public) { // the other half is not ours to run out of
		return
	}
	if m.tenure != fixed {
		s.taken += n
	}
	if !s.used.Has(m.public ^ 1) {
		s.brokenPairs += n
	}
}
