package peering

import (
	"maps"
	"net/netip"
	"slices"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/state"
	"customeredge/cetp"
)

// A peer's sessions and transit have tags from its block, and outlive a restart only if it
// gets that block again.

// Blocks returns each peer's block of tags, by zone.
func (p *Peers) Blocks() map[string]netip.Prefix { return maps.Clone(p.blocks) }

// resumeBlocks keeps the stored blocks of the peers that are listed or have a session. The first
// release stored no blocks, but the tags of its sessions show them.
func (p *Peers) resumeBlocks(stored state.Snapshot) {
	for _, b := range stored.Blocks {
		if slices.ContainsFunc(p.site.Config.Peers, func(c config.Peer) bool { return c.Zone == b.Zone }) {
			p.blocks[b.Zone] = b.Tags
		} else {
			p.ledger.Store(state.Block{Zone: b.Zone})
		}
	}
	for _, kept := range stored.Sessions {
		if s, err := p.sessions.ByTag(kept.Tag); err == nil {
			p.setBlock(s.Peer, cetp.BlockOf(s.In))
		}
	}
}

func (p *Peers) setBlock(zone string, tags netip.Prefix) {
	if p.blocks[zone] == tags {
		return
	}
	p.blocks[zone] = tags
	if !tags.IsValid() {
		delete(p.blocks, zone)
	}
	p.ledger.Store(state.Block{Zone: zone, Tags: tags})
}
