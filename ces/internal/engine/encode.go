package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"

	"customeredge/alg"
	"customeredge/cetp"
	"customeredge/internal/inet"
	"customeredge/nat"
)

// An encoding is one target on its way into a message.
type encoding struct {
	*follower
	use        alg.Use
	to         alg.Side
	target     nat.Target
	lease      *lease       // nil only for a Mention
	hole, next *nat.Pinhole // to the target and to the port after it, if any
}

// Encode implements alg.Flow.
func (f *follower) Encode(to alg.Side, t alg.Target, u alg.Use) (alg.Addr, error) {
	c := encoding{follower: f, use: u, to: to, target: t}
	if l, ok := u.Lease.(*lease); ok && l.live() {
		c.lease = l
	}
	if c.use.Purpose != alg.Data && (t.Port == 0 || c.lease == nil) {
		c.use.Purpose = alg.Mention
	}
	f.e.editing = f.flow
	a, err := c.encode()
	f.e.editing = nil
	return a, f.refusal(err)
}

// refusal counts a Reason, and puts it in an ALG's terms.
func (f *follower) refusal(err error) error {
	if err == nil || errors.Is(err, alg.ErrPending) {
		return err
	}
	f.count(string(reasonOf(err)))
	return fmt.Errorf("%w: %w", alg.ErrRefused, err)
}

func (c *encoding) encode() (a alg.Addr, err error) {
	if c.hole, err = c.pinhole(c.target); err != nil {
		return a, err
	}
	if next := (nat.Target{Endpoint: c.target.Endpoint, Port: c.target.Port + 1}); c.use.Pair && next.Port != 0 {
		if c.next, err = c.pinhole(next); err != nil {
			return a, err
		}
	}
	switch ep, receiver := c.target.Endpoint, c.Party(c.to).Endpoint; {
	case c.use.Purpose == alg.Data && ep == c.Party(c.to.Other()).Endpoint:
		return c.forData()
	case ep.Kind == nat.Public && c.spelled[ep.Addr] != "" && c.writesNames():
		return alg.Addr{Name: c.spelled[ep.Addr], Port: c.target.Port}, nil
	case ep.Kind == nat.Public, ep.Kind == nat.Foreign && receiver.Kind != nat.Local:
		return alg.Addr{IP: ep.Addr, Port: c.target.Port}, nil
	case receiver.Kind == nat.Local:
		return c.forHost(c.e.hostOf(receiver))
	case receiver.Kind == nat.Peer:
		return c.forPeer(receiver.Zone)
	}
	return c.forPublic()
}

// pinhole returns the pinhole to t that this use opens or reuses, or nil.
func (c *encoding) pinhole(t nat.Target) (*nat.Pinhole, error) {
	sender, receiver := c.Party(c.to.Other()), c.Party(c.to)
	key := nat.PinholeKey{Target: t, Proto: c.use.Proto, Party: receiver.Endpoint}
	if c.use.Purpose == alg.Media {
		key.Party = nat.Endpoint{}
	}
	privileged := t.Port < nat.FirstUnprivileged

	switch {
	case c.use.Purpose == alg.Mention:
		return nil, nil
	case c.use.Purpose == alg.Data:
		if t.Endpoint != sender.Endpoint && !c.isPublicThirdParty() || c.lease == nil {
			return nil, notOwnAddress
		}
		if privileged {
			return nil, privilegedPort
		}
	case t.Endpoint.Kind == nat.Foreign, t.Endpoint == key.Party:
		return nil, nil
	case t.Endpoint.Kind != nat.Local:
		if receiver.Endpoint.Kind != nat.Local {
			return nil, nil
		}
	case c.offers(c.to.Other(), t, c.use.Purpose):
		if privileged && (c.use.Purpose != alg.Signalling || t != sender) {
			return nil, privilegedPort
		}
	case c.e.pinholes.Find(key) == nil:
		return nil, nil
	}
	hole, err := c.lease.open(key, c.use.Purpose)
	if m := c.end(c.to).Mapping; err == nil && m != nil && key.Party.Kind == nat.Local {
		c.e.grants[hole].calledFrom = m.Public().Addr()
	}
	return hole, err
}

// isPublicThirdParty reports whether the target is on the Internet. A private
// address is someone's inner one, unless the flow's own party has such a one.
func (c *encoding) isPublicThirdParty() bool {
	private := func(ep nat.Endpoint) bool { return inet.IsPrivate(ep.Addr) }
	ep := c.target.Endpoint
	return ep.IsPublic() && (!private(ep) || private(c.Party(alg.Client).Endpoint) || private(c.Party(alg.Server).Endpoint))
}

// forData writes the sender as the receiver already knows it, since servers
// insist that data and control come from one address.
func (c *encoding) forData() (alg.Addr, error) {
	a := alg.Addr{IP: c.e.called(c.end(c.to).Tuple()).Addr(), Port: c.target.Port}
	sender := c.end(c.to.Other())
	if sender.Mapping == nil {
		return a, nil
	}
	public, err := c.e.publishAt(c.e.hosts.byID[sender.Host], a.IP, c.hole, nil)
	return alg.Addr{IP: public.Addr(), Port: public.Port()}, err
}

