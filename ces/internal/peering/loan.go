package peering

import (
	"customeredge/ces/internal/state"
	"customeredge/cetp"
)

// This file decides what the site has from its anchor. Each method returns the loan
// that the site should have now, and has stored it.

// RestoreLoan brings a stored loan back, unless the site has another anchor now.
func (p *Peers) RestoreLoan(l state.Loan) cetp.Transit {
	if l.Zone == p.site.Config.Anchor {
		return p.takeLoan(cetp.Transit{Tag: l.Tag, Public: l.Public, First: l.First, Last: l.Last})
	}
	if l.Zone != "" {
		p.ledger.Store(state.Loan{})
	}
	return cetp.Transit{}
}

// ReviewLoan takes the anchor's latest word. Until it has one, a stored loan stands.
func (p *Peers) ReviewLoan() cetp.Transit {
	anchor := p.site.Config.Anchor
	t, told := p.sessions.Granted(anchor)
	if t != (cetp.Transit{}) && !p.site.IsOutside(t.Public) {
		p.counters.Event("anchor", "address_unusable")
		t = cetp.Transit{}
	}
	if !told && p.lender == anchor {
		return p.site.Loan()
	}
	return p.takeLoan(t)
}

// LoseLoan is for when the anchor has gone.
func (p *Peers) LoseLoan() cetp.Transit { return p.takeLoan(cetp.Transit{}) }

func (p *Peers) takeLoan(t cetp.Transit) cetp.Transit {
	anchor := p.site.Config.Anchor
	if t != p.site.Loan() || anchor != p.lender && t != (cetp.Transit{}) {
		p.ledger.Store(state.Loan{Zone: anchor, Tag: t.Tag, Public: t.Public, First: t.First, Last: t.Last})
	}
	p.lender = anchor
	return t
}
