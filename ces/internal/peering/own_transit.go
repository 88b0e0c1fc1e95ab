package peering

import (
	"customeredge/ces/internal/state"
	"customeredge/cetp"
)

// This file decides what the site has from its anchor. Each method returns the transit
// that the site should have now, and has stored it.

// RestoreOwnTransit brings a stored transit back, unless the site has another anchor now.
func (p *Peers) RestoreOwnTransit(l state.OwnTransit) cetp.Transit {
	if l.Zone == p.site.Config.Anchor {
		return p.takeOwnTransit(cetp.Transit{Tag: l.Tag, Public: l.Public, First: l.First, Last: l.Last})
	}
	if l.Zone != "" {
		p.ledger.Store(state.OwnTransit{})
	}
	return cetp.Transit{}
}

// ReviewOwnTransit takes the anchor's latest word. Until it has one, a stored transit stands.
func (p *Peers) ReviewOwnTransit() cetp.Transit {
	anchor := p.site.Config.Anchor
	t, told := p.sessions.Granted(anchor)
	if t != (cetp.Transit{}) && !p.site.IsOutside(t.Public) {
		p.counters.Event("anchor", "address_unusable")
		t = cetp.Transit{}
	}
	if !told && p.ownTransitFrom == anchor {
		return p.site.OwnTransit()
	}
	return p.takeOwnTransit(t)
}

// LoseOwnTransit is for when the anchor has gone.
func (p *Peers) LoseOwnTransit() cetp.Transit { return p.takeOwnTransit(cetp.Transit{}) }

func (p *Peers) takeOwnTransit(t cetp.Transit) cetp.Transit {
	anchor := p.site.Config.Anchor
	if t != p.site.OwnTransit() || anchor != p.ownTransitFrom && t != (cetp.Transit{}) {
		p.ledger.Store(state.OwnTransit{Zone: anchor, Tag: t.Tag, Public: t.Public, First: t.First, Last: t.Last})
	}
	p.ownTransitFrom = anchor
	return t
}
