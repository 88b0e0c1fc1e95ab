// Package nat holds the state of a gateway: bindings, flows, public ports
// and pinholes.
//
// It decides nothing and does no I/O. Callers pass the time in and do their
// own locking. Every table has a limit, and a share of it for each owner.
package nat

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// Proto is an IP protocol number.
type Proto uint8

// The protocols that a gateway translates.
const (
	ICMP Proto = 1
	TCP  Proto = 6
	UDP  Proto = 17
)

func (p Proto) String() string {
	switch p {
	case ICMP:
		return "icmp"
	case TCP:
		return "tcp"
	case UDP:
		return "udp"
	}
	return strconv.Itoa(int(p))
}

// An ID names a host within its site. Zero is no host.
type ID uint32

func (id ID) String() string { return string(id.appendTo(nil)) }

func (id ID) appendTo(b []byte) []byte {
	return hex.AppendEncode(b, binary.BigEndian.AppendUint32(make([]byte, 0, 4), uint32(id)))
}

// Kind says where an endpoint lives.
type Kind uint8

// The kinds of endpoint.
const (
	Local   Kind = iota + 1 // a host of this site
	Peer                    // a host of another site
	Public                  // an address on the Internet
	Foreign                 // an outsider's address that collides with ours; it routes nowhere
	Named                   // whichever host of another site has a name; no flow's end is one
)

// An Endpoint is who an address means, whichever realm it was written in.
// Endpoints are comparable.
type Endpoint struct {
	Kind Kind
	ID   ID         // Local and Peer
	Zone string     // Peer; for Named, the whole name
	Addr netip.Addr // Public and Foreign
}

// IsPublic reports whether the endpoint is on the Internet, outside any site.
func (e Endpoint) IsPublic() bool { return e.Kind == Public }

// IsHost reports whether the endpoint is a host of this site or of a peer.
func (e Endpoint) IsHost() bool { return e.Kind == Local || e.Kind == Peer }

// MarshalText gives a form that can be stored: the kind, a colon, and the ID, the ID and zone, or the
// address. It is empty for the zero Endpoint and for a Named one.
func (e Endpoint) MarshalText() ([]byte, error) {
	b := make([]byte, 0, 24)
	switch e.Kind {
	case Local:
		return e.ID.appendTo(append(b, "local:"...)), nil
	case Peer:
		return []byte("peer:" + e.ID.String() + "." + e.Zone), nil
	case Public:
		return e.Addr.AppendTo(append(b, "public:"...)), nil
	case Foreign:
		return []byte("foreign:" + e.Addr.String()), nil
	}
	return nil, nil
}

// UnmarshalText is the inverse of MarshalText.
func (e *Endpoint) UnmarshalText(text []byte) error {
	kind, rest, _ := strings.Cut(string(text), ":")
	digits, zone, _ := strings.Cut(rest, ".")
	id, _ := strconv.ParseUint(digits, 16, 32)
	addr, _ := netip.ParseAddr(rest)
	switch {
	case len(text) == 0:
		*e = Endpoint{}
	case kind == "local" && id != 0 && zone == "":
		*e = Endpoint{Kind: Local, ID: ID(id)}
	case kind == "peer" && id != 0 && zone != "":
		*e = Endpoint{Kind: Peer, ID: ID(id), Zone: zone}
	case kind == "public" && addr.Is4():
		*e = Endpoint{Kind: Public, Addr: addr}
	case kind == "foreign" && addr.Is4():
		*e = Endpoint{Kind: Foreign, Addr: addr}
	default:
		return fmt.Errorf("%q is not an endpoint", text)
	}
	return nil
}

// A Target is one port of an endpoint. Port zero is the endpoint as a whole.
type Target struct {
	Endpoint Endpoint `json:"endpoint"`
	Port     uint16   `json:"port"`
}
