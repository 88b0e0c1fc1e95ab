package config

import (
	"errors"
	"net/netip"
	"strings"
	"time"
)

// Limits on the file's lists.
const (
	maxUplinks  = 8
	maxPool     = 1024 // addresses of one uplink
	maxWatched  = 4    // addresses of one uplink
	maxRealms   = 64
	maxHosts    = 10_000
	maxRules    = 256  // of one host
	maxRuleList = 1024 // sources or services of one rule
	maxPeers    = 1000
	maxServers  = 16 // upstreams, or locators of one peer
	maxALGList  = 64 // ports of one ALG, or ALGs that one host disables

	maxWebPorts   = 16
	maxResolvers  = 1024
	maxHostList   = 256 // web names or forwards of one host
	maxUpdateKeys = 1024
)

// The most that the keys under "limits" can ask for.
const (
	maxFlows    = 1 << 24
	maxBindings = 1 << (32 - widestProxyPool)
)

// DefaultCETPPort is where a gateway listens for peers, unless its config says otherwise.
const DefaultCETPPort = 7410

const dnsPort = 53

// site decodes the whole file, each part after those that it refers to.
func (d *decoder) site(root node) {
	root = d.fields(root, "zone", "state_dir", "control_socket", "uplinks", "realms", "proxy_pool",
		"hosts", "dns", "peers", "anchor", "cetp", "alg", "coexist", "ipv6", "fast_path", "meter_calls", "timeouts", "limits", "public", "policy", "web", "log",
		"clients", "wireguard", "standby")
	paths := d.paths(root)
	c := &Config{
		StateDir:      paths.StateDir,
		ControlSocket: paths.ControlSocket,
		ProxyPool:     netip.MustParsePrefix("198.18.0.0/16"),
		CETPPort:      DefaultCETPPort,
		FastPath:      true,
		MeterCalls:    true,
		origin:        origin{file: d.file, lines: map[unique]int{}},
	}
	d.c = c

	set(d, &c.Zone, d.need(root, "zone", "office.example.com"), ParseZone)
	set(d, &c.Coexist, root.get("coexist"), parseBool)
	set(d, &c.IPv6, root.get("ipv6"), parseBool)
	if n := root.get("proxy_pool"); set(d, &c.ProxyPool, n, parseProxyPool) {
		c.origin.proxyPool = n.line
	}
	for _, n := range d.items(d.need(root, "uplinks", "[{interface: wan0}]"), maxUplinks) {
		c.Uplinks = append(c.Uplinks, d.uplink(n))
	}
	// A site may be there only to relay or to anchor. Until it has invited a peer, it must say so.
	if root.get("peers").blank() && root.get("realms").kind != list {
		d.need(root, "realms", "[{name: office, interface: lan0}], or realms: [] for a relay")
	}
	realms := d.items(root.get("realms"), maxRealms)
	for _, n := range realms {
		c.Realms = append(c.Realms, d.realm(n))
	}
	own := d.fields(root.get("cetp"), "port", "certificate")
	set(d, &c.CETPPort, own.get("port"), parseTCPPort)
	set(d, &c.Certificate, own.get("certificate"), d.parseFile)
	for _, n := range d.items(root.get("peers"), maxPeers) {
		c.Peers = append(c.Peers, d.peer(n))
	}
	d.peersVia(root.get("peers"))
	d.anchor(root.get("anchor"))
	c.Policy = d.terms(root.get("policy"))
	c.Web, c.Log = d.web(root.get("web")), d.log(root.get("log"))
	dns := d.fields(root.get("dns"), "upstreams", "update_keys", "zones", "forwarders")
	c.Upstreams = each(d, dns.get("upstreams"), maxServers, withPort(dnsPort))
	for _, n := range d.items(dns.get("update_keys"), maxUpdateKeys) {
		c.UpdateKeys = append(c.UpdateKeys, d.updateKey(n))
	}
	clients := d.declareClients(root.get("clients"))
	c.Hosts = d.hosts(root.get("hosts"))
	for i, n := range realms { // their rules may name hosts
		c.Realms[i].Allow = d.realmRules(n.get("allow"))
		c.Realms[i].Deny = d.denials(n.get("deny"))
	}
	c.DNSZones = d.dnsZones(dns.get("zones"))
	c.Forwarders = each(d, dns.get("forwarders"), maxForwarders, d.parseForwarder)
	d.public(root.get("public"))
	d.checkSubnets()
	c.ALG = d.algPorts(root.get("alg"))
	d.fastPath(root.get("fast_path"))
	set(d, &c.MeterCalls, root.get("meter_calls"), parseBool)
	c.Timeouts = d.timeouts(root.get("timeouts"))
	c.Limits = d.limits(root.get("limits"))
	d.addClients(clients, root.get("wireguard"))
	d.peersReach(root.get("peers"))
	d.standby(root)
}

