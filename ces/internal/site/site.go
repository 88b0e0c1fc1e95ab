// Package site knows the gateway's links, uplinks and hosts, and whose an address
// is. It reports what has changed, and ends nothing itself.
package site

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/ledger"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/state"
	"customeredge/cetp"
	"customeredge/nat"
)

// Options are what a site is made from.
type Options struct {
	Config   *config.Config
	Stored   []state.Host
	Faces    []state.Face
	Ledger   *ledger.Ledger
	Counters *reason.Counters
	Rand     *rand.Rand
	Secret   [32]byte // from which the aliases of anonymous hosts are made
	Half     nat.Half

	Neighbourhood Neighbourhood // needed only if the site ever has an edge
}

// A Site is a config, and the machine that it runs on.
type Site struct {
	Config  *config.Config // read only
	Hosts   *Hosts
	Faces   *Faces
	Subnets Subnets  // of peers
	Half    nat.Half // from which this gateway takes IDs, proxy addresses, ports and tags

	ProxyPrefix    netip.Prefix // within which IPv6 hosts write IPv4 addresses
	ProviderPrefix netip.Prefix // of the provider's NAT64, if one has been found

	OwnPorts map[nat.Proto]*nat.PortSet // those that the machine's sockets have, or may be given

	peers    map[string]bool // their zones, and patterns of them
	selfName string          // of the host that is the gateway's own machine, if any
	network
	failed     []string  // the uplinks that lead nowhere
	transits   []Transit // in order of port
	ownTransit cetp.Transit
	narrows    narrows
	anchor     *Link // shares the tunnel's interface; nil with no own transit or no tunnel
}

// New returns a site with its stored and configured hosts, and no links.
func New(now time.Time, o Options) *Site {
	s := &Site{ProxyPrefix: ProxyPrefixOf(o.Secret), Half: o.Half, OwnPorts: make(map[nat.Proto]*nat.PortSet)}
	s.configure(o.Config)
	s.Hosts = newHosts(s, o)
	s.Faces = newFaces(s, o)
	s.Hosts.load(now, o.Stored)
	s.Faces.load(now, o.Faces)
	return s
}

// Reload changes to a new config. Call SetInterfaces afterwards.
func (s *Site) Reload(now time.Time, cfg *config.Config) {
	s.Hosts.chores.Finish(now) // they were planned for the old config
	old := s.Config
	s.configure(cfg)
	s.Hosts.reload(now, old)
	s.Faces.configure(now)
}

func (s *Site) configure(cfg *config.Config) {
	s.Config, s.peers, s.selfName = cfg, make(map[string]bool), configuredSelf(cfg)
	for _, p := range cfg.Peers {
		s.peers[p.Zone] = true
	}
}

// IsPeer reports whether a zone is a peer's.
func (s *Site) IsPeer(zone string) bool {
	return s.peers[zone] || zone != s.Config.Zone && s.peers[cetp.Pattern(zone)]
}

// realmConfig returns the config's entry for a realm, or nil.
func (s *Site) realmConfig(name string) *config.Realm {
	if name == config.SelfRealm && hasSelf(s.Config) {
		return &selfRealm
	}
	if i := slices.IndexFunc(s.Config.Realms, func(r config.Realm) bool { return r.Name == name }); i >= 0 {
		return &s.Config.Realms[i]
	}
	return nil
}

// MapsPorts reports whether the hosts of a realm may ask for public ports.
func (s *Site) MapsPorts(realm string) bool {
	r := s.realmConfig(realm)
	return r != nil && r.PortMapping
}

func anyContains(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

func anyIsAt(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Addr() == a })
}
