package algs

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"

	"customeredge/alg"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/cetp"
	"customeredge/internal/inet"
	"customeredge/nat"
)

// An encoding is one target on its way into a message.
type encoding struct {
	*follower
	use              alg.Use
	from, to         alg.Side
	sender, receiver nat.Target
	target           nat.Target
	lease            *lease       // nil only for a Mention
	hole, next       *nat.Pinhole // to the target and to the port after it, if any
}

// Encode implements alg.Flow.
func (f *follower) Encode(to alg.Side, t alg.Target, u alg.Use) (alg.Addr, error) {
	if f.message.undecided {
		return alg.Addr{}, alg.ErrPending
	}
	c := encoding{follower: f, use: u, from: to.Other(), to: to, sender: f.Party(to.Other()), receiver: f.Party(to), target: t}
	if l, ok := u.Lease.(*lease); ok && l.live() {
		c.lease = l
	}
	if c.use.Purpose != alg.Data && (t.Port == 0 || c.lease == nil) {
		c.use.Purpose = alg.Mention
	}
	f.a.table.Protect(f.flow)
	a, err := c.encode()
	f.a.table.Protect(nil)
	return c.inFamily(a), f.refusal(err)
}

// refusal puts an error in an ALG's terms. It counts a Reason, and notes a Wait.
func (f *follower) refusal(err error) error {
	if err == nil {
		return nil
	}
	if wait, pending := reason.WaitIn(err); pending {
		f.message.wait = wait
		return alg.ErrPending
	}
	f.count(string(reason.Of(err)))
	return fmt.Errorf("%w: %w", alg.ErrRefused, err)
}

func (c *encoding) openPinholes() (err error) {
	c.hole, err = c.pinhole(c.target)
	next := nat.Target{Endpoint: c.target.Endpoint, Port: c.target.Port + 1}
	if err == nil && c.use.Pair && next.Port != 0 {
		c.next, err = c.pinhole(next)
	}
	return err
}

// pinhole returns the pinhole to t that this use opens or reuses, or nil.
func (c *encoding) pinhole(t nat.Target) (*nat.Pinhole, error) {
	key := nat.PinholeKey{Target: t, Proto: c.use.Proto, Party: c.receiver.Endpoint}
	if c.use.Purpose == alg.Media {
		key.Party = nat.Endpoint{}
	}
	if needed, err := c.needsPinhole(key); !needed || err != nil {
		return nil, err
	}
	hole, err := c.lease.open(key, c.use.Purpose)
	if err != nil {
		return nil, err
	}
	if m := c.end(c.to).Mapping; m != nil && key.Party.Kind == nat.Local {
		c.a.setCalledFrom(hole, m.Public().Addr())
	}
	c.noteKnownAs(hole, c.from)
	if t.Endpoint.Kind != nat.Local || c.offers(c.from, t, c.use.Purpose) {
		c.lease.offer(hole)
		c.noteWhere(hole, c.from)
	}
	return hole, nil
}

func (c *encoding) needsPinhole(key nat.PinholeKey) (bool, error) {
	t, purpose := key.Target, c.use.Purpose
	privileged := t.Port < nat.FirstUnprivileged
	switch {
	case purpose == alg.Mention: // row: mention
		return false, nil
	case purpose == alg.Data && !c.mayAskForData(): // row: data for another
		return false, reason.NotOwnAddress
	case purpose == alg.Data && privileged: // row: privileged data
		return false, reason.PrivilegedPort
	case purpose == alg.Data: // row: data
		return true, nil
	case t.Endpoint.Kind == nat.Foreign, t.Endpoint.Kind == nat.Named, t.Endpoint == key.Party: // row: no one to admit
		return false, nil
	case t.Endpoint.Kind != nat.Local: // row: remote target
		return c.receiver.Endpoint.Kind == nat.Local, nil
	case !c.offers(c.from, t, purpose): // row: not offered
		return c.a.find(key) != nil, nil
	case privileged && (purpose != alg.Signalling || t != c.sender): // row: privileged port
		return false, reason.PrivilegedPort
	default: // row: offered
		return true, nil
	}
}

func (c *encoding) mayAskForData() bool {
	return c.lease != nil && (c.target.Endpoint == c.sender.Endpoint || c.isPublicThirdParty())
}

// isPublicThirdParty reports whether the target is on the Internet. A private
// address is someone's inner one, unless the flow's own party has such a one.
func (c *encoding) isPublicThirdParty() bool {
	private := func(t nat.Target) bool { return inet.IsPrivate(t.Endpoint.Addr) }
	return c.target.Endpoint.IsPublic() && (!private(c.target) || private(c.sender) || private(c.receiver))
}

