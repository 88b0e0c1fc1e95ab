package remote

import (
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/dropin"
)

// KeyFrom returns the gateway's WireGuard key. It comes from the site's secret, so it is in every
// backup, and outlasts a change of the site's key.
func KeyFrom(secret [32]byte) (*ecdh.PrivateKey, error) {
	seed, err := hkdf.Key(sha256.New, secret[:], nil, "ces wireguard clients", 32)
	if err != nil {
		return nil, err
	}
	return ecdh.X25519().NewPrivateKey(seed)
}

// FileOf returns the name of a client's drop-in.
func FileOf(name string) string { return "client-" + name + ".yaml" }

// An Enrolment is a new client.
type Enrolment struct {
	Name       string
	Key        *ecdh.PrivateKey
	Address    netip.Addr
	Reach      []string
	AllTraffic bool // it reaches the Internet by way of the site
}

// DropIn returns the gateway's side, which has no secret.
func (e Enrolment) DropIn() []byte {
	const form = `# From "ces client add". You may edit this, and then run "ces reload". "ces client remove" removes the whole file.
clients:
  - name: %q
    key: %q
    address: %s
%s`
	text := fmt.Appendf(nil, form, e.Name, encode(e.Key.PublicKey().Bytes()), e.Address, dropin.Reach(e.Reach))
	if !e.AllTraffic {
		// The device's own routes are its owner's to change.
		text = append(text, "    deny:\n      - to: 0.0.0.0/0 # the Internet, and the router's other networks\n"...)
	}
	return text
}

// NameOnly returns the drop-in for a removed client. It keeps the name, so that rules which use it
// stay valid and no other machine can take it.
func NameOnly(name string) []byte {
	return fmt.Appendf(nil, "# This client has been removed. Rules may still name it, so its name is kept.\nclients:\n  - name: %q\n", name)
}

// Profile returns the device's side, for the WireGuard apps and wg-quick.
func (e Enrolment) Profile(cfg *config.Config, gateway *ecdh.PublicKey, endpoint string) string {
	const form = `[Interface]
PrivateKey = %s
Address = %s/32
DNS = %s
MTU = %d

[Peer]
PublicKey = %s
Endpoint = %s
AllowedIPs = %s
PersistentKeepalive = 25
`
	dns := config.ClientGateway(e.Address).Addr()
	routes := []string{dns.String() + "/32", cfg.ProxyPool.String()}
	if e.AllTraffic {
		routes = []string{"0.0.0.0/0", "::/0"} // IPv6 goes nowhere, and so not round the tunnel
	}
	return fmt.Sprintf(form, encode(e.Key.Bytes()), e.Address, dns, mtu, encode(gateway.Bytes()), endpoint, strings.Join(routes, ", "))
}

func encode(key []byte) string { return base64.StdEncoding.EncodeToString(key) }

// subnets are for the first client. They are ones that few networks choose.
var subnets = []netip.Prefix{
	netip.MustParsePrefix("10.203.232.0/22"),
	netip.MustParsePrefix("172.29.232.0/22"),
	netip.MustParsePrefix("192.168.232.0/22"),
	netip.MustParsePrefix("198.19.232.0/22"),
}

// FreeAddress returns one in the clients' subnet or, for the first, in a subnet that is not in use.
func FreeAddress(w config.WireGuard, inUse []netip.Prefix) (netip.Addr, error) {
	gateway := w.Gateway
	if !gateway.IsValid() {
		i := slices.IndexFunc(subnets, func(p netip.Prefix) bool { return !slices.ContainsFunc(inUse, p.Overlaps) })
		if i < 0 {
			return netip.Addr{}, errors.New("this machine has routes to all the usual subnets for clients; choose an address with --address")
		}
		gateway = config.ClientGateway(subnets[i].Addr())
	}
	a := gateway.Addr().Next()
	for slices.ContainsFunc(w.Clients, func(c config.Client) bool { return c.Address == a }) {
		a = a.Next() // the subnet has room for more clients than a config does
	}
	return a, nil
}
