package site

// MeetDirectly reports whether two hosts are to know each other by their real addresses.
func (s *Site) MeetDirectly(a, b *Host) bool {
	l := s.realms[a.Realm]
	return a.Realm == b.Realm && l != nil && l.Realm.Direct && !l.Realm.Isolated
}
