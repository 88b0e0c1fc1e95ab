package testbed

import (
	"time"

	"github.com/goccy/go-yaml"
)

// A Config is a gateway's configuration file. It is declared apart from the
// gateway's own types, so that tests hold the gateway to the documented keys.
// Addresses are text, as in the file, which lets a test write wrong ones.
// A zero field is left out of the file, except for FastPath.
type Config struct {
	Zone          string               `yaml:"zone"`
	StateDir      string               `yaml:"state_dir"`      // set by Up
	ControlSocket string               `yaml:"control_socket"` // set by Up
	Uplinks       []*Uplink            `yaml:"uplinks"`
	Realms        []*Realm             `yaml:"realms"`
	ProxyPool     string               `yaml:"proxy_pool,omitempty"`
	Hosts         []*HostConfig        `yaml:"hosts,omitempty"`
	DNS           DNSConfig            `yaml:"dns,omitzero"`
	Peers         []*Peer              `yaml:"peers,omitempty"`
	Anchor        string               `yaml:"anchor,omitempty"`
	CETP          CETPConfig           `yaml:"cetp,omitzero"`
	ALG           map[string]ALGConfig `yaml:"alg,omitempty"`
	Coexist       bool                 `yaml:"coexist,omitempty"`
	IPv6          bool                 `yaml:"ipv6,omitempty"`
	FastPath      bool                 `yaml:"fast_path"`
	Timeouts      Timeouts             `yaml:"timeouts,omitzero"`
	Limits        Limits               `yaml:"limits,omitzero"`
	Public        PublicConfig         `yaml:"public,omitzero"`
	Policy        Policy               `yaml:"policy,omitzero"`
	Web           WebConfig            `yaml:"web,omitzero"`
	Log           LogConfig            `yaml:"log,omitzero"`
	Standby       *StandbyConfig       `yaml:"standby,omitempty"`
}

// WebConfig is the "web" section.
type WebConfig struct {
	Listen    string `yaml:"listen,omitempty"`
	Token     string `yaml:"token,omitempty"`
	TokenFile string `yaml:"token_file,omitempty"`
}

// LogConfig is the "log" section.
type LogConfig struct {
	HEP      map[string]string `yaml:"hep,omitempty"`
	Level    string            `yaml:"level,omitempty"`
	Format   string            `yaml:"format,omitempty"`
	Mappings string            `yaml:"mappings,omitempty"`
	Calls    string            `yaml:"calls,omitempty"`
}

// An Uplink is an entry of "uplinks".
type Uplink struct {
	Interface string   `yaml:"interface"`
	Pool      []string `yaml:"pool,omitempty,flow"`
	Source    string   `yaml:"source,omitempty"`
	Watch     []string `yaml:"watch,omitempty,flow"`
	Virtual   []string `yaml:"virtual,omitempty,flow"`
}

// A Realm is an entry of "realms".
type Realm struct {
	Name        string   `yaml:"name"`
	Interface   string   `yaml:"interface"`
	Isolated    bool     `yaml:"isolated,omitempty"`
	Direct      bool     `yaml:"direct,omitempty"`
	Leases      string   `yaml:"leases,omitempty"`
	NAT64       bool     `yaml:"nat64,omitempty"`
	Virtual     []string `yaml:"virtual,omitempty,flow"`
	PortMapping bool     `yaml:"port_mapping,omitempty"`
	Allow       []Rule   `yaml:"allow,omitempty"`
	Deny        []Denial `yaml:"deny,omitempty"`
}

// A HostConfig is an entry of "hosts".
type HostConfig struct {
	Name          string   `yaml:"name"`
	Realm         string   `yaml:"realm,omitempty"`
	Address       string   `yaml:"address,omitempty"`
	PublicAddress string   `yaml:"public_address,omitempty"`
	SIPServer     bool     `yaml:"sip_server,omitempty"`
	Allow         []Rule   `yaml:"allow,omitempty"`
	DisableALG    []string `yaml:"disable_alg,omitempty,flow"`
	PassivePorts  string   `yaml:"passive_ports,omitempty"`

	MAC           string    `yaml:"mac,omitempty"`
	WebNames      []string  `yaml:"web_names,omitempty,flow"`
	ProxyProtocol bool      `yaml:"proxy_protocol,omitempty"`
	Forwards      []Forward `yaml:"forwards,omitempty"`

	Deny     []Denial `yaml:"deny,omitempty"`
	Identity []string `yaml:"identity,omitempty,flow"`
	Policy   Policy   `yaml:"policy,omitzero"`
}

