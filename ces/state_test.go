package ces

import (
	"encoding/json"
	"log/slog"
	"strconv"
	"testing"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/state"
)

// A keeper is an ALG that only takes back a lease.
type keeper struct{ lease alg.Lease }

func (*keeper) Spec() alg.Spec {
	return alg.Spec{Name: "keeper", Protos: []alg.Proto{alg.UDP}, Ports: []uint16{7000}}
}

func (*keeper) Follow(alg.Flow) alg.Handler { return nil }

func (k *keeper) Restore(_ []byte, l alg.Lease) (func(), error) {
	k.lease = l
	return nil, nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// stoppingGateway returns a gateway whose goroutines have ended, with a lease whose state,
// "last", is waiting for a tick. watch hears of the records, as a standby's feed does.
func stoppingGateway(t *testing.T, dir string, watch func(state.Record)) *gateway {
	t.Helper()
	const site = `
zone: cesa.test
uplinks: [{interface: wan0}]
realms: [{name: office, interface: lan0}]
hosts: [{name: phone, address: 10.1.0.10}]
`
	k, now := new(keeper), time.Now()
	cfg, err := config.Parse("ces.yaml", []byte(site), []alg.Spec{k.Spec()})
	must(t, err)
	g := &gateway{log: slog.New(slog.DiscardHandler)}
	g.outbox.kernel = new(recorder)
	g.store, _, err = state.Open(dir)
	must(t, err)
	t.Cleanup(func() { g.store.Close() })
	must(t, g.store.Watch(watch))

	g.engine = engine.New(now, engine.Options{Config: cfg, ALGs: []alg.ALG{k}, Output: output{&g.outbox, g}, Rand: newRand()})
	lease := state.Lease{ID: 1, ALG: "keeper", Payer: g.engine.Site.Hosts.ByName("phone").ID, Until: now.Add(time.Hour)}
	g.engine.Resume(now, state.Snapshot{Leases: []state.Lease{lease}}, nil, nil)
	for i := range 1000 { // more than are written at once
		k.lease.Keep([]byte(strconv.Itoa(i)))
	}
	_, err = g.store.Flush()
	must(t, err)
	k.lease.Keep([]byte("last"))
	return g
}

func TestACleanStopStoresALeaseThatWaitsForATick(t *testing.T) {
	dir := t.TempDir()
	g := stoppingGateway(t, dir, func(state.Record) {})
	g.windUp()
	must(t, g.store.Close())

	store, stored, err := state.Open(dir)
	must(t, err)
	defer store.Close()
	if len(stored.Leases) != 1 {
		t.Fatalf("the disk has the leases %+v, want one", stored.Leases)
	}
	if got := string(stored.Leases[0].State); got != "last" {
		t.Errorf("the disk has the state %q, want the last", got)
	}
}

func TestThePartnerGetsALeaseThatWaitsForATick(t *testing.T) {
	var latest state.Record
	p := &pair{g: stoppingGateway(t, t.TempDir(), func(r state.Record) { latest = r })}
	told := func() string {
		var l state.Lease
		must(t, json.Unmarshal(latest.Value, &l))
		return string(l.State)
	}
	if told() == "last" {
		t.Fatal("the lease did not wait")
	}
	if p.replicateAll(); told() != "last" {
		t.Errorf("the partner has the state %q, want the last", told())
	}
}