func (c *encoding) encode() (alg.Addr, error) {
	if err := c.openPinholes(); err != nil {
		return alg.Addr{}, err
	}
	switch ep, receiver := c.target.Endpoint, c.receiver.Endpoint; {
	case c.use.Purpose == alg.Data && ep == c.sender.Endpoint: // row: sender's data
		return c.forData()
	case ep.Kind == nat.Public && c.message.spelled[ep.Addr] != "" && c.writesNames(): // row: spelled address
		return alg.Addr{Name: c.message.spelled[ep.Addr], Port: c.target.Port}, nil
	case ep.Kind == nat.Public, ep.Kind == nat.Foreign && receiver.Kind != nat.Local: // row: unchanged address
		return alg.Addr{IP: ep.Addr, Port: c.target.Port}, nil
	case receiver.Kind == nat.Local:
		return c.forHost(c.host(c.to))
	case receiver.Kind == nat.Peer:
		return c.forPeer(receiver.Zone)
	case c.use.Purpose == alg.Media:
		return c.mediaForPublic()
	}
	return c.forPublic()
}

// forData writes the sender as the receiver already knows it, since servers
// insist that data and control come from one address.
func (c *encoding) forData() (alg.Addr, error) {
	known := c.a.site.Called(c.end(c.to).Tuple()).Addr()
	if c.end(c.from).Mapping == nil {
		return alg.Addr{IP: known, Port: c.target.Port}, nil
	}
	public, err := c.a.publishAt(c.host(c.from), known, c.hole, nil)
	return alg.Addr{IP: public.Addr(), Port: public.Port()}, err
}

func (c *encoding) forHost(h *site.Host) (alg.Addr, error) {
	t := c.target
	// Its own address comes back only with a port that it has put forward. It
	// might repeat any other, and that would pass for an offer.
	if t.Endpoint == h.Endpoint() && (c.use.Purpose == alg.Mention || t == c.receiver || c.a.LeadTo(t, c.use.Proto)) { // row: receiver's own
		return alg.Addr{IP: c.ownAddress(h), Port: t.Port}, nil
	}
	if standIn, ok := c.privateStandIn(); ok { // row: private stand-in
		a := alg.Addr{IP: standIn.Addr(), Port: t.Port}
		if c.lease == nil {
			return a, nil
		}
		return a, c.a.borrowed.hold(c.lease, &c.lease.borrowed, t, standIn)
	}
	if a, ok := c.realAddress(); ok { // row: real address
		return alg.Addr{IP: a, Port: t.Port}, nil
	}
	if a, ok, err := c.mappedAddress(h); ok || err != nil { // row: mapped for a host
		return alg.Addr{IP: a, Port: t.Port}, err
	}
	b, err := c.a.table.Bind(c.a.now, t.Endpoint, "", &c.account(c.from).Owner)
	if err == nil && c.lease != nil {
		err = c.lease.pin(b)
	}
	switch {
	case err != nil:
		return alg.Addr{}, err
	case c.writesNames() && t.Endpoint.Kind != nat.Foreign: // row: name for a host
		return alg.Addr{Name: c.a.site.ReservedName(t.Endpoint), Port: t.Port}, nil
	default: // row: proxy for a host
		return alg.Addr{IP: b.Proxy, Port: t.Port}, nil
	}
}

// realAddress is for a receiver that has called, or been called, by address. It can
// reach the target so too, unless realms overlap or are isolated.
func (c *encoding) realAddress() (netip.Addr, bool) {
	s := c.a.site
	if !c.flow.IsUntranslated() {
		return netip.Addr{}, false
	}
	h, receiver := s.Hosts.Of(c.target.Endpoint), c.host(c.to)
	if h == nil {
		return c.target.Endpoint.Addr, c.target.Endpoint.Kind == nat.Foreign
	}
	return h.Address, s.RealmAt(h.Address) != nil && (h.Realm != receiver.Realm || s.Neighbours(h, receiver))
}

func (c *encoding) writesNames() bool {
	return c.names && (c.use.Purpose == alg.Signalling || c.use.Purpose == alg.Media)
}

func (c *encoding) forPeer(zone string) (alg.Addr, error) {
	if ep := c.target.Endpoint; ep.Kind == nat.Named { // row: place for a peer
		return alg.Addr{Name: ep.Zone, Port: c.target.Port}, nil
	}
	hosts := c.a.site.Hosts
	if h := hosts.Of(c.target.Endpoint); h != nil {
		if err := hosts.AwaitID(h); err != nil {
			return alg.Addr{}, err
		}
	}
	for _, hole := range []*nat.Pinhole{c.hole, c.next} {
		if hole != nil {
			c.a.offerTo(hole, zone)
		}
	}
	return alg.Addr{Name: c.a.site.NameForPeers(c.target.Endpoint), Port: c.target.Port}, nil // row: name for a peer
}