func (d *decoder) fastPath(n node) {
	set(d, &d.c.FastPath, n, func(s string) (bool, error) {
		if d.c.NoShortcut = strings.EqualFold(s, "through_firewall"); d.c.NoShortcut {
			return true, nil
		}
		on, err := parseBool(s)
		if err != nil {
			err = errors.New("is neither true nor false; write one of those, or through_firewall")
		}
		return on, err
	})
}

func (d *decoder) uplink(n node) Uplink {
	n = d.fields(n, "interface", "pool", "source", "watch", "virtual")
	u := Uplink{Interface: d.link(n, "wan0"), Watch: each(d, n.get("watch"), maxWatched, parseHostAddr)}
	if source := n.get("source"); set(d, &u.Source, source, parseHostAddr) {
		d.claim(source, sourceAddress, u.Source.String())
	}
	for _, item := range d.items(n.get("pool"), maxPool) {
		if item.kind == scalar && strings.EqualFold(item.text, "self") {
			u.PoolSelf = true
			continue
		}
		var addrs []netip.Addr
		set(d, &addrs, item, parsePoolItem)
		if len(u.Pool)+len(addrs) > maxPool {
			d.failf(item.line, "the pool has too many addresses; keep it to %d", maxPool)
			break
		}
		for _, a := range addrs {
			if !d.claimPublic(item, a) {
				break
			}
			u.Pool = append(u.Pool, a)
		}
	}
	return u
}

func (d *decoder) realm(n node) Realm {
	n = d.fields(n, "name", "interface", "isolated", "direct", "leases", "port_mapping", "nat64", "allow", "deny", "virtual")
	var r Realm
	if name := d.need(n, "name", "office"); set(d, &r.Name, name, parseRealmName) {
		d.claim(name, realmName, r.Name)
	}
	r.Interface = d.link(n, "lan0")
	set(d, &r.Isolated, n.get("isolated"), parseBool)
	set(d, &r.Direct, n.get("direct"), parseBool)
	if file := n.get("leases"); set(d, &r.DHCPFile, file, d.parsePath) {
		d.claim(file, dhcpFile, r.DHCPFile)
	}
	set(d, &r.PortMapping, n.get("port_mapping"), parseBool)
	if key := n.get("nat64"); set(d, &r.NAT64, key, parseBool) && r.NAT64 && !d.c.IPv6 {
		d.failf(key.line, `"nat64" needs IPv6; %s`, addIPv6)
	}
	return r
}

// link returns the interface of an uplink or a realm.
func (d *decoder) link(parent node, example string) (name string) {
	if n := d.need(parent, "interface", example); set(d, &name, n, parseInterface) {
		d.claim(n, interfaceName, name)
	}
	return name
}

func (d *decoder) claimPublic(n node, a netip.Addr) bool {
	if d.c.ProxyPool.Contains(a) {
		d.failf(n.line, "the %s %s is inside proxy_pool %s; set proxy_pool to a range that is not in use", publicAddress, a, d.c.ProxyPool)
		return false
	}
	return d.claim(n, publicAddress, a.String())
}

// parseTCPPort takes a port on which the gateway is to listen.
func parseTCPPort(s string) (uint16, error) {
	port, err := parsePort(s)
	if port == dnsPort {
		return 0, errors.New("is where the gateway answers DNS; choose another")
	}
	return port, err
}

func (d *decoder) timeouts(n node) Timeouts {
	n = d.fields(n, "udp", "icmp", "tcp", "tcp_transitory")
	t := Timeouts{UDP: 5 * time.Minute, ICMP: time.Minute, TCP: 2*time.Hour + 4*time.Minute, TCPTransitory: 4 * time.Minute}
	set(d, &t.UDP, n.get("udp"), parseTimeout)
	set(d, &t.ICMP, n.get("icmp"), parseTimeout)
	set(d, &t.TCP, n.get("tcp"), parseTimeout)
	set(d, &t.TCPTransitory, n.get("tcp_transitory"), parseTimeout)
	return t
}

func (d *decoder) limits(n node) Limits {
	n = d.fields(n, "flows", "flows_per_host", "bindings_per_host")
	l := Limits{Flows: 524288, FlowsPerHost: 65536, BindingsPerHost: 4096}
	set(d, &l.Flows, n.get("flows"), upTo(maxFlows))
	l.FlowsPerHost = min(l.FlowsPerHost, l.Flows)
	if share := n.get("flows_per_host"); set(d, &l.FlowsPerHost, share, upTo(maxFlows)) && l.FlowsPerHost > l.Flows {
		d.failf(share.line, "flows_per_host %d is more than the %d flows of the whole site; lower it, or raise flows", l.FlowsPerHost, l.Flows)
	}
	set(d, &l.BindingsPerHost, n.get("bindings_per_host"), upTo(maxBindings))
	return l
}
