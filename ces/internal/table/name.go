package table

import (
	"net/netip"
	"strings"
	"time"

	"customeredge/ces/internal/site"
	"customeredge/cetp"
	"customeredge/nat"
)

// A peer gives a host's ID only to a caller that it admits. Until one has called, the
// host's address is bound to its name alone, and [Table.Bind] then gives it the ID.

// names finds the binding that last had each name at a peer. It has at most one entry
// for each proxy address.
type names struct {
	byName  map[string]*nat.Binding // by the whole name
	byProxy map[netip.Addr]string
}

// note follows a binding that is new or renamed.
func (n *names) note(b *nat.Binding) {
	if old, ok := n.byProxy[b.Proxy]; ok {
		delete(n.byName, old)
		delete(n.byProxy, b.Proxy)
	}
	if b.Name == "" {
		return
	}
	if n.byName == nil {
		n.byName, n.byProxy = make(map[string]*nat.Binding), make(map[netip.Addr]string)
	}
	name := b.Name + "." + ZoneOf(b)
	if other := n.byName[name]; other != nil {
		delete(n.byProxy, other.Proxy)
	}
	n.byName[name], n.byProxy[b.Proxy] = b, name
}

func isPlace(name string) bool {
	_, ok := cetp.ParsePlace(name)
	return ok
}

// renames reports whether a binding is to take a new name. An address name, such as 10-1-0-99.office,
// says more than a made-up host-1a2b3c4d, and so does not give way to one.
func renames(name, old string) bool {
	return name != "" && name != old && (!isPlace(old) || !site.IsLearnedName(name))
}

// ZoneOf returns the peer that a binding leads to, or "".
func ZoneOf(b *nat.Binding) string {
	if b.Endpoint.Kind == nat.Named {
		_, zone, _ := strings.Cut(b.Endpoint.Zone, ".")
		if isPlace(b.Name) {
			_, zone, _ = strings.Cut(zone, ".")
		}
		return zone
	}
	return b.Endpoint.Zone
}

// Named returns who last had a name at a peer, or else the name itself.
func (t *Table) Named(label, zone string) nat.Endpoint {
	if b := t.names.byName[label+"."+zone]; b != nil {
		return b.Endpoint
	}
	return nameAlone(label, zone)
}

func nameAlone(label, zone string) nat.Endpoint {
	return nat.Endpoint{Kind: nat.Named, Zone: label + "." + zone}
}

// identify gives a peer's host that has no address the one that stood for its name.
func (t *Table) identify(ep nat.Endpoint, label string) {
	if b := t.Bindings.ByEndpoint(nameAlone(label, ep.Zone)); b != nil && b.Rebind(ep) {
		b.Saved = time.Time{}
	}
}

// Keep pins a further binding for as long as a flow lasts.
func Keep(f *Flow, b *nat.Binding) {
	b.Pin()
	f.Attach(kept{binding: b})
}

type kept struct {
	Inert
	binding *nat.Binding
}

func (k kept) Ended(time.Time, *Flow) { k.binding.Unpin() }
