package engine_test

import (
	"reflect"
	"slices"
	"strings"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/site"
	"customeredge/nat"
)

// This file checks a site's tables for leaks and contradictions. Much of that is in
// what the parts keep to themselves, which it reads by reflection.

// peek returns a field, given as names with dots between.
func peek(of any, path string) reflect.Value {
	v := reflect.ValueOf(of)
	for name := range strings.SplitSeq(path, ".") {
		v = reflect.Indirect(v).FieldByName(name)
	}
	return v
}

// attachments counts those of one type on a site's flows.
func (s *simSite) attachments(typeName string) (n int) {
	for f := range s.Table.All() {
		for a := peek(f, "attached"); !a.IsNil(); a = a.Elem().FieldByName("next") {
			if strings.HasSuffix(a.Elem().FieldByName("Attachment").Elem().Type().String(), "."+typeName) {
				n++
			}
		}
	}
	return n
}

// expectIdle checks that nothing is left of past traffic but names.
func (s *simSite) expectIdle() {
	s.w.t.Helper()
	st, disk := s.Status(), s.disk()
	left := map[string]int{
		"flows": st.Flows, "mappings": st.Mappings, "pinholes": st.Pinholes, "leases": st.Leases, "sessions": st.Sessions,
		"holds": st.Holds, "ties": st.Ties, "port maps": st.PortMaps, "packets": len(s.open),
		"stored leases": len(disk.Leases), "stored sessions": len(disk.Sessions),
	}
	for _, path := range []string{
		"ALGs.grants", "ALGs.busy", "ALGs.waiting", "ALGs.tokens.byText", "ALGs.borrowed.byText", "ALGs.calls.byID",
		"Peers.used", "Web.greetings", "Web.byClient", "Table.reviews", "Table.doomed",
		"parking.byWait", "parking.byFlow", "parking.bySender", "parking.byLink",
	} {
		left[path] = peek(s.Engine, path).Len()
	}
	for what, n := range left {
		if n > 0 {
			s.w.t.Errorf("%s is not idle: it has %d of %s", s.Site.Config.Zone, n, what)
		}
	}
	for h := range s.Site.Hosts.All() {
		for _, a := range []*site.Account{&h.Outbound, &h.Inbound} {
			if !a.Idle() || !peek(a, "held").IsZero() || a.Streams.Free != site.StreamShare || h.Flows() != 0 || h.IsDeparting() {
				s.w.t.Errorf("%s still pays for something", h.Name)
			}
		}
	}
	for name, g := range peek(s.Site.Hosts, "groups").Seq2() {
		if g = g.Elem(); !g.FieldByName("held").IsZero() || g.FieldByName("streams").FieldByName("Free").Int() != 16*site.StreamShare {
			s.w.t.Errorf("the group %q still pays for something", name)
		}
	}
}

// expectIndexed checks that each index of the hosts has them all, and nothing else.
func (s *simSite) expectIndexed() {
	s.w.t.Helper()
	hosts, placed, identified := s.Site.Hosts, 0, 0
	for h := range hosts.All() {
		if h.Address.IsValid() {
			placed++
		}
		if hosts.ByName(h.Name) != h || hosts.ByID(h.ID) != h || h.Address.IsValid() && hosts.At(h.Realm, h.Address) != h {
			s.w.t.Errorf("%s cannot be found", h.Name)
		}
	}
	for _, h := range peek(hosts, "byID").Seq2() {
		if !h.IsNil() {
			identified++
		}
	}
	if byAddress := peek(hosts, "bySpot").Len(); identified != hosts.Len() || byAddress != placed {
		s.w.t.Errorf("%d hosts have %d IDs, and the %d that are here %d addresses", hosts.Len(), identified, placed, byAddress)
	}
}

// expectSound checks that a site's tables agree with each other and with its config.
func (s *simSite) expectSound() {
	cfg := s.Site.Config
	fail := func(format string, args ...any) { s.w.t.Errorf(cfg.Zone+": "+format, args...) }
	s.finishWork()
	s.expectIndexed()
	for _, c := range cfg.Hosts {
		if h := s.Site.Hosts.ByName(c.Name); h == nil || !h.Configured || h.Realm != c.Realm {
			fail("%s is not the config's", c.Name)
		}
	}
	for h := range s.Site.Hosts.All() {
		if !slices.ContainsFunc(cfg.Realms, func(r config.Realm) bool { return r.Name == h.Realm }) {
			fail("%s is in realm %s, which has gone", h.Name, h.Realm)
		}
	}
	cached := 0
	for f := range s.Table.All() {
		if f.Cached {
			cached++
			if entry := s.cache.(memoryCache)[f.Tuples()]; entry == nil || entry.Granted != f.Granted {
				fail("the cache has %+v for the flow %v", entry, f.Tuples())
			}
		}
		for i := range f.Ends {
			end := &f.Ends[i]
			if !s.leadsToItsParty(end) {
				fail("the flow end %v does not lead to its party", end.Tuple())
			}
			if h := s.Site.Hosts.ByID(end.Host); h.Disables(algs.Following(f)) {
				fail("an ALG follows %s", h.Name)
			}
		}
	}
	if cache, _ := s.cache.(memoryCache); len(cache) != cached {
		fail("the cache has %d flows, want %d", len(cache), cached)
	}
}

func (s *simSite) leadsToItsParty(end *nat.End) bool {
	l, h := s.Site.Link(end.Tuple().Link), s.Site.Hosts.ByID(end.Host)
	if l == nil || l.Kind != end.Target().Endpoint.Kind {
		return false
	}
	return end.Host == 0 || h != nil && h.Address == end.Tuple().Src.Addr() && s.Site.Realm(h.Realm) == l
}
