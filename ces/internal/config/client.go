package config

import (
	"cmp"
	"encoding/base64"
	"errors"
	"net/netip"

	"customeredge/ces/internal/policy"
	"customeredge/nat"
)

// A client is a device with a WireGuard app. It is a host of a realm that the gateway makes
// for them, in which each is isolated.
const (
	ClientRealm     = "(clients)" // no other realm can have that name
	ClientInterface = "ces1"
	clientBits      = 22 // the length of the realm's prefix

	// clientsWord means the realm in a rule, unless the config has another use for it.
	clientsWord = "clients"

	defaultClientPort = 7420 // not 51820, which the router's own WireGuard may have
	maxClients        = 1000
)

// A ClientKey is a WireGuard public key.
type ClientKey [32]byte

func (k ClientKey) String() string { return base64.StdEncoding.EncodeToString(k[:]) }

// A Client is an entry of "clients". Its rules are those of the host with its name.
type Client struct {
	Name    string
	Key     ClientKey // zero if no device has the name now
	Address netip.Addr
}

// HasDevice is false for an entry that only keeps a name.
func (c Client) HasDevice() bool { return c.Key != ClientKey{} }

// WireGuard is how the clients are served.
type WireGuard struct {
	Port    uint16       // zero for the default
	Gateway netip.Prefix // its own address, the first of the clients' subnet; zero until one has an address
	Clients []Client
}

// ListenPort returns the UDP port that devices call.
func (w WireGuard) ListenPort() uint16 { return cmp.Or(w.Port, defaultClientPort) }

// Devices returns how many clients have one.
func (w WireGuard) Devices() (n int) {
	for _, c := range w.Clients {
		if c.HasDevice() {
			n++
		}
	}
	return n
}

// ClientGateway returns the gateway's place in the subnet that has a client's address.
func ClientGateway(client netip.Addr) netip.Prefix {
	return netip.PrefixFrom(netip.PrefixFrom(client, clientBits).Masked().Addr().Next(), clientBits)
}

// declareClients comes before any rule, as one may name a client.
func (d *decoder) declareClients(list node) (entries []node) {
	w := &d.c.WireGuard
	for _, n := range d.items(list, maxClients) {
		n = d.fields(n, "name", "key", "address", "reach", "allow", "deny", "identity", "policy", "disable_alg")
		var c Client
		if name := d.need(n, "name", "laptop"); set(d, &c.Name, name, parseHostName) {
			d.claim(name, hostName, c.Name)
		}
		addr := n.get("address")
		if key := n.get("key"); set(d, &c.Key, key, parseClientKey) {
			d.claim(key, clientKey, c.Key.String())
			addr = d.need(n, "address", "10.203.232.2")
		}
		if set(d, &c.Address, addr, parseHostAddr) {
			d.placeClient(addr, c.Address)
		}
		w.Clients, entries = append(w.Clients, c), append(entries, n)
	}
	return entries
}

// placeClient takes the subnet from the first address.
func (d *decoder) placeClient(n node, a netip.Addr) {
	w := &d.c.WireGuard
	if !w.Gateway.IsValid() {
		w.Gateway, d.c.origin.clientSubnet = ClientGateway(a), n.line
	}
	switch subnet := w.Gateway.Masked(); {
	case !subnet.Contains(a):
		d.failf(n.line, "address %s is outside %s, which the client on %s is in; keep all clients in one /%d", a, subnet, d.lineFrom(d.c.origin.clientSubnet, n.line), clientBits)
	case subnet.Overlaps(d.c.ProxyPool):
		d.failf(n.line, "the clients' subnet %s overlaps proxy_pool %s; choose another address", subnet, d.c.ProxyPool)
	case a == w.Gateway.Addr() || edgeOf(subnet, a) != "":
		d.failf(n.line, "address %s is the gateway's own or at an end of %s; choose another", a, subnet)
	default:
		d.claim(n, hostAddress, a.String()+" in "+ClientRealm)
	}
}

func parseClientKey(s string) (ClientKey, error) {
	data, err := base64.StdEncoding.Strict().DecodeString(s)
	if err != nil || len(data) != len(ClientKey{}) || ClientKey(data) == (ClientKey{}) {
		return ClientKey{}, errors.New("is not a WireGuard public key, which is 44 characters of base64; copy it from the device's app")
	}
	return ClientKey(data), nil
}

// addClients comes last, so that no default or other key can mean their realm.
func (d *decoder) addClients(entries []node, settings node) {
	w, portKey := &d.c.WireGuard, d.fields(settings, "port").get("port")
	set(d, &w.Port, portKey, parseTCPPort)
	if len(entries) == 0 {
		return
	}
	port, line := w.ListenPort(), entries[0].line
	if portKey.kind != absent {
		line = portKey.line
	}
	if _, use := d.claimPorts(line, Forward{Proto: nat.UDP, Ports: policy.PortRange{First: port, Last: port}, PublicFirst: port}); use != "" {
		d.failf(line, "the clients' port %d is %s; set wireguard.port to another", port, use)
	}
	d.claim(entries[0], interfaceName, ClientInterface)
	d.c.Realms = append(d.c.Realms, Realm{Name: ClientRealm, Interface: ClientInterface, Isolated: true})
	for i, n := range entries {
		d.c.Hosts = append(d.c.Hosts, d.clientHost(w.Clients[i], n))
	}
	for i, n := range entries {
		d.reach(n.get("reach"), policy.Source{Kind: policy.Host, Name: w.Clients[i].Name + "." + d.c.Zone})
	}
}

func (d *decoder) clientHost(c Client, n node) Host {
	h := Host{Name: c.Name, Realm: ClientRealm, ClientKey: c.Key}
	if c.HasDevice() {
		h.Address = c.Address
	}
	for _, rule := range d.items(n.get("allow"), maxRules) {
		h.Allow = append(h.Allow, d.rule(rule, d.parseSource))
	}
	h.Deny = d.denials(n.get("deny"))
	h.DisableALG = each(d, n.get("disable_alg"), maxALGList, d.parseALGName)
	h.Identities, h.Policy = d.identities(n.get("identity")), d.terms(n.get("policy"))
	return h
}

// checkClients refuses a subnet that would take addresses from another interface.
func (m *machine) checkClients() {
	subnet := m.c.WireGuard.Gateway.Masked()
	for _, name := range m.names {
		for _, p := range m.ifaces[name].Addrs {
			if name != ClientInterface && p.Overlaps(subnet) {
				l := Lack{Text: "the clients' subnet " + subnet.String() + " overlaps that of " + name, Remedy: "Remove the clients, and add them again."}
				m.lackf(l, m.c.origin.clientSubnet, "the clients' subnet %s overlaps %s on %s; give the clients addresses that are not in use", subnet, p.Masked(), quote(name))
			}
		}
	}
}
