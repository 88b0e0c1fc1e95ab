package engine

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/policy"
	"customeredge/ces/internal/state"
	"customeredge/nat"
)

// A host is one identity of this site. Its Address is zero while it is away.
type host struct {
	*config.Host // read only: all that are not in the config share an empty one

	// These hide the entry's, since leases and updates change them.
	Name, Realm string
	Address     netip.Addr

	id         nat.ID
	configured bool
	fixed      bool   // its address is the config's
	updated    bool   // its address is from a DNS update
	machine    string // the MAC that has the lease of its address, if any does

	saved      state.Host
	serial     uint64 // of the write that must finish before id is revealed
	born, seen time.Time
	paired     netip.Addr
	errors     *rate.Limiter // nil until it is sent one
	called     int           // flows to it from our other hosts, which pay for them

	// What outsiders start is counted apart, so that a flood aimed at a host
	// does not stop the host's own traffic.
	outbound, inbound account
}

func (h *host) endpoint() nat.Endpoint { return nat.Endpoint{Kind: nat.Local, ID: h.id} }

func (h *host) isNamed() bool { return h.Name != learnedName(h.id) }

// disables reports whether h, which may be nil, has an ALG switched off.
func (h *host) disables(p *plugin) bool { return h != nil && slices.Contains(h.DisableALG, p.Name) }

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
	groups   map[string]*group  // by realm, or outsiders
	retired  map[string]nat.ID  // stored names that are not in the config
	noEntry  *config.Host
	written  uint64 // serial of the latest write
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
		groups:   make(map[string]*group),
		noEntry:  new(config.Host),
		retired:  make(map[string]nat.ID),
	}
	known := make(map[string]state.Host)
	for _, s := range stored {
		e.hosts.byID[s.ID], known[s.Name] = nil, s
	}
	for _, c := range e.cfg.Hosts {
		s, ok := known[c.Name]
		if !ok {
			s.ID = e.newID()
		}
		h := e.addHost(c, s.ID)
		if h.Host, h.configured, h.fixed, h.saved = &c, true, c.Address.IsValid(), s; !ok {
			h.serial = e.saveHost(h)
		}
		e.allot(h)
	}
	leased := func(s state.Host) bool {
		return slices.ContainsFunc(e.cfg.Realms, func(r config.Realm) bool { return r.Name == s.Realm && r.Leases != "" })
	}
	for _, s := range stored {
		h := e.hosts.byID[s.ID]
		stays := s.Addr.IsValid() && e.hasRealm(s.Realm) && e.hosts.byAddr[hostKey{s.Realm, s.Addr}] == nil &&
			(s.Name == "" || s.Updated || leased(s))
		switch {
		case h == nil && stays && e.hosts.byName[s.Name] == nil:
			e.addLearned(s).saved = s
		case h == nil && s.Addr.IsValid():
			e.out.Store(state.ForgetHost(s.ID))
		case h != nil && stays && !h.fixed && h.Realm == s.Realm:
			e.move(h, s.Addr, nil)
			h.machine, h.updated = s.MAC, s.Updated
		case h != nil:
			e.saveHost(h)
		default:
			e.hosts.retired[s.Name] = s.ID
		}
	}
}

func (e *Engine) hasRealm(name string) bool {
	return slices.ContainsFunc(e.cfg.Realms, func(r config.Realm) bool { return r.Name == name })
}

// saveHost stores a host if it has changed.
func (e *Engine) saveHost(h *host) (serial uint64) {
	s := state.Host{ID: h.id}
	if h.isNamed() {
		s.Name = h.Name
	}
	if !h.fixed && h.Address.IsValid() {
		s.Realm, s.Addr, s.MAC, s.Updated = h.Realm, h.Address, h.machine, h.updated
	}
	if s != h.saved {
		h.saved, e.hosts.written = s, e.out.Store(s)
	}
	return e.hosts.written
}

func (e *Engine) newID() nat.ID {
	for {
		id := nat.ID(e.rand.Uint32())
		if _, taken := e.hosts.byID[id]; !taken && id != 0 {
			return id
		}
	}
}

// unlisted returns a host that is in neither the config nor any table.
func (e *Engine) unlisted(name, realm string, a netip.Addr) *host {
	return &host{Host: e.hosts.noEntry, Name: name, Realm: realm, Address: a}
}

