package engine

import (
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	"customeredge/alg/stream"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/policy"
	"customeredge/internal/state"
	"customeredge/nat"
)

// A host is one identity of this site.
type host struct {
	config.Host
	id         nat.ID
	configured bool
	serial     uint64 // of the write that must finish before id is revealed
	seen       time.Time
	paired     netip.Addr
	errors     *rate.Limiter

	// What outsiders start is counted apart, so that a flood aimed at a host
	// does not stop the host's own traffic.
	outbound, inbound account
}

// An account is an owner in nat's tables and in the engine's own.
type account struct {
	nat.Owner
	leases  int
	streams stream.Budget
}

func (h *host) endpoint() nat.Endpoint { return nat.Endpoint{Kind: nat.Local, ID: h.id} }

type hostKey struct {
	realm string
	addr  netip.Addr
}

type hosts struct {
	byID     map[nat.ID]*host // nil for the ID of a host that has left the config
	byName   map[string]*host
	byAddr   map[hostKey]*host
	byPublic map[netip.Addr]*host
	learned  map[string][]*host // the unconfigured hosts of each realm, as a queue
}

// loadHosts gives the configured hosts their stored IDs, and brings back the
// learned hosts that the config has not displaced.
func (e *Engine) loadHosts(stored []state.Host) {
	e.hosts = hosts{
		byID:     make(map[nat.ID]*host),
		byName:   make(map[string]*host),
		byAddr:   make(map[hostKey]*host),
		byPublic: make(map[netip.Addr]*host),
		learned:  make(map[string][]*host),
	}
	ids := make(map[string]nat.ID)
	for _, s := range stored {
		e.hosts.byID[s.ID] = nil
		ids[s.Name] = s.ID
	}
	for _, c := range e.cfg.Hosts {
		id, known := ids[c.Name]
		if !known {
			id = e.newID()
		}
		h := e.addHost(c, id)
		h.configured = true
		if !known {
			h.serial = e.out.Store(state.Host{ID: id, Name: c.Name})
		}
	}
	for _, s := range stored {
		switch {
		case s.Name != "":
		case e.hosts.byAddr[hostKey{s.Realm, s.Addr}] != nil:
			e.out.Store(state.ForgetHost(s.ID))
		default:
			e.addLearned(s)
		}
	}
}

func (e *Engine) newID() nat.ID {
	for {
		id := nat.ID(e.rand.Uint32())
		if _, taken := e.hosts.byID[id]; !taken && id != 0 {
			return id
		}
	}
}

func (e *Engine) addHost(c config.Host, id nat.ID) *host {
	h := &host{Host: c, id: id, seen: e.now, errors: newErrorLimiter()}
	for _, a := range []*account{&h.outbound, &h.inbound} {
		a.Limit = e.hostShare()
		a.streams.Free = streamShare
	}
	e.hosts.byID[id], e.hosts.byName[c.Name], e.hosts.byAddr[hostKey{c.Realm, c.Address}] = h, h, h
	if c.PublicAddress.IsValid() {
		e.hosts.byPublic[c.PublicAddress] = h
	}
	return h
}

func (e *Engine) addLearned(s state.Host) *host {
	h := e.addHost(config.Host{Name: learnedName(s.ID), Realm: s.Realm, Address: s.Addr}, s.ID)
	e.hosts.learned[s.Realm] = append(e.hosts.learned[s.Realm], h)
	return h
}

// identify returns the host with an address in l's realm, giving it an identity
// on first sight.
func (e *Engine) identify(l *link, a netip.Addr) (*host, error) {
	if !e.isHostAddr(l, a) {
		return nil, spoofedSource
	}
	realm := l.realm.Name
	h := e.hosts.byAddr[hostKey{realm, a}]
	if h == nil {
		if len(e.hosts.learned[realm]) >= maxRealmHosts && !e.forgetIdleHost(realm) {
			return nil, hostLimit
		}
		s := state.Host{ID: e.newID(), Realm: realm, Addr: a}
		h = e.addLearned(s)
		h.serial = e.out.Store(s)
	}
	h.seen = e.now
	return h, nil
}

// forgetIdleHost makes room in a full realm. It looks at only a few hosts, so
// that a flood of false sources stays cheap to refuse.
func (e *Engine) forgetIdleHost(realm string) bool {
	const candidates, quiet = 8, 10 * time.Minute
	for range candidates {
		h, rest := e.hosts.learned[realm][0], e.hosts.learned[realm][1:]
		b := e.bindings.ByEndpoint(h.endpoint())
		if e.now.Sub(h.seen) < quiet || !h.outbound.Idle() || !h.inbound.Idle() || b != nil && b.Pinned() {
			e.hosts.learned[realm] = append(rest, h)
			continue
		}
		e.hosts.learned[realm] = rest
		delete(e.hosts.byID, h.id)
		delete(e.hosts.byName, h.Name)
		delete(e.hosts.byAddr, hostKey{realm, h.Address})
		e.out.Store(state.ForgetHost(h.id))
		return true
	}
	return false
}

// hostOf returns the host that an endpoint is, or nil.
func (e *Engine) hostOf(ep nat.Endpoint) *host {
	if ep.Kind != nat.Local {
		return nil
	}
	return e.hosts.byID[ep.ID]
}

// hostNamed returns the host with a name, ordinary or reserved, or nil.
func (e *Engine) hostNamed(label string) *host {
	if id, ok := parseIDLabel(label); ok {
		return e.hostWithID(id)
	}
	return e.hosts.byName[label]
}

func (e *Engine) asCaller(h *host) policy.Caller {
	return policy.Caller{Kind: nat.Local, Realm: h.Realm, Name: h.Name, Zone: e.cfg.Zone}
}

// neighbours reports whether two hosts could meet without the gateway.
func (e *Engine) neighbours(a, b *host) bool {
	l := e.realms[a.Realm]
	return a == b || a.Realm == b.Realm && l != nil && !l.realm.Isolated
}
