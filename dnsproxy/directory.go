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
}

// A Directory's errors wrap these to choose the response code; any other error is a SERVFAIL.
// The client gets the error's text in an extended DNS error (RFC 8914).
var (
	ErrNoSuchHost  = errors.New("no such host")              // NXDOMAIN
	ErrDenied      = errors.New("denied by policy")          // REFUSED, Prohibited
	ErrUnreachable = errors.New("peer unreachable")          // SERVFAIL, No Reachable Authority
	ErrExhausted   = errors.New("no proxy address to spare") // SERVFAIL, Other
)
