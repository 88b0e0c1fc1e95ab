package dnsproxy

import (
	"errors"
	"net/netip"
)

// A Client is a host on a LAN. Its address alone does not identify it, because realms may overlap.
type Client struct {
	Link int // interface index of the realm
	Addr netip.Addr
}

// A Service is one SRV record of a zone.
type Service struct {
	Name string // such as "sip"
	TCP  bool   // otherwise UDP
	Host string // one label
	Port uint16
}

// A Requester is a public sender of queries: usually a resolver, not the client that will connect.
type Requester struct {
	Addr     netip.Addr
	Verified bool         // Addr is not forged: the query came by TCP, or with a valid server cookie
	Subnet   netip.Prefix // the client's, if a trusted resolver gave one in IPv4
}

// An UpdateKey signs updates (RFC 2136 and 8945).
type UpdateKey struct {
	Name      string
	Algorithm string // hmac-sha1, hmac-sha224, hmac-sha256, hmac-sha384 or hmac-sha512
	Secret    []byte
	Realm     string   // only this realm's listeners take the key
	Hosts     []string // the only names that it may change; if empty, the Directory decides
}

// An Update is what one signed message asks for. No name is in Changes twice.
type Update struct {
	Realm   string
	Listed  []string // the key's Hosts
	Changes []Change
}

// A Change gives a host its address in a realm.
type Change struct {
	Name string     // one label
	Addr netip.Addr // zero deletes
}

// A Directory knows the hosts of our zone and of our peers' zones.
//
// Its methods are called concurrently and must not block. A non-nil channel means that there is no
// answer yet: the server asks again once it is closed, and gives up after three seconds in all.
//
// Lookup and Public succeed with the zero Addr for a name that exists but has no address, such as
// the parent of a longer name.
type Directory interface {
	// Lookup returns the proxy address of name, the labels before zone. The name is never empty.
	Lookup(c Client, name, zone string) (netip.Addr, <-chan struct{}, error)
	// Services returns the services that a zone offers to our LANs.
	Services(zone string) ([]Service, <-chan struct{}, error)
	// Reverse returns the whole name, zone included, that a proxy address stands for.
	Reverse(proxy netip.Addr) (name string, ok bool)
	// Public returns the public address of name, the labels before our zone.
	Public(name string) (netip.Addr, bool)
	// Reserve lends an address to a name that Public gave none, for one public A query. The zero
	// Addr means that the name has none to offer. The wait is at most a second and a half.
	Reserve(r Requester, name string) (netip.Addr, <-chan struct{}, error)
	// Address returns the address that a host has within its realm.
	Address(realm, name string) (netip.Addr, bool)
	// Update makes all the changes or none. It may be repeated, to learn that they are stored.
	Update(u Update) (<-chan struct{}, error)
}

// A Directory's errors wrap these to choose the response code; any other error is a SERVFAIL.
// The client gets the error's text in an extended DNS error (RFC 8914).
var (
	ErrNoSuchHost  = errors.New("no such host")              // NXDOMAIN
	ErrDenied      = errors.New("denied by policy")          // REFUSED, Prohibited
	ErrUnreachable = errors.New("peer unreachable")          // SERVFAIL, No Reachable Authority
	ErrExhausted   = errors.New("no proxy address to spare") // SERVFAIL, Other

	// ErrChallenge, from Reserve, has a requester that is not Verified prove its address.
	ErrChallenge = errors.New("requester is not verified")
)
