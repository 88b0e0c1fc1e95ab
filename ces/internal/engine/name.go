package engine

import (
	"net/netip"
	"strconv"
	"strings"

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
