package state

import (
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"go.etcd.io/bbolt"

	"customeredge/nat"
)

// Damage is either refused, or in bytes that do not matter to a read or a later write.
func TestRandomDamageNeverChangesARecord(t *testing.T) {
	dir := t.TempDir()
	s, _ := open(t, dir)
	for id := range nat.ID(300) { // enough for a branch page
		s.Put(Host{ID: id + 1, Name: "host"})
	}
	s.Put(sample.Bindings[0])
	for range 2 { // bbolt takes a damaged meta page for a torn write, and goes back one
		s.Put(TagCursor(1))
		_, err := s.Flush()
		check(t, err)
	}
	var used int
	check(t, s.db.View(func(tx *bbolt.Tx) error { used = int(tx.Size()); return nil }))
	check(t, s.Close())
	s, want := open(t, dir)
	check(t, s.Close())

	path, page := filepath.Join(dir, dbFile), os.Getpagesize()
	good, r, refused := read(t, path), rand.New(rand.NewPCG(1, 1)), 0
	const tries = 600
	for try := range tries {
		data := append([]byte{}, good...)
		switch at := r.IntN(used); try % 6 {
		case 0:
			data = data[:at]
		case 1:
			clear(data[at/512*512:][:512])
		case 2:
			data[at] ^= 1 << r.IntN(8)
		default: // a page's header, or where its records are
			data[at/page*page+r.IntN(64)] = byte(r.Uint32())
		}
		check(t, os.WriteFile(path, data, 0o600))
		s, got, err := Open(dir)
		if _, ok := errors.AsType[damage](err); ok {
			refused++
			continue
		}
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("try %d: got %d hosts and %v", try, len(got.Hosts), err)
		}
		s.db.NoSync = true
		s.Put(Host{ID: 1, Name: "host"})
		_, err = s.Flush()
		check(t, errors.Join(err, s.Close()))
		if s, got, err = Open(dir); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("try %d, after a write: got %d hosts and %v", try, len(got.Hosts), err)
		}
		check(t, s.Close())
	}
	if refused < tries/4 {
		t.Errorf("only %d of %d were refused", refused, tries)
	}
}

func TestWhatAnOlderReleaseWritesIsNoDamage(t *testing.T) {
	dir := t.TempDir()
	writeSample(t, dir)
	db, err := bbolt.Open(filepath.Join(dir, dbFile), 0, nil)
	check(t, err)
	check(t, db.Update(func(tx *bbolt.Tx) error { return tx.Bucket([]byte(siteBucket)).Put([]byte("tag_cursor"), []byte("7")) }))
	check(t, db.Close())
	if _, got := open(t, dir); got.TagCursor != 7 {
		t.Errorf("got %+v", got)
	}
}

func TestDamageUnderARunningStoreFailsEachWrite(t *testing.T) {
	for name, damage := range map[string]func(string) error{
		"removed": os.Remove,
		"emptied": func(path string) error { return os.Truncate(path, 0) },
	} {
		dir := t.TempDir()
		s, _ := open(t, dir)
		check(t, damage(filepath.Join(dir, dbFile)))
		s.Put(sample.Bindings[0])
		for range 2 {
			if _, err := s.Flush(); err == nil {
				t.Errorf("a file that was %s took a write", name)
			}
		}
	}
}

func TestOnlyAGatewaysStateIsMissed(t *testing.T) {
	dir := t.TempDir()
	_, err := Key(dir)
	check(t, err)
	s, first := open(t, dir)
	_, err = s.Secret()
	check(t, errors.Join(err, s.Close(), os.Remove(filepath.Join(dir, dbFile))))
	s, second := open(t, dir)
	if first.Lost || !second.Lost {
		t.Errorf("lost at the first start: %v; at the second: %v", first.Lost, second.Lost)
	}
	check(t, errors.Join(s.Close(), os.Remove(filepath.Join(dir, keyFile))))
	if _, third := open(t, dir); first.KeyLost || second.KeyLost || !third.KeyLost {
		t.Errorf("the key is lost: %v, %v and %v", first.KeyLost, second.KeyLost, third.KeyLost)
	}
}

// A backup knows the first bindings. The gateway then made more, up to a quarter of what was left.
func TestThePoolResumesClearOfWhatWasForgotten(t *testing.T) {
	pool, r := netip.MustParsePrefix("198.18.0.0/22"), rand.New(rand.NewPCG(1, 1))
	for range 100 {
		owner, ids := &nat.Owner{Limit: nat.Share{Bindings: 1024}}, nat.ID(0)
		run := func(s Snapshot, n int) (made []Binding) {
			s.ResumePool(pool, r)
			table := nat.NewBindings(pool, 0)
			table.StartAfter(s.PoolCursor)
			for range n {
				ids++
				b, err := table.Bind(used, nat.Endpoint{Kind: nat.Local, ID: ids}, owner)
				check(t, err)
				made = append(made, Binding{Proxy: b.Proxy})
			}
			return made
		}
		known := 1 + r.IntN(200)
		first := run(Snapshot{}, known+r.IntN(200))
		for name, s := range map[string]Snapshot{
			"a backup":     {Bindings: first[:known]},
			"a cursor":     {PoolCursor: first[len(first)-1].Proxy},
			"a late write": {PoolCursor: first[max(0, len(first)-10)].Proxy},
		} {
			taken := make(map[netip.Addr]bool)
			for _, b := range first {
				taken[b.Proxy] = true
			}
			for _, b := range run(s, 190) {
				if taken[b.Proxy] {
					t.Fatalf("with %s, %s was handed out twice", name, b.Proxy)
				}
			}
			*owner = nat.Owner{Limit: owner.Limit}
		}
	}
}

// The walk must take whatever bbolt makes of a busy table.
func TestChurnIsNoDamage(t *testing.T) {
	dir, r := t.TempDir(), rand.New(rand.NewPCG(1, 1))
	want := make(map[uint64]int) // the size of each lease's state
	reopen := func() *Store {
		s, snap := open(t, dir)
		got := make(map[uint64]int)
		for _, l := range snap.Leases {
			got[l.ID] = len(l.State)
		}
		if !maps.Equal(got, want) {
			t.Fatalf("%d leases came back, which are not the %d that were stored", len(got), len(want))
		}
		return s
	}
	for round := range 30 {
		s := reopen()
		s.db.NoSync = true
		for range 10 {
			from, n := r.Uint64N(5000), r.Uint64N(140)
			for id := from; id < from+n; id++ {
				if round%3 == 2 || r.IntN(4) == 0 {
					s.Put(ForgetLease(id))
					delete(want, id)
				} else {
					want[id] = 1 << r.IntN(14)
					s.Put(Lease{ID: id, State: make([]byte, want[id])})
				}
			}
			_, err := s.Flush()
			check(t, err)
		}
		check(t, s.Close())
	}
	reopen()
}

func FuzzPages(f *testing.F) {
	good, err := os.ReadFile(filepath.Join(released, "state", dbFile))
	if err != nil {
		f.Fatal(err)
	}
	f.Add(uint16(0), []byte{})
	f.Add(uint16(3*4096+8), []byte{branchPage})
	f.Fuzz(func(t *testing.T, at uint16, junk []byte) {
		dir, data := t.TempDir(), append([]byte{}, good...)
		copy(data[int(at)%len(data):], junk)
		check(t, os.WriteFile(filepath.Join(dir, dbFile), data, 0o600))
		_, err := readDB(dir, new(Snapshot).add)
		if _, ok := errors.AsType[damage](err); err != nil && !ok {
			t.Error(err)
		}
	})
}
