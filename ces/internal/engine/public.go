package engine

import "net/netip"

// Public returns the address that the Internet gets for a name in our zone.
func (e *Engine) Public(name string) (netip.Addr, bool) {
	if a, ok := parseIPLabel(name); ok {
		return a, e.isOurs(a)
	}
	if h := e.hosts.byName[name]; h != nil && h.PublicAddress.IsValid() {
		return h.PublicAddress, true
	}
	return netip.Addr{}, false
}
