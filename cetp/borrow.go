package cetp

import (
	"net/netip"
	"time"
)

// Borrow asks a peer for a public address that leads to a port of its host.
// The errors are those of [Table.Open].
func (t *Table) Borrow(now time.Time, peer string, p Port) (netip.AddrPort, error) {
	t.advance(now)
	r, err := t.ask(t.peer(peer), question{kind: kindBorrow, port: p}, Host{})
	if err != nil {
		return netip.AddrPort{}, err
	}
	return r.address, nil
}

func (t *Table) onBorrow(p *peer, m *Message) {
	address, err := t.site.Lend(p.zone, m.port)
	if err != nil {
		t.refuse(p, m, err)
		return
	}
	t.send(p, Message{kind: kindLend, request: m.request, address: address})
}

func (t *Table) onLend(p *peer, m *Message) {
	if r := p.asked[m.request]; r != nil && r.kind == kindBorrow {
		r.address = m.address
		t.finish(p, r, nil)
	}
}
