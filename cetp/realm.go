package cetp

import (
	"net/netip"
	"slices"
	"strings"

	"customeredge/nat"
)

// A site that maps a peer's realm onto addresses of its own asks for that realm by name.
// The peer then describes it, and says in each session where in it its host is. All of
// this is optional on the wire, so a peer that knows nothing of it skips it.
//
// Each side asks for its realms before it lists its services, and opens no session until it has the
// other's list. So each side knows which places to tell by the time of the first session.

// MaxRealms is how many realms one site can map at another.
const MaxRealms = 64

// maxRealmSubnets is how many subnets of a realm are described.
const maxRealmSubnets = 64

// A Place is an IPv4 address in a realm. The zero Place is none.
type Place struct {
	Realm string     `json:"realm"`
	Addr  netip.Addr `json:"address"`
}

// String returns the place's name within its zone, such as "10-1-0-99.office".
func (p Place) String() string { return strings.ReplaceAll(p.Addr.String(), ".", "-") + "." + p.Realm }

// ParsePlace is the inverse of [Place.String].
func ParsePlace(name string) (Place, bool) {
	dashed, realm, _ := strings.Cut(name, ".")
	if !isLabel(realm) {
		return Place{}, false
	}
	a, err := netip.ParseAddr(strings.ReplaceAll(dashed, "-", "."))
	if err != nil || !a.Is4() {
		return Place{}, false
	}
	return Place{realm, a}, true
}

// A Realm is what a site says of one that a peer has asked for.
type Realm struct {
	Name    string         `json:"name"`
	Exists  bool           `json:"exists"`
	Open    bool           `json:"open"`    // some rule there names the asker's site
	Subnets []netip.Prefix `json:"subnets"` // its main one first
}

// Equal reports whether two descriptions are the same.
func (r Realm) Equal(other Realm) bool {
	return r.Name == other.Name && r.Exists == other.Exists && r.Open == other.Open && slices.Equal(r.Subnets, other.Subnets)
}

// A RealmSite is a Site whose hosts can be reached by their places.
type RealmSite interface {
	Site
	// FindAt is Find for an open that names a place.
	FindAt(peer string, at Place, caller nat.ID) (Host, error)
	// Describe returns what a peer may know of one of our realms.
	Describe(peer, realm string) Realm
	// Described gives what a peer says of some of its own.
	Described(peer string, realms []Realm)
}

// mapping is what a peer does with our realms.
type mapping struct {
	wanted    []string // outlasts the connection
	described []Realm  // as last sent
	heard     bool     // it has spoken of realms on this connection
	unable    bool     // it has listed its services but no realms, so its release has none
}

// Place returns where the peer's host is, if the peer has said. Once it has, that never changes.
func (s *Session) Place() Place { return s.place }

// Map sets the realms that we map, by peer, and tells the peers of any change to those, or
// to our realms that they map. The Table keeps the argument.
func (t *Table) Map(wanted map[string][]string) {
	old := t.wanted
	t.wanted = wanted
	for zone, p := range t.peers {
		if t.describe(p) || !slices.Equal(old[zone], wanted[zone]) {
			t.sendRealms(p)
		}
	}
}

// MappedBy returns the realms of ours that a peer has asked for, and whether its release
// has places at all, as far as is known.
func (t *Table) MappedBy(peer string) (realms []Realm, hasPlaces bool) {
	if p := t.peers[peer]; p != nil {
		return p.mapping.described, !p.mapping.unable
	}
	return nil, true
}

// describe reports whether what the peer is to be told has changed.
func (t *Table) describe(p *peer) bool {
	site, ok := t.site.(RealmSite)
	if !ok {
		return false
	}
	var realms []Realm
	for _, name := range p.mapping.wanted {
		r := site.Describe(p.zone, name)
		r.Subnets = r.Subnets[:min(len(r.Subnets), maxRealmSubnets)]
		realms = append(realms, r)
	}
	changed := !slices.EqualFunc(realms, p.mapping.described, Realm.Equal)
	p.mapping.described = realms
	return changed
}

func (t *Table) openRealms(p *peer) {
	p.mapping.heard = false
	t.sendRealms(p)
}

func (t *Table) sendRealms(p *peer) {
	if _, ok := t.site.(RealmSite); ok {
		t.send(p, Message{kind: kindRealms, realms: realmItems{t.wanted[p.zone], p.mapping.described}})
	}
}

func (t *Table) onRealms(p *peer, m *Message) {
	site, ok := t.site.(RealmSite)
	if !ok {
		return
	}
	p.mapping.heard, p.mapping.unable = true, false
	site.Described(p.zone, m.realms.described)
	if slices.Equal(p.mapping.wanted, m.realms.wanted) {
		return
	}
	p.mapping.wanted = m.realms.wanted
	t.describe(p)
	t.sendRealms(p)
	var revised []*Session
	for _, s := range p.byID {
		if t.showPlace(p, s) {
			revised = append(revised, s)
		}
	}
	t.sendOffers(p, revised)
}

// policy is that of our host, with a place only if the peer is to see it.
func (t *Table) policy(p *peer, local Host) Policy {
	policy := t.site.Policy(p.zone, local)
	if !slices.Contains(p.mapping.wanted, policy.Place.Realm) || policy.known(local).Name == "" {
		policy.Place = Place{}
	}
	return policy
}

// find returns the host that an open is for.
func (t *Table) find(p *peer, m *Message) (Host, error) {
	site, hasPlaces := t.site.(RealmSite)
	if at, ok := ParsePlace(m.target.Name); ok && hasPlaces && m.target.ID == 0 {
		return site.FindAt(p.zone, at, m.caller)
	}
	return t.site.Find(m.target)
}

// showPlace reports whether a session has a place to tell that it had not before.
func (t *Table) showPlace(p *peer, s *Session) bool {
	if s.shown != (Place{}) || len(p.mapping.wanted) == 0 {
		return false
	}
	s.shown = t.policy(p, s.Local).Place
	if s.shown == (Place{}) {
		return false
	}
	s.revised = true
	t.site.Changed(s)
	return true
}

// locate takes the place in a message, and reports whether that was news.
func (s *Session) locate(m *Message) bool {
	isNews := s.place == Place{} && m.terms.place != Place{}
	if isNews {
		s.place = m.terms.place
	}
	return isNews
}

// settlePlaces exchanges places when an accept arrives, since either side may have asked for a realm
// since the open.
func (t *Table) settlePlaces(p *peer, s *Session, m *Message) {
	if s.locate(m) {
		t.site.Changed(s)
	}
	if t.showPlace(p, s) {
		t.sendOffers(p, []*Session{s})
	}
}
