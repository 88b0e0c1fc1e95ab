package peering

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/state"
	"customeredge/ces/internal/table"
	"customeredge/cetp"
	"customeredge/nat"
)

// This file has both ends of reaching a host by its address: the realms that we map, and
// the places that peers ask for.

// tooOld explains that a peer knows nothing of address names.
func tooOld(zone string) string {
	return zone + " runs a release that cannot be reached by address"
}

// ReviewSubnets follows a change of the config or of the interfaces.
func (p *Peers) ReviewSubnets() {
	old := p.mapped
	p.mapped = p.site.Subnets.Realms()
	for zone := range old {
		p.learn(zone, nil)
	}
	p.sessions.Map(p.mapped)
	if len(old) > 0 {
		p.endRenumbered()
	}
}

// resumeSubnets lets flows go on by their addresses before their peer has connected.
func (p *Peers) resumeSubnets(stored state.Snapshot) {
	for _, r := range stored.Realms {
		if kept, _ := p.site.Subnets.Learn(r); !kept.Equal(r) {
			p.ledger.Store(kept)
		}
	}
	for _, kept := range stored.Sessions {
		if s, err := p.sessions.ByTag(kept.Tag); err == nil {
			p.table.Far.Note(s)
		}
	}
}

// learn reports whether a peer's realms have changed.
func (p *Peers) learn(zone string, news []cetp.Realm) bool {
	kept, changed := p.site.Subnets.Learn(state.Realms{Zone: zone, Described: news})
	if changed {
		p.ledger.Store(kept)
	}
	return changed
}

// endRenumbered ends the flows whose far host no longer has the mapped address that they use.
func (p *Peers) endRenumbered() {
	p.table.Sweep(func(_ time.Time, f *table.Flow) bool {
		s := SessionCarrying(f)
		isStale := s != nil && f.HasEnd(func(end *nat.End) bool {
			b := end.Binding
			if b == nil || p.site.Config.ProxyPool.Contains(b.Proxy) {
				return false
			}
			a, _ := p.site.Subnets.Address(s.Peer, s.Place())
			return a != b.Proxy
		})
		if isStale {
			p.counters.Event("flow", "revoked")
		}
		return !isStale
	})
}

// Problem says why a subnet leads nowhere, or returns "".
func (p *Peers) Problem(s *site.Subnet) string {
	if _, hasPlaces := p.sessions.MappedBy(s.Zone); !hasPlaces && s.State != site.GivenWay {
		return tooOld(s.Zone)
	}
	return s.Problem()
}

// MappedBy returns the realms of ours that a peer maps.
func (p *Peers) MappedBy(zone string) []cetp.Realm {
	realms, _ := p.sessions.MappedBy(zone)
	return realms
}

// OpenAt is Open for the host at an address of a subnet.
func (p *Peers) OpenAt(now time.Time, h *site.Host, subnet *site.Subnet, a netip.Addr) (*cetp.Session, error) {
	if _, err := p.Services(now, subnet.Zone); err != nil {
		return nil, err
	}
	if _, hasPlaces := p.sessions.MappedBy(subnet.Zone); hasPlaces && subnet.State == site.Undescribed {
		return nil, reason.Wait{Peer: subnet.Zone}
	}
	if problem := p.Problem(subnet); problem != "" {
		return nil, fmt.Errorf("%w: %s", reason.NoSubnet, problem)
	}
	at, ok := subnet.Place(a)
	if !ok {
		return nil, fmt.Errorf("%w: realm %s of %s fills only %s", reason.NoSuchHost, subnet.Realm, subnet.Zone, subnet.Near)
	}
	s, err := p.Open(now, h, subnet.Zone, cetp.Host{Name: at.String()})
	if err == nil && s.Place() != at {
		return nil, fmt.Errorf("%w: the peer has answered for another address", reason.NoSuchHost)
	}
	return s, err
}