// A Forward is an entry of a host's "forwards".
type Forward struct {
	Port       string   `yaml:"port"`
	PublicPort uint16   `yaml:"public_port,omitempty"`
	From       []string `yaml:"from,omitempty,flow"`
}

// PublicConfig is the "public" section.
type PublicConfig struct {
	TrustedResolvers []string `yaml:"trusted_resolvers,omitempty,flow"`
}

// A Rule is an entry of a host's "allow".
type Rule struct {
	From     []string `yaml:"from,flow"`
	Identity []string `yaml:"identity,omitempty,flow"`
	Ports    []string `yaml:"ports,omitempty,flow"`
}

// A Denial is an entry of "deny".
type Denial struct {
	To    []string `yaml:"to,flow"`
	Ports []string `yaml:"ports,omitempty,flow"`
}

// A Policy is the "policy" of a site or a host.
type Policy struct {
	Offer     []string      `yaml:"offer,omitempty,flow"`
	Available []string      `yaml:"available,omitempty,flow"`
	Require   []string      `yaml:"require,omitempty,flow"`
	Idle      time.Duration `yaml:"idle,omitempty"`
	Lifetime  time.Duration `yaml:"lifetime,omitempty"`
	Rate      string        `yaml:"rate,omitempty"`
	Sessions  int           `yaml:"sessions,omitempty"`
}

// DNSConfig is the "dns" section.
type DNSConfig struct {
	Upstreams  []string    `yaml:"upstreams,flow"`
	UpdateKeys []UpdateKey `yaml:"update_keys,omitempty"`
	Zones      []DNSZone   `yaml:"zones,omitempty"`
	Forwarders []string    `yaml:"forwarders,omitempty,flow"`
}

// A DNSZone is an entry of "zones".
type DNSZone struct {
	Zone      string   `yaml:"zone"`
	Upstreams []string `yaml:"upstreams,flow"`
}

// An UpdateKey is an entry of "update_keys".
type UpdateKey struct {
	Name      string   `yaml:"name"`
	Algorithm string   `yaml:"algorithm,omitempty"`
	Secret    string   `yaml:"secret,omitempty"`
	Realm     string   `yaml:"realm,omitempty"`
	Hosts     []string `yaml:"hosts,omitempty,flow"`
}

// A Peer is an entry of "peers".
type Peer struct {
	Zone     string   `yaml:"zone"`
	Keys     []string `yaml:"key,omitempty,flow"` // with no CA either, that of the bed's gateway for Zone
	CA       string   `yaml:"ca,omitempty"`
	Locators []string `yaml:"locators,omitempty,flow"`

	Subnets   []Subnet `yaml:"subnets,omitempty"`
	Via       []string `yaml:"via,omitempty,flow"`
	Relay     bool     `yaml:"relay,omitempty"`
	RelayRate string   `yaml:"relay_rate,omitempty"`

	Transit        string `yaml:"transit,omitempty"`
	DuplicateMedia bool   `yaml:"duplicate_media,omitempty"`
}

// A Subnet is an entry of a peer's "subnets".
type Subnet struct {
	Realm string `yaml:"realm"`
	As    string `yaml:"as"`
}

// CETPConfig is the "cetp" section.
type CETPConfig struct {
	Port        uint16 `yaml:"port,omitempty"`
	Certificate string `yaml:"certificate,omitempty"`
}

// An ALGConfig is an entry of "alg".
type ALGConfig struct {
	Ports     []uint16 `yaml:"ports,flow"`
	NamePorts []uint16 `yaml:"name_ports,omitzero,flow"`
}

// Timeouts is the "timeouts" section.
type Timeouts struct {
	UDP           time.Duration `yaml:"udp,omitempty"`
	ICMP          time.Duration `yaml:"icmp,omitempty"`
	TCP           time.Duration `yaml:"tcp,omitempty"`
	TCPTransitory time.Duration `yaml:"tcp_transitory,omitempty"`
}

// Limits is the "limits" section.
type Limits struct {
	Flows        int `yaml:"flows,omitempty"`
	FlowsPerHost int `yaml:"flows_per_host,omitempty"`
}

// Host returns the entry of that name, or nil.
func (c *Config) Host(name string) *HostConfig {
	return find(c.Hosts, func(h *HostConfig) bool { return h.Name == name })
}

// YAML returns the text of the file.
func (c *Config) YAML() ([]byte, error) {
	return yaml.MarshalWithOptions(c, yaml.IndentSequence(true))
}