func (e *Engine) addHost(c config.Host, id nat.ID) *host {
	h := e.unlisted(c.Name, c.Realm, c.Address)
	h.id, h.seen = id, e.now
	for _, a := range []*account{&h.outbound, &h.inbound} {
		a.host, a.inbound, a.streams.Free = id, a == &h.inbound, streamShare
	}
	e.hosts.byID[id], e.hosts.byName[c.Name] = h, h
	if c.Address.IsValid() {
		e.hosts.byAddr[hostKey{c.Realm, c.Address}] = h
	}
	if c.PublicAddress.IsValid() {
		e.hosts.byPublic[c.PublicAddress] = h
	}
	return h
}

func (e *Engine) addLearned(s state.Host) *host {
	h := e.addHost(config.Host{Name: cmp.Or(s.Name, learnedName(s.ID)), Realm: s.Realm, Address: s.Addr}, s.ID)
	h.machine, h.updated = s.MAC, s.Updated
	e.allot(h)
	e.hosts.learned[s.Realm] = append(e.hosts.learned[s.Realm], h)
	return h
}

// learn makes an identity that is not in the config, or returns nil if its realm
// has too many.
func (e *Engine) learn(s state.Host) *host {
	if len(e.hosts.learned[s.Realm]) >= maxRealmHosts && !e.forgetIdleHost(s.Realm) {
		return nil
	}
	s.ID = e.newID()
	h := e.addLearned(s)
	h.born, h.serial = e.now, e.saveHost(h)
	return h
}

// identify returns the host with an address in l's realm, giving it an identity
// on first sight.
func (e *Engine) identify(l *link, a netip.Addr) (*host, error) {
	if !e.isHostAddr(l, a) {
		return nil, spoofedSource
	}
	h := e.hosts.byAddr[hostKey{l.realm.Name, a}]
	if h == nil {
		if h = e.learn(state.Host{Realm: l.realm.Name, Addr: a}); h == nil {
			return nil, hostLimit
		}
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
		if !h.isNamed() && e.now.Sub(h.seen) >= quiet && h.outbound.Idle() && h.inbound.Idle() && (b == nil || !b.Pinned()) {
			e.forgetHost(h)
			return true
		}
		e.hosts.learned[realm] = append(rest, h)
	}
	return false
}

// unlearn takes a host out of its realm's queue of unconfigured hosts.
func (e *Engine) unlearn(h *host) {
	e.hosts.learned[h.Realm] = slices.DeleteFunc(e.hosts.learned[h.Realm], func(other *host) bool { return other == h })
}

func (e *Engine) forgetHost(h *host) {
	e.unlearn(h)
	delete(e.hosts.byID, h.id)
	delete(e.hosts.byName, h.Name)
	delete(e.hosts.byAddr, hostKey{h.Realm, h.Address})
	e.hosts.written = e.out.Store(state.ForgetHost(h.id))
}

// hostOf returns the host that an endpoint is, or nil.
func (e *Engine) hostOf(ep nat.Endpoint) *host {
	if ep.Kind != nat.Local {
		return nil
	}
	return e.hosts.byID[ep.ID]
}

// hostNamed returns the host with a name of any form, or nil if none is here.
func (e *Engine) hostNamed(name string) *host {
	h, _ := e.hostAndService(name)
	return h
}

// hostAndService also returns the service, for a name such as "ssh.hosta".
func (e *Engine) hostAndService(name string) (h *host, only policy.Service) {
	if id, reserved := parseIDLabel(name); reserved {
		h = e.hostWithID(id)
	} else if label, owner, ok := strings.Cut(name, "."); !ok {
		h = e.hosts.byName[name]
	} else if h = e.hosts.byName[owner]; h != nil {
		if only, ok = h.Services[label]; !ok {
			only, ok = parseServiceLabel(label)
		}
		if !ok {
			return nil, only
		}
	}
	if h == nil || !h.Address.IsValid() {
		return nil, only
	}
	return h, only
}

func (e *Engine) asCaller(h *host) policy.Caller {
	return policy.Caller{Kind: nat.Local, Realm: h.Realm, Name: h.Name, Zone: e.cfg.Zone}
}

// neighbours reports whether two hosts could meet without the gateway.
func (e *Engine) neighbours(a, b *host) bool {
	l := e.realms[a.Realm]
	return a == b || a.Realm == b.Realm && l != nil && !l.realm.Isolated
}