// occupant returns how to ask the peer for a host. If the name is that of a place whose host is known,
// it asks by the host's ID. That finds any session that exists, and the peer admits it by any of the
// host's pinholes.
func (p *Peers) occupant(zone string, remote cetp.Host) (cetp.Host, error) {
	at, ok := cetp.ParsePlace(remote.Name)
	if !ok {
		return remote, nil
	}
	if h := p.table.Far.At(zone, at); h != nil {
		return cetp.Host{ID: h.Endpoint.ID}, nil
	}
	if _, hasPlaces := p.sessions.MappedBy(zone); !hasPlaces {
		return remote, fmt.Errorf("%w: %s", reason.NoSuchHost, tooOld(zone))
	}
	return remote, nil
}

// Locate returns the mapped address of a peer's host, if it has one. If that is not known,
// it asks for the session that a host of ours is about to need. The error is a Wait.
func (p *Peers) Locate(now time.Time, h *site.Host, ep nat.Endpoint) (a netip.Addr, ok bool, err error) {
	isMapped := slices.ContainsFunc(p.site.Subnets.Of(ep.Zone), func(s *site.Subnet) bool { return s.State == site.Mapped })
	if isMapped && p.table.Far.Of(ep) == nil && p.sessions.Connected(ep.Zone) && !p.site.Bars(h, ep.Zone, "") {
		_, err := p.Open(now, h, ep.Zone, cetp.Host{ID: ep.ID})
		if wait, pending := reason.WaitIn(err); pending {
			return a, false, wait
		}
	}
	a, ok = p.table.Far.Address(ep)
	return a, ok, nil
}

// blockAt is Block for the host that is known at a place. A block ends the sessions that say
// who that is, so it is remembered for lifting the block.
func (p *Peers) blockAt(zone string, at cetp.Place, d time.Duration) (int, error) {
	maps.DeleteFunc(p.blockedAt, func(_ string, ep nat.Endpoint) bool {
		return p.sessions.Summary(ep.Zone).Blocking[cetp.Host{ID: ep.ID}].IsZero()
	})
	name := at.String() + "." + zone
	ep := cmp.Or(p.blockedAt[name], p.table.Named(at.String(), zone))
	if h := p.table.Far.At(zone, at); h != nil {
		ep = h.Endpoint
	}
	if ep.ID == 0 {
		return 0, errors.New("no host is known at that address")
	}
	p.blockedAt[name] = ep
	return p.sessions.Block(p.now, zone, cetp.Host{ID: ep.ID}, d)
}

// FindAt refuses alike an address with no machine, a host whose rules do not name the peer, and one
// that hides its name. Anyone can guess an address, so a pinhole counts only if it names the caller.
func (a answerer) FindAt(zone string, at cetp.Place, caller nat.ID) (cetp.Host, error) {
	p := a.p
	h := p.site.Hosts.Occupant(at)
	if h == nil {
		return cetp.Host{}, &cetp.Refusal{Reason: cetp.NoSuchHost}
	}
	mayAdmit := h.Allow.Mention(zone) || p.site.RealmAllow(h.Realm).Mention(zone) ||
		p.Media.Expects(h.Endpoint(), nat.Endpoint{Kind: nat.Peer, Zone: zone, ID: caller})
	if !mayAdmit || p.hidesName(h.Host) {
		return cetp.Host{}, errNoRule
	}
	h, err := p.site.Hosts.Seek(p.now, h)
	if err != nil {
		p.counters.Event("cetp", "limit_hosts")
		return cetp.Host{}, &cetp.Refusal{Reason: cetp.Busy, Text: reason.HostLimit.Text()}
	}
	return cetp.Host{ID: h.ID, Name: h.Name}, nil
}

func (a answerer) Describe(zone, realm string) cetp.Realm { return a.p.site.Describe(zone, realm) }

func (a answerer) Described(zone string, realms []cetp.Realm) {
	a.p.redescribed = a.p.learn(zone, realms) || a.p.redescribed
	a.p.followDescriptions()
}

// followDescriptions waits for any sweep to end, so that a peer cannot pile them up.
func (p *Peers) followDescriptions() {
	if p.redescribed && !p.table.IsSweeping() {
		p.redescribed = false
		p.endRenumbered()
	}
}