// senderPublic returns where the public receiver sees the sender.
func (c *encoding) senderPublic() netip.AddrPort { return c.end(c.from).Mapping.Public() }

func (c *encoding) mediaForPublic() (alg.Addr, error) {
	s := c.a.site
	switch h := s.Hosts.Of(c.target.Endpoint); {
	case c.target.Endpoint.Kind == nat.Peer: // row: peer's media
		return c.borrow()
	case c.hole == nil || h == nil: // row: media not offered
		return c.inert(), nil
	case h != c.host(c.from): // row: another host's media
		return c.spellOurs(c.a.publish(h, s.LinkOf(c.end(c.to).Tuple()), c.hole, c.next))
	default: // row: sender's media
		return c.spellOurs(c.a.publishAt(h, c.senderPublic().Addr(), c.hole, c.next))
	}
}

// borrow asks a peer for a public port of its own, so that the media does not
// pass through this site.
func (c *encoding) borrow() (alg.Addr, error) {
	t := c.target
	public, err := c.a.peers.Borrow(c.a.now, t.Endpoint.Zone, cetp.Port{Host: t.Endpoint.ID, Proto: c.use.Proto, Port: t.Port, Pair: c.use.Pair})
	switch {
	case errors.Is(err, reason.PeerRefused), err == nil && !c.a.site.IsFar(public):
		return c.inert(), nil
	case err != nil:
		return alg.Addr{}, err
	}
	return c.spellPublic(public, t.Endpoint.Zone), c.a.borrowed.hold(c.lease, &c.lease.borrowed, t, public)
}

// inert is for media that its host never offered, and that so has no way in.
func (c *encoding) inert() alg.Addr {
	c.count("media_not_offered")
	return alg.Addr{IP: site.Nowhere, Port: c.target.Port}
}

func (c *encoding) forPublic() (alg.Addr, error) {
	t, own := c.target, c.senderPublic()
	h, isSender := c.a.site.Hosts.Of(t.Endpoint), t.Endpoint == c.sender.Endpoint
	known := c.a.find(nat.PinholeKey{Target: t, Proto: c.use.Proto, Party: c.receiver.Endpoint})
	switch {
	case isSender && c.hole != nil: // row: sender's signalling
		return c.spellOurs(c.a.publishAt(h, own.Addr(), c.hole, c.next))
	case !isSender && known != nil && known.Mapping() != nil: // row: known port
		return c.spellOurs(known.Mapping().Public(), nil)
	case c.use.Purpose == alg.Mention && h != nil && h.PublicAddress.IsValid(): // row: mention of a public host
		return c.spellOurs(netip.AddrPortFrom(h.PublicAddress, t.Port), nil)
	case c.use.Purpose == alg.Mention && isSender: // row: mention of the sender
		if m := c.a.table.Ports.BySocket(h.Socket(c.use.Proto, t.Port, own.Addr())); m != nil {
			return c.spellOurs(m.Public(), nil)
		}
		return c.spellOurs(netip.AddrPortFrom(own.Addr(), t.Port), nil)
	default: // row: third party
		token, err := c.token()
		a, err := c.spellOurs(own, err)
		a.Token = token
		return a, err
	}
}

func (c *encoding) spellOurs(public netip.AddrPort, err error) (alg.Addr, error) {
	return c.spellPublic(public, c.a.site.Config.Zone), err
}

func (c *encoding) spellPublic(public netip.AddrPort, zone string) alg.Addr {
	if c.writesNames() {
		return alg.Addr{Name: site.IPName(public.Addr(), zone), Port: public.Port()}
	}
	return alg.Addr{IP: public.Addr(), Port: public.Port()}
}

// token stands for a third party, and keeps the sender's port open to the
// receiver, who will send there whatever it has for that party.
func (c *encoding) token() (string, error) {
	if c.lease == nil {
		return "", nil
	}
	if c.use.Purpose == alg.Signalling {
		hole, err := c.lease.open(nat.PinholeKey{Target: c.sender, Proto: c.flow.Proto(), Party: c.receiver.Endpoint}, alg.Signalling)
		if err == nil {
			_, err = c.a.publishAt(c.host(c.from), c.senderPublic().Addr(), hole, nil)
		}
		if err != nil {
			return "", err
		}
	}
	token, ok := c.a.tokens.written(c.target)
	if !ok {
		token = strconv.FormatUint(c.a.rand.Uint64(), 36)
	}
	return token, c.a.tokens.hold(c.lease, &c.lease.tokens, c.target, token)
}
