package upkeep

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// meanings is what a host may have cached: the name behind each proxy address.
type meanings map[netip.Addr]string

// learn looks up hosts of site A, and fails if an address has meant another.
func (m meanings) learn(t *testing.T, h *testbed.Host, labels ...string) {
	t.Helper()
	for _, label := range labels {
		proxy := lookup(t, h, label+".cesa.test")
		if was, ok := m[proxy]; ok && was != label {
			t.Errorf("%s meant %s, and now means %s", proxy, was, label)
		}
		m[proxy] = label
	}
}

func TestLostStateIsNotReused(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology())
	gw, hosta, cached := bed.Gateway("gwa"), bed.Host("hosta"), meanings{}
	db := filepath.Join(gw.Config.StateDir, "state.db")
	cached.learn(t, hosta, "twin", "guest1")
	for _, labels := range [][]string{{"guest1", "twin"}, {"guest2", "hostc", "twin"}} {
		gw.Kill()
		check(t, os.Remove(db))
		check(t, gw.Start(t.Context()))
		cached.learn(t, hosta, labels...)
	}
	bedtest.Must(gw.Daemon.WaitOutput(t.Context(), "WARN.*state.db is missing"))(t)

	// The running gateway has its key in memory, so only the doctor can tell.
	keyFile := filepath.Join(gw.Config.StateDir, "key")
	key := bedtest.Must(os.ReadFile(keyFile))(t)
	check(t, os.WriteFile(keyFile, key[:len(key)/2], 0o600))
	out, _ := gw.CES(t.Context(), "doctor") // it fails, as there is a fault
	bedtest.Contains(t, out, "could not start again", keyFile+" is not an Ed25519 key")
	check(t, os.Remove(keyFile))
	out, _ = gw.CES(t.Context(), "doctor") // it may find a fault elsewhere
	bedtest.Contains(t, out, "the next start makes a new one")
	check(t, os.WriteFile(keyFile, key, 0o600))

	gw.Kill()
	check(t, os.Truncate(db, 0))
	bedtest.Contains(t, fmt.Sprint(gw.Start(t.Context())), db+" is damaged (it is empty)", "ces restore")
	out, _ = gw.CES(t.Context(), "doctor") // it fails, as there is a fault
	bedtest.Contains(t, out, db+" is damaged")
}

// The release left nothing but state.db to show which addresses it had handed out.
func TestTheReleasesLostStateIsNotReused(t *testing.T) {
	t.Parallel()
	bed := bedtest.Wire(t, topology())
	dir := bed.Gateway("gwa").Config.StateDir
	check(t, os.CopyFS(dir, os.DirFS(filepath.Join(released, "state"))))
	check(t, os.Remove(filepath.Join(dir, "state.db")))
	check(t, bed.Start(t.Context()))
	cached := meanings{}
	for _, b := range releasedBindings(t) {
		cached[b.Proxy] = b.Name
	}
	cached.learn(t, bed.Host("hosta"), "guest1", "guest2")
}
