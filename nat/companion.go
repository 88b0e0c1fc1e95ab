package nat

// companions are the ports of one address and protocol that are kept for the hosts which have
// the same numbers in the other protocol (RFC 6886, section 3.3).
type companions struct {
	PortSet
	keptFor map[uint16]ID
}

// Companion returns UDP for TCP, and otherwise TCP.
func (p Proto) Companion() Proto {
	if p == TCP {
		return UDP
	}
	return TCP
}

var noCompanions companions // read only

func (t *Ports) companionsIn(k spaceKey) *companions {
	if c := t.companions[k]; c != nil {
		return c
	}
	return &noCompanions
}

func (t *Ports) isKeptFrom(s Socket, port uint16) bool {
	c := t.companionsIn(s.space())
	return c.Has(port) && c.keptFor[port] != s.Host
}

// KeepCompanion starts or stops keeping other hosts off the port of the same number in the
// companion protocol. It opens nothing, and must be stopped before the last Release.
func (m *Mapping) KeepCompanion(keep bool) {
	t, k := m.table, spaceKey{m.addr, uint16(m.proto.Companion())}
	c := t.companions[k]
	if c == nil {
		c = &companions{keptFor: make(map[uint16]ID)}
		t.companions[k] = c
	}
	if keep {
		c.Add(m.public)
		c.keptFor[m.public] = m.host
		return
	}
	c.remove(m.public)
	delete(c.keptFor, m.public)
	if len(c.keptFor) == 0 {
		delete(t.companions, k)
	}
}
