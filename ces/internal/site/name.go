package site

import (
	"cmp"
	"net/netip"
	"strconv"
	"strings"

	"customeredge/ces/internal/policy"
	"customeredge/cetp"
	"customeredge/nat"
)

// The gateway makes labels of three forms, which the config does not allow:
//
//	host-1a2b3c4d    the ordinary name of a host that is not in the config
//	id-1a2b3c4d      any host, as an ALG writes it
//	ip-198-51-100-1  a public address of the site, as an ALG writes it

func learnedName(id nat.ID) string { return "host-" + id.String() }

// IDName returns the reserved name of a host.
func IDName(id nat.ID, zone string) string { return "id-" + id.String() + "." + zone }

// IPName returns the reserved name of a public address.
func IPName(a netip.Addr, zone string) string {
	return "ip-" + strings.ReplaceAll(a.String(), ".", "-") + "." + zone
}

// ParseIDLabel reads the first label of an IDName.
func ParseIDLabel(label string) (nat.ID, bool) {
	hex, ok := strings.CutPrefix(label, "id-")
	if !ok || len(hex) != 8 {
		return 0, false
	}
	id, err := strconv.ParseUint(hex, 16, 32)
	return nat.ID(id), err == nil && id != 0
}

// ParseIPLabel reads the first label of an IPName.
func ParseIPLabel(label string) (netip.Addr, bool) {
	dashed, ok := strings.CutPrefix(label, "ip-")
	if !ok || strings.Contains(dashed, ".") {
		return netip.Addr{}, false
	}
	a, err := netip.ParseAddr(strings.ReplaceAll(dashed, "-", "."))
	return a, err == nil && a.Is4()
}

// wellKnown are the services that every host has a name for, such as ssh.hosta.
var wellKnown = map[string]string{
	"ftp": "tcp-21", "ssh": "tcp-22", "smtp": "tcp-25", "http": "tcp-80", "imap": "tcp-143", "https": "tcp-443",
	"submission": "tcp-587", "imaps": "tcp-993", "rdp": "tcp-3389", "sip": "udp-5060", "vnc": "tcp-5900",
}

// parseServiceLabel reads a well-known name, or one such as tcp-8080.
func parseServiceLabel(label string) (policy.Service, bool) {
	name, number, _ := strings.Cut(cmp.Or(wellKnown[label], label), "-")
	port, err := strconv.ParseUint(number, 10, 16)
	for _, proto := range []nat.Proto{nat.TCP, nat.UDP} {
		if name == proto.String() && err == nil && port != 0 {
			return policy.Service{Proto: proto, Ports: policy.PortRange{First: uint16(port), Last: uint16(port)}}, true
		}
	}
	return policy.Service{}, false
}

// Hyphenated replaces the underscores in a host's name with hyphens. It leaves an address name alone,
// since a realm's name may have underscores.
func Hyphenated(name string) string {
	if _, isPlace := cetp.ParsePlace(name); isPlace {
		return name
	}
	return strings.ReplaceAll(name, "_", "-")
}

// CanNameHost reports whether a peer could have a host by a name, which is then one label or a place.
// It is on the path of every lookup, and so uses no regular expression.
func CanNameHost(name string) bool {
	isForeign := func(c rune) bool { return c != '-' && (c < 'a' || c > 'z') && (c < '0' || c > '9') }
	if _, isPlace := cetp.ParsePlace(name); isPlace {
		return true
	}
	switch name {
	case "", "ns", "local", "peers", "public":
		return false
	}
	return name[0] != '-' && name[len(name)-1] != '-' && !strings.ContainsFunc(name, isForeign)
}

// HostLabelled returns the peer's host that a label means.
func HostLabelled(label string) cetp.Host {
	if id, ok := ParseIDLabel(label); ok {
		return cetp.Host{ID: id}
	}
	return cetp.Host{Name: label}
}

// ReservedName returns the IDName of a host of this site or of a peer.
func (s *Site) ReservedName(ep nat.Endpoint) string {
	if ep.Kind == nat.Local {
		return IDName(ep.ID, s.Config.Zone)
	}
	return IDName(ep.ID, ep.Zone)
}

// Named returns the host with a name of any form, or nil if none is here.
func (hs *Hosts) Named(name string) *Host {
	if id, reserved := ParseIDLabel(name); reserved {
		return ifHere(hs.ByIDOrAlias(id))
	}
	h, _ := hs.PubliclyNamed(name)
	if at, isPlace := cetp.ParsePlace(name); isPlace && h == nil {
		h = hs.Occupant(at)
		if h != nil && h.ID == 0 {
			return nil
		}
	}
	return h
}

// PubliclyNamed is Named without the reserved names and the places, which are for peers.
// For a name such as "ssh.hosta" it also returns the service.
func (hs *Hosts) PubliclyNamed(name string) (*Host, policy.Service) {
	label, owner, isService := strings.Cut(name, ".")
	if !isService {
		return ifHere(hs.byName[name]), policy.Service{}
	}
	h := ifHere(hs.byName[owner])
	if h == nil {
		return nil, policy.Service{}
	}
	service, ok := h.Services[label]
	if !ok {
		service, ok = parseServiceLabel(label)
	}
	if !ok {
		return nil, policy.Service{}
	}
	return h, service
}

func ifHere(h *Host) *Host {
	if h == nil || !h.IsHere() {
		return nil
	}
	return h
}
