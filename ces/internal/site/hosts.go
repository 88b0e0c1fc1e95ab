package site

import (
	"cmp"
	"iter"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/chore"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/ledger"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/state"
	"customeredge/nat"
)

// MaxRealmHosts is how many hosts a realm may have that are not in the config.
const MaxRealmHosts = 16384

// Bindings knows which proxy addresses are in use.
type Bindings interface {
	// IsPinned reports whether a flow or a lease uses an endpoint's proxy address.
	IsPinned(nat.Endpoint) bool
}

// A spot is an address in a realm.
type spot struct {
	realm string
	addr  netip.Addr
}

// Hosts is the site's identities.
type Hosts struct {
	Bindings Bindings // set it before a realm can fill up

	site     *Site
	ledger   *ledger.Ledger
	counters *reason.Counters
	rand     *rand.Rand
	secret   [32]byte

	byID     map[nat.ID]*Host // nil for the ID of a host that has left the config
	byName   map[string]*Host
	bySpot   map[spot]*Host
	byPublic map[netip.Addr]*Host
	aliases  map[nat.ID]nat.ID  // the ID behind each
	learned  map[string][]*Host // the unconfigured hosts of each realm, as a queue
	retired  map[string]nat.ID  // stored names that are not in the config
	written  uint64             // serial of the latest write

	share  nat.Share
	groups map[string]*group // by realm, or outsiders

	chores   chore.Queue
	departed map[nat.ID]*Host
}

func newHosts(s *Site, o Options) *Hosts {
	return &Hosts{
		site:     s,
		ledger:   o.Ledger,
		counters: o.Counters,
		rand:     o.Rand,
		secret:   o.Secret,
		byID:     make(map[nat.ID]*Host),
		byName:   make(map[string]*Host),
		bySpot:   make(map[spot]*Host),
		byPublic: make(map[netip.Addr]*Host),
		aliases:  make(map[nat.ID]nat.ID),
		learned:  make(map[string][]*Host),
		retired:  make(map[string]nat.ID),
		share:    s.hostShare(),
		groups:   make(map[string]*group),
	}
}

// load gives the configured hosts their stored IDs, and brings back the learned
// hosts that the config has not displaced.
func (hs *Hosts) load(now time.Time, stored []state.Host) {
	known := make(map[string]state.Host)
	for _, s := range stored {
		hs.byID[s.ID] = nil
		known[s.Name] = s
	}
	for _, c := range hs.site.Config.Hosts {
		s, isKnown := known[c.Name]
		if !isKnown {
			s.ID = hs.NewID()
		}
		h := hs.add(now, c, s.ID)
		h.Host, h.saved = &c, s
		h.Configured, h.fixed = true, c.Address.IsValid()
		if !isKnown {
			h.serial = hs.save(h)
		}
		hs.allot(h)
	}
	for _, s := range stored {
		hs.restore(now, s)
	}
	for _, h := range hs.byName {
		hs.Alias(h) // peers may remember it from the last run
	}
}

func (hs *Hosts) restore(now time.Time, s state.Host) {
	h, realm := hs.byID[s.ID], hs.site.realmConfig(s.Realm)
	isFree := s.Addr.IsValid() && realm != nil && hs.At(s.Realm, s.Addr) == nil
	stays := isFree && (s.Name == "" || s.Updated || realm.DHCPFile != "")
	switch {
	case h == nil && stays && hs.byName[s.Name] == nil:
		hs.addLearned(now, s).saved = s
	case h == nil && s.Addr.IsValid():
		hs.ledger.Store(state.ForgetHost(s.ID))
	case h == nil:
		hs.retired[s.Name] = s.ID
	case stays && !h.fixed && h.Realm == s.Realm:
		hs.move(h, s.Addr)
		h.machine, h.updated = s.MAC, s.Updated
	default:
		hs.save(h)
	}
}

// Len returns the number of hosts.
func (hs *Hosts) Len() int { return len(hs.byName) }

