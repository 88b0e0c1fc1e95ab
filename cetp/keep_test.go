package cetp

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"customeredge/nat"
)

// As the first release wrote it.
const savedSession = `{"peer":"b.test","local":{"id":1,"name":"a"},"remote":{"id":2,"name":"b"},"known_as":{"id":1,"name":"a"},` +
	`"in":"240.0.0.1","out":"244.0.0.2","identities":["b","00000002","",""],"idle_ns":60000000000,"rate":64,` +
	`"opened":"2026-01-02T03:04:05Z","admits":[[6,80,81]],"agreed":"AQIDBAUGBwg="}`

func TestASavedSessionComesBackWhole(t *testing.T) {
	table := NewTable("a.test", nil, 0)
	if err := table.Restore(time.Unix(0, 0), []byte(savedSession)); err != nil {
		t.Fatal(err)
	}
	s, err := table.ByTag(netip.MustParseAddr("240.0.0.1"))
	if err != nil || table.Permit(s, nat.TCP, 81) != nil || table.Permit(s, nat.TCP, 82) == nil || !bytes.Equal(s.Save(), []byte(savedSession)) {
		t.Fatalf("got %s, %v", s.Save(), err)
	}
	if table.Restore(time.Unix(0, 0), []byte(savedSession)) == nil {
		t.Error("one pair of hosts got two sessions")
	}
}

func FuzzRestore(f *testing.F) {
	f.Add([]byte(savedSession))
	f.Fuzz(func(t *testing.T, data []byte) {
		table := NewTable("a.test", nil, 0)
		if err := table.Restore(time.Unix(0, 0), data); (err == nil) != (table.Len() == 1) {
			t.Errorf("%v, with %d sessions", err, table.Len())
		}
	})
}
