package engine

import (
	"cmp"
	"net/netip"
	"strconv"
	"strings"

	"customeredge/ces/internal/policy"
	"customeredge/nat"
)

// The gateway makes labels of three forms, which the config does not allow:
//
//	host-1a2b3c4d    the ordinary name of a host that is not in the config
//	id-1a2b3c4d      any host, as an ALG writes it
//	ip-198-51-100-1  a public address of the site, as an ALG writes it

func learnedName(id nat.ID) string { return "host-" + id.String() }

func idName(id nat.ID, zone string) string { return "id-" + id.String() + "." + zone }

func ipName(a netip.Addr, zone string) string {
	return "ip-" + strings.ReplaceAll(a.String(), ".", "-") + "." + zone
}

func parseIDLabel(label string) (nat.ID, bool) {
	hex, ok := strings.CutPrefix(label, "id-")
	if !ok || len(hex) != 8 {
		return 0, false
	}
	id, err := strconv.ParseUint(hex, 16, 32)
	return nat.ID(id), err == nil && id != 0
}

func parseIPLabel(label string) (netip.Addr, bool) {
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

// zoneOf returns the zone of a host of this site or of a peer.
func (e *Engine) zoneOf(ep nat.Endpoint) string {
	if ep.Kind == nat.Local {
		return e.cfg.Zone
	}
	return ep.Zone
}

// nameOf returns what an operator calls an endpoint.
func (e *Engine) nameOf(ep nat.Endpoint) string {
	if ep.Addr.IsValid() {
		return ep.Addr.String()
	}
	if h := e.hostOf(ep); h != nil {
		return h.Name + "." + e.cfg.Zone
	}
	if b := e.bindings.ByEndpoint(ep); b != nil && b.Name != "" {
		return b.Name + "." + ep.Zone
	}
	return idName(ep.ID, e.zoneOf(ep))
}
