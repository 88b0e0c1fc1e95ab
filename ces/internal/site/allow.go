package site

import "customeredge/ces/internal/policy"

// RealmAllow returns the rules that hold for every host of a realm. They never name
// the public. They outlast the realm's interface, as peers are not told of its return.
func (s *Site) RealmAllow(realm string) policy.Rules {
	if r := s.realmConfig(realm); r != nil {
		return r.Allow
	}
	return nil
}