func (c *encoding) forHost(h *host) (alg.Addr, error) {
	t := c.target
	// Its own address comes back only with a port that it has put forward. It
	// might repeat any other, and that would pass for an offer.
	if t.Endpoint == h.endpoint() && (c.use.Purpose == alg.Mention || t == c.Party(c.to) || c.e.pinholes.LeadTo(t, c.use.Proto)) {
		return alg.Addr{IP: h.Address, Port: t.Port}, nil
	}
	b, err := c.e.bind(t.Endpoint, "", &c.account(c.to.Other()).Owner)
	if err == nil && c.lease != nil {
		err = c.lease.pin(b)
	}
	switch {
	case err != nil:
		return alg.Addr{}, err
	case c.writesNames() && t.Endpoint.Kind != nat.Foreign:
		return alg.Addr{Name: idName(t.Endpoint.ID, c.e.zoneOf(t.Endpoint)), Port: t.Port}, nil
	}
	return alg.Addr{IP: b.Proxy, Port: t.Port}, nil
}

func (c *encoding) writesNames() bool {
	return c.names && (c.use.Purpose == alg.Signalling || c.use.Purpose == alg.Media)
}

func (c *encoding) forPeer(zone string) (alg.Addr, error) {
	if h := c.e.hostOf(c.target.Endpoint); h != nil {
		if err := c.e.onDisk(h.serial); err != nil {
			return alg.Addr{}, err
		}
	}
	for _, hole := range []*nat.Pinhole{c.hole, c.next} {
		if g := c.e.grants[hole]; g != nil && !slices.Contains(g.offeredTo, zone) {
			g.offeredTo = append(g.offeredTo, zone)
		}
	}
	return alg.Addr{Name: c.e.nameForPeers(c.target.Endpoint), Port: c.target.Port}, nil
}

func (c *encoding) forPublic() (alg.Addr, error) {
	e, t, sender := c.e, c.target, c.end(c.to.Other())
	h := e.hostOf(t.Endpoint)
	own := sender.Mapping.Public()
	known := e.pinholes.Find(nat.PinholeKey{Target: t, Proto: c.use.Proto, Party: c.Party(c.to).Endpoint})
	var public netip.AddrPort
	var token string
	var err error

	switch {
	case c.use.Purpose == alg.Media && t.Endpoint.Kind == nat.Peer:
		return c.borrow()
	case c.use.Purpose == alg.Media && (c.hole == nil || h == nil):
		return c.inert(), nil
	case c.use.Purpose == alg.Media && h.id != sender.Host:
		public, err = e.publish(h, e.linkOf(c.end(c.to).Tuple()), c.hole, c.next)
	case c.hole != nil && t.Endpoint == sender.Target().Endpoint:
		public, err = e.publishAt(h, own.Addr(), c.hole, c.next)
	case known != nil && known.Mapping() != nil && t.Endpoint != sender.Target().Endpoint:
		public = known.Mapping().Public() // the receiver has it from that host already
	case c.use.Purpose == alg.Mention && h != nil && h.PublicAddress.IsValid():
		public = netip.AddrPortFrom(h.PublicAddress, t.Port)
	case c.use.Purpose == alg.Mention && t.Endpoint == sender.Target().Endpoint:
		public = netip.AddrPortFrom(own.Addr(), t.Port)
		if m := e.ports.BySocket(nat.Socket{Host: h.id, Proto: c.use.Proto, Port: t.Port, Public: own.Addr()}); m != nil {
			public = m.Public()
		}
	default:
		public = own
		token, err = c.token()
	}
	a := c.spellPublic(public, e.cfg.Zone)
	a.Token = token
	return a, err
}

func (c *encoding) spellPublic(public netip.AddrPort, zone string) alg.Addr {
	if c.writesNames() {
		return alg.Addr{Name: ipName(public.Addr(), zone), Port: public.Port()}
	}
	return alg.Addr{IP: public.Addr(), Port: public.Port()}
}

// inert is for media that its host never offered, and that so has no way in.
func (c *encoding) inert() alg.Addr {
	c.count("media_not_offered")
	return alg.Addr{IP: nowhere, Port: c.target.Port}
}

// token stands for a third party, and keeps the sender's port open to the
// receiver, who will send there whatever it has for that party.
func (c *encoding) token() (string, error) {
	if c.lease == nil {
		return "", nil
	}
	if sender := c.end(c.to.Other()); c.use.Purpose == alg.Signalling {
		key := nat.PinholeKey{Target: sender.Target(), Proto: c.flow.Proto(), Party: c.Party(c.to).Endpoint}
		hole, err := c.lease.open(key, alg.Signalling)
		if err == nil {
			_, err = c.e.publishAt(c.e.hosts.byID[sender.Host], sender.Mapping.Public().Addr(), hole, nil)
		}
		if err != nil {
			return "", err
		}
	}
	token, ok := c.e.tokens.alias(c.target)
	if !ok {
		token = strconv.FormatUint(c.e.rand.Uint64(), 36)
	}
	return token, c.e.tokens.hold(&c.lease.tokens, c.target, token)
}

// borrow asks a peer for a public port of its own, so that the media does not
// pass through this site.
func (c *encoding) borrow() (alg.Addr, error) {
	t := c.target
	public, err := c.e.sessions.Borrow(c.e.now, t.Endpoint.Zone, cetp.Port{Host: t.Endpoint.ID, Proto: c.use.Proto, Port: t.Port, Pair: c.use.Pair})
	switch err = peerError(err); {
	case errors.Is(err, peerRefused), err == nil && !c.e.isFar(public):
		return c.inert(), nil
	case err != nil:
		return alg.Addr{}, err
	}
	return c.spellPublic(public, t.Endpoint.Zone), c.e.borrowed.hold(&c.lease.borrowed, t, public)
}
