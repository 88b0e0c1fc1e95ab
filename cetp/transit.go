package cetp

import "net/netip"

// Transit is what an anchor lends a peer: some ports of one public address, for
// TCP, UDP and the identifiers of ICMP echo. In the tunnel a tag stands for the
// address, and the ports are unchanged. The zero Transit is none.
type Transit struct {
	Tag         netip.Addr
	Public      netip.Addr
	First, Last uint16
}

// Has reports whether an address and port are among those lent.
func (t Transit) Has(a netip.AddrPort) bool {
	return a.Addr() == t.Public && t.First <= a.Port() && a.Port() <= t.Last
}

func (t Transit) valid() bool { return IsTag(t.Tag) && t.Public.Is4() && t.First <= t.Last }

// transitTag returns the tag that a block keeps for transit: the last but one, as
// the last of all is the broadcast address.
func transitTag(block netip.Prefix) tag { return tagOf(block.Addr()) + 1<<(32-block.Bits()) - 2 }

// Grant tells a peer that is connected what transit it has, and returns that with
// its Tag. If public is zero, it has none. Call it again after each Up.
func (t *Table) Grant(peer string, public netip.Addr, first, last uint16) Transit {
	p := t.peers[peer]
	if p == nil || !p.block.IsValid() {
		return Transit{}
	}
	if !public.IsValid() {
		t.send(p, Message{kind: kindTransit})
		return Transit{}
	}
	tag := transitTag(p.block)
	t.send(p, Message{kind: kindTransit, tag: tag, address: netip.AddrPortFrom(public, first), lastPort: last})
	return Transit{tag.addr(), public, first, last}
}

// Granted returns the transit that a peer gives us, if it has said. That outlasts
// the connection.
func (t *Table) Granted(peer string) (_ Transit, told bool) {
	if p := t.peers[peer]; p != nil && p.transit != nil {
		return *p.transit, true
	}
	return Transit{}, false
}

func (m *Message) transit() Transit {
	if m.tag == 0 && !m.address.IsValid() && m.lastPort == 0 {
		return Transit{}
	}
	return Transit{m.tag.addr(), m.address.Addr(), m.address.Port(), m.lastPort}
}
