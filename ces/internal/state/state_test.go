package state

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.etcd.io/bbolt"

	"customeredge/nat"
)

var (
	used   = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	phone  = nat.Target{Endpoint: nat.Endpoint{Kind: nat.Local, ID: 1}, Port: 5060}
	server = nat.Endpoint{Kind: nat.Public, Addr: netip.MustParseAddr("192.0.2.1")}
	sample = Snapshot{
		Hosts: []Host{{ID: 1, Name: "hosta"}, {ID: 0xab, Realm: "office", Addr: netip.MustParseAddr("10.1.0.7")}},
		Bindings: []Binding{
			{Proxy: netip.MustParseAddr("198.18.0.1"), Endpoint: nat.Endpoint{Kind: nat.Local, ID: 1}, Used: used},
			{Proxy: netip.MustParseAddr("198.18.0.2"), Endpoint: nat.Endpoint{Kind: nat.Peer, ID: 9, Zone: "cesb.test"}, Name: "hostb", Used: used},
			{Proxy: netip.MustParseAddr("198.18.0.3"), Endpoint: nat.Endpoint{Kind: nat.Foreign, Addr: netip.MustParseAddr("10.1.0.9")}, Used: used},
		},
		Leases: []Lease{{
			ID: 7, ALG: "sip", Until: used, Payer: 1, State: []byte("abc"),
			Pinholes: []Pinhole{{Target: phone, Proto: nat.UDP, Party: server, Public: netip.MustParseAddrPort("198.51.100.1:5060")}},
			Tokens:   []Substitute[string]{{"x1", nat.Target{Endpoint: nat.Endpoint{Kind: nat.Peer, ID: 9, Zone: "cesb.test"}, Port: 1}}},
		}},
		Sessions:  []Session{{netip.MustParseAddr("240.0.0.1"), []byte("{}")}},
		TagCursor: 16384,
	}
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) (*Store, Snapshot) {
	t.Helper()
	s, snap, err := Open(dir)
	check(t, err)
	t.Cleanup(func() { s.Close() })
	return s, snap
}

func writeSample(t *testing.T, dir string) {
	t.Helper()
	s, _ := open(t, dir)
	s.Put(Host{ID: 2, Name: "gone"})
	_, err := s.Flush()
	check(t, err)
	for _, h := range sample.Hosts {
		s.Put(h)
	}
	for _, b := range sample.Bindings {
		s.Put(b)
	}
	s.Put(sample.Leases[0])
	s.Put(sample.Sessions[0])
	s.Put(ForgetHost(2))
	s.Put(TagCursor(1))
	last := s.Put(TagCursor(sample.TagCursor))

	ctx, cancel := context.WithCancel(t.Context())
	s.Run(ctx, func(serial uint64, err error) {
		if cancel(); serial != last || err != nil {
			t.Errorf("stored up to %d of %d: %v", serial, last, err)
		}
	})
	check(t, s.Close())
}

func TestWhatIsStoredComesBack(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	writeSample(t, dir)
	if _, got := open(t, dir); !reflect.DeepEqual(got, sample) {
		t.Errorf("got %+v", got)
	}
}

// These records are format 1. They must open, unchanged, in every release.
func TestFormat1(t *testing.T) {
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "format"), []byte("1\n"), 0o600))
	db, err := bbolt.Open(filepath.Join(dir, "state.db"), 0o600, nil)
	check(t, err)
	for _, r := range [][3]string{
		{"hosts", "00000001", `{"id":1,"name":"hosta"}`},
		{"hosts", "000000ab", `{"id":171,"realm":"office","address":"10.1.0.7"}`},
		{"bindings", "198.18.0.1", `{"id":1,"used":"2026-01-02T03:04:05Z"}`},
		{"bindings", "198.18.0.2", `{"id":9,"zone":"cesb.test","name":"hostb","used":"2026-01-02T03:04:05Z"}`},
		{"bindings", "198.18.0.3", `{"foreign":"10.1.0.9","used":"2026-01-02T03:04:05Z"}`},
		{"leases", "7", `{"id":7,"alg":"sip","until":"2026-01-02T03:04:05Z","payer":1,"state":"YWJj",
			"pinholes":[{"target":{"endpoint":"local:00000001","port":5060},"proto":17,"party":"public:192.0.2.1","public":"198.51.100.1:5060"}],
			"tokens":[{"name":"x1","target":{"endpoint":"peer:00000009.cesb.test","port":1}}]}`},
		{"sessions", "240.0.0.1", `{}`},
		{"site", "tag_cursor", `16384`},
	} {
		check(t, db.Update(func(tx *bbolt.Tx) error {
			b, err := tx.CreateBucketIfNotExists([]byte(r[0]))
			check(t, err)
			return b.Put([]byte(r[1]), []byte(r[2]))
		}))
	}
	check(t, db.Close())
	if _, got := open(t, dir); !reflect.DeepEqual(got, sample) {
		t.Errorf("got %+v", got)
	}
}