// All yields the hosts, in no order.
func (hs *Hosts) All() iter.Seq[*Host] { return maps.Values(hs.byName) }

// ByID returns the host with an ID, or nil.
func (hs *Hosts) ByID(id nat.ID) *Host { return hs.byID[id] }

// ByName returns the host with an ordinary name, or nil. It may be away.
func (hs *Hosts) ByName(name string) *Host { return hs.byName[name] }

// ByPublic returns the host that has a public_address, or nil.
func (hs *Hosts) ByPublic(a netip.Addr) *Host { return hs.byPublic[a] }

// At returns the host that is known at an address, or nil.
func (hs *Hosts) At(realm string, a netip.Addr) *Host { return hs.bySpot[spot{realm, a}] }

// Of returns the host that an endpoint is, or nil.
func (hs *Hosts) Of(ep nat.Endpoint) *Host {
	if ep.Kind != nat.Local {
		return nil
	}
	return hs.byID[ep.ID]
}

// AwaitID returns nil once a host's ID is on disk, and so may be revealed.
func (hs *Hosts) AwaitID(h *Host) error { return hs.ledger.Await(h.serial) }

// NewID returns an ID that no host has.
func (hs *Hosts) NewID() nat.ID {
	for {
		id := nat.ID(hs.rand.Uint32())
		if _, taken := hs.byID[id]; !taken && id != 0 && hs.site.Half.Has(uint32(id)) {
			return id
		}
	}
}

// Identify returns the host with an address in l's realm, giving it an identity
// on first sight.
func (hs *Hosts) Identify(now time.Time, l *Link, a netip.Addr) (*Host, error) {
	if l == hs.site.self {
		a = l.Source
	}
	if a.Is6() {
		f, err := hs.site.Faces.Identify(now, l, a, Itself)
		if err != nil {
			return nil, err
		}
		return f.Host, nil
	}
	if !hs.site.IsHostAddr(l, a) {
		return nil, reason.SpoofedSource
	}
	h := hs.At(l.Realm.Name, a)
	if h == nil && (l.Realm.Name == config.ClientRealm || l.IsEdge()) {
		return nil, reason.SpoofedSource // the last packets of one that has been removed
	}
	if h == nil {
		h = hs.learn(now, state.Host{Realm: l.Realm.Name, Addr: a})
	}
	if h == nil {
		return nil, reason.HostLimit
	}
	h.seen = now
	return h, nil
}

// Called is Identify for an address that someone else has sent to. There may be no
// machine there, so its identity is the first to go when the realm is full.
func (hs *Hosts) Called(now time.Time, realm string, a netip.Addr) (*Host, error) {
	h := hs.learn(now, state.Host{Realm: realm, Addr: a})
	if h == nil {
		return nil, reason.HostLimit
	}
	h.seen = time.Time{}
	return h, nil
}

// Busy reports whether Work has more to do.
func (hs *Hosts) Busy() bool { return hs.chores.Len() > 0 }

// Work does one step of applying a new config or DHCP file.
func (hs *Hosts) Work(now time.Time) { hs.chores.Work(now) }

// Departed returns the hosts that have lost their machine, address or public
// address since the last call. What they had open must end.
func (hs *Hosts) Departed() map[nat.ID]*Host {
	departed := hs.departed
	hs.departed = nil
	return departed
}

// Depart has Departed return a host.
func (hs *Hosts) Depart(h *Host) {
	if hs.departed == nil {
		hs.departed = make(map[nat.ID]*Host)
	}
	if hs.departed[h.ID] != h {
		hs.departed[h.ID] = h
		h.departures++
	}
	hs.site.Faces.disown(h)
}

// save stores a host if it has changed.
func (hs *Hosts) save(h *Host) (serial uint64) {
	hs.site.Faces.isStale = true
	if s := h.record(); s != h.saved && (s.Name != "" || s.Addr.IsValid()) {
		h.saved = s
		hs.written = hs.ledger.Store(s)
	}
	return hs.written
}

