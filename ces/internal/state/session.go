package state

import (
	"net/netip"
	"slices"
)

// A Session is an agreement with a peer, in the words of package cetp.
type Session struct {
	Tag  netip.Addr // ours
	Data []byte     // nil removes it
}

func (s Session) slot() slot             { return slot{sessionsBucket, s.Tag.String()} }
func (s Session) value() ([]byte, error) { return s.Data, nil }

func (s *Snapshot) addSession(at slot, value []byte) error {
	tag, err := netip.ParseAddr(at.key)
	if err == nil {
		s.Sessions = append(s.Sessions, Session{tag, slices.Clone(value)})
	}
	return err
}