func TestDamageIsReportedAndLeftAlone(t *testing.T) {
	for name, c := range map[string]struct {
		file   string
		damage func([]byte) []byte
		want   string
	}{
		"newer format": {"format", func([]byte) []byte { return []byte("2\n") }, "upgrade ces"},
		"no version":   {"format", func([]byte) []byte { return nil }, "damaged"},
		"empty":        {"state.db", func([]byte) []byte { return []byte{} }, "it is empty"},
		"other host":   {"state.db", func(b []byte) []byte { return bytes.ReplaceAll(b, []byte(`"id":9`), []byte(`"id":8`)) }, "checksum"},
		"lost bucket":  {"state.db", func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("bindings"), []byte("bindingz")) }, "checksum"},
		"not bbolt":    {"state.db", func(b []byte) []byte { return bytes.Repeat([]byte("x"), len(b)) }, "damaged"},
		"cut off":      {"state.db", func(b []byte) []byte { return b[:2*os.Getpagesize()] }, "damaged"},
		"wiped pages":  {"state.db", func(b []byte) []byte { clear(b[2*os.Getpagesize():]); return b }, "damaged"},
		"bad record":   {"state.db", func(b []byte) []byte { return bytes.ReplaceAll(b, []byte(`"id":9`), []byte(`"id":0`)) }, "198.18.0.2"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			writeSample(t, dir)
			path := filepath.Join(dir, c.file)
			data, err := os.ReadFile(path)
			check(t, err)
			data = c.damage(data)
			check(t, os.WriteFile(path, data, 0o600))

			if _, _, err := Open(dir); err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
			if after, _ := os.ReadFile(path); !bytes.Equal(after, data) {
				t.Error("the file was changed")
			}
		})
	}
}

func TestOneGatewayAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		open(t, dir)
		if _, _, err := Open(dir); !errors.Is(err, ErrLocked) {
			t.Errorf("got %v", err)
		}
		if _, err := Key(dir); err != nil {
			t.Errorf("the key cannot be read meanwhile: %v", err)
		}
	})
}

func TestAFailedWriteIsKept(t *testing.T) {
	dir := t.TempDir()
	s, _ := open(t, dir)
	s.db.MaxSize = 1
	for id := range nat.ID(2000) {
		s.Put(Host{ID: id + 1, Name: "old"})
	}
	if _, err := s.Flush(); err == nil {
		t.Fatal("the write did not fail")
	}
	s.db.MaxSize = 0
	s.Put(Host{ID: 1, Name: "new"})
	_, err := s.Flush()
	check(t, errors.Join(err, s.Close()))
	if _, got := open(t, dir); len(got.Hosts) != 2000 || got.Hosts[0].Name != "new" {
		t.Errorf("got %d hosts", len(got.Hosts))
	}
}

func TestKey(t *testing.T) {
	dir := t.TempDir()
	first, err := Key(dir)
	check(t, err)
	if again, err := Key(dir); err != nil || !first.Equal(again) {
		t.Errorf("the key changed: %v", err)
	}
	path := filepath.Join(dir, "key")
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the key's file: %v, %v", info, err)
	}
	check(t, os.WriteFile(path, []byte("junk"), 0o600))
	if _, err := Key(dir); err == nil {
		t.Error("a damaged key was replaced")
	}
}

func FuzzRecord(f *testing.F) {
	buckets := []string{hostsBucket, bindingsBucket, leasesBucket, sessionsBucket}
	f.Add(uint8(0), "00000001", []byte(`{"id":1,"name":"hosta"}`))
	f.Add(uint8(1), "198.18.0.2", []byte(`{"id":9,"zone":"cesb.test","used":"2026-01-02T03:04:05Z"}`))
	lease, err := Lease{ID: 7, State: []byte("x"), Pinholes: []Pinhole{{}}, Expected: []nat.Endpoint{{Kind: nat.Local, ID: 1}}}.value()
	if err != nil {
		f.Fatal(err)
	}
	f.Add(uint8(2), "7", lease)
	f.Add(uint8(3), "240.0.0.1", []byte("x"))
	f.Fuzz(func(t *testing.T, bucket uint8, key string, value []byte) {
		var s Snapshot
		err := s.add(slot{buckets[int(bucket)%len(buckets)], key}, value)
		if (err == nil) != (len(s.Hosts)+len(s.Bindings)+len(s.Leases)+len(s.Sessions) == 1) {
			t.Errorf("%v gave %+v", err, s)
		}
	})
}

func TestASetupComesBackAndABindingCanGo(t *testing.T) {
	dir, setup := t.TempDir(), Setup{Places: map[string]string{"hosta": "here"}, Off: []string{"sip"}}
	writeSample(t, dir)
	s, _ := open(t, dir)
	s.Put(setup)
	s.Put(ForgetBinding(sample.Bindings[0].Proxy))
	_, err := s.Flush()
	check(t, errors.Join(err, s.Close()))
	if _, got := open(t, dir); !reflect.DeepEqual(got.Setup, &setup) || !reflect.DeepEqual(got.Bindings, sample.Bindings[1:]) {
		t.Errorf("got %+v", got)
	}
}

func TestANameIsAStandInToAnOlderRelease(t *testing.T) {
	b := Binding{Proxy: netip.MustParseAddr("198.18.0.4"), Endpoint: nat.Endpoint{Kind: nat.Named, Zone: "pc.cesb.test"}, Name: "pc", Used: used}
	value, err := b.value()
	check(t, err)
	if want := `{"zone":"pc.cesb.test","name":"pc","foreign":"198.18.0.4","used":"2026-01-02T03:04:05Z"}`; string(value) != want {
		t.Errorf("stored as %s", value)
	}
	var got Snapshot
	if check(t, got.add(b.slot(), value)); !reflect.DeepEqual(got.Bindings, []Binding{b}) {
		t.Errorf("got %+v", got)
	}
}