func (hs *Hosts) add(now time.Time, c config.Host, id nat.ID) *Host {
	h := Unlisted(c.Name, c.Realm, c.Address)
	h.ID, h.seen = id, now
	h.Outbound.open(id, false)
	h.Inbound.open(id, true)
	hs.byID[id], hs.byName[c.Name] = h, h
	if c.Address.IsValid() {
		hs.bySpot[spot{c.Realm, c.Address}] = h
	}
	if c.PublicAddress.IsValid() {
		hs.byPublic[c.PublicAddress] = h
	}
	return h
}

func (hs *Hosts) addLearned(now time.Time, s state.Host) *Host {
	h := hs.add(now, config.Host{Name: cmp.Or(s.Name, learnedName(s.ID)), Realm: s.Realm, Address: s.Addr}, s.ID)
	h.machine, h.updated = s.MAC, s.Updated
	hs.allot(h)
	hs.learned[s.Realm] = append(hs.learned[s.Realm], h)
	return h
}

// learn makes an identity that is not in the config, or returns nil if its realm
// has too many.
func (hs *Hosts) learn(now time.Time, s state.Host) *Host {
	if len(hs.learned[s.Realm]) >= MaxRealmHosts && !hs.forgetIdle(now, s.Realm) {
		return nil
	}
	s.ID = hs.NewID()
	h := hs.addLearned(now, s)
	h.born = now
	if s.Addr.IsValid() { // a host with only IPv6 is stored with its first face
		h.serial = hs.save(h)
	}
	return h
}

// forgetIdle makes room in a full realm. It looks at only a few hosts, so that a
// flood of false sources stays cheap to refuse.
func (hs *Hosts) forgetIdle(now time.Time, realm string) bool {
	const candidates, quiet = 8, 10 * time.Minute
	for range candidates {
		h, rest := hs.learned[realm][0], hs.learned[realm][1:]
		isIdle := now.Sub(h.seen) >= quiet && h.Outbound.Idle() && h.Inbound.Idle() && h.called == 0
		if isIdle && !h.isNamed() && !hs.Bindings.IsPinned(h.Endpoint()) {
			hs.forget(h)
			hs.Depart(h) // a peer may have a session with it still
			return true
		}
		hs.learned[realm] = append(rest, h)
	}
	return false
}

// unlearn takes a host out of its realm's queue of unconfigured hosts.
func (hs *Hosts) unlearn(h *Host) {
	queue := hs.learned[h.Realm]
	if i := slices.Index(queue, h); i >= 0 {
		hs.learned[h.Realm] = slices.Delete(queue, i, i+1)
	}
}

func (hs *Hosts) forget(h *Host) {
	hs.site.Faces.disown(h)
	hs.unlearn(h)
	delete(hs.byID, h.ID)
	delete(hs.byName, h.Name)
	delete(hs.bySpot, spot{h.Realm, h.Address})
	hs.written = hs.ledger.Store(state.ForgetHost(h.ID))
}

// isKnown reports whether a host is still in the table, as it may have left since the caller got it.
func (hs *Hosts) isKnown(h *Host) bool { return hs.byID[h.ID] == h }

func (hs *Hosts) rename(h *Host, name string) {
	delete(hs.byName, h.Name)
	h.Name = name
	hs.byName[name] = h
}

func (hs *Hosts) move(h *Host, to netip.Addr) {
	if h.Address.IsValid() {
		hs.Depart(h)
		delete(hs.bySpot, spot{h.Realm, h.Address})
	}
	h.Address, h.machine, h.updated = to, "", false
	if to.IsValid() {
		hs.bySpot[spot{h.Realm, to}] = h
	}
}

// vacate takes a host's address away, and with it any identity not in the config.
func (hs *Hosts) vacate(h *Host) {
	hs.move(h, netip.Addr{})
	if h.Configured {
		hs.save(h)
	} else {
		hs.forget(h)
	}
}
