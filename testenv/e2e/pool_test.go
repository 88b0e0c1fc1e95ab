package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// A small pool, of which one host may have a quarter.
const poolSize, poolShare = 15, 4

// withSmallPool configures more hosts, named by pc, than the pool has room for.
func withSmallPool(topo *testbed.Topology) *testbed.Topology {
	config := topo.Node("gwa").Gateway
	config.ProxyPool = "198.18.0.0/28"
	for i := range 2 * poolSize {
		config.Hosts = append(config.Hosts, &testbed.HostConfig{Name: fmt.Sprint("pc", i), Realm: "office", Address: fmt.Sprint("10.1.0.", 30+i)})
	}
	return topo
}

func pc(i int) string { return fmt.Sprintf("pc%d.cesa.test", i) }

func TestOneHostCannotDrainThePool(t *testing.T) {
	t.Parallel()
	const names = 2 * poolSize
	bed := bedtest.Start(t, withSmallPool(topology("hosta", "hostc", "twin")))
	for i := range names {
		if i < poolShare {
			lookup(t, bed.Host("hosta"), pc(i))
		} else {
			expectFailure(t, ask(t, bed.Host("hosta"), pc(i), dns.TypeA), dns.ExtendedErrorCodeOther)
		}
	}
	if s := status(t, bed.Gateway("gwa")); s.Bindings != poolShare || s.Counters["lookup.binding_share"] != names-poolShare {
		t.Errorf("want %d bindings, and the rest counted: %+v", poolShare, s)
	}
	twin := bed.Host("twin") // with the same address as hosta
	connect(t, "tcp", twin, bed.Host("hostc"), lookup(t, twin, "hostc.cesa.test")).exchange(t, 1000)
}

func TestPoolIsReusedOldestFirst(t *testing.T) {
	if testing.Short() && os.Getenv("CI") != "true" {
		t.Skip("a binding is held for a minute")
	}
	const hold = time.Minute
	askers := []string{"hosta", "hostc", "twin", "guest1"}
	bed := bedtest.Start(t, withSmallPool(topology(append(askers, "guest2")...)))
	var proxies []netip.Addr
	for i := range poolSize {
		proxies = append(proxies, lookup(t, bed.Host(askers[i/poolShare]), pc(i)))
	}
	lookup(t, bed.Host("hosta"), pc(0)) // pc1 is now the oldest
	latecomer := bed.Host("guest2")
	expectFailure(t, ask(t, latecomer, pc(poolSize), dns.TypeA), dns.ExtendedErrorCodeOther)

	released := time.After(hold)
	t.Parallel() // only now, so that the minute passes while the others run
	<-released

	// Past its TTL, an address means the same until the pool needs it.
	if got := proxyOf(t, bed.Gateway("gwa"), pc(1)); got != proxies[1] {
		t.Errorf("%s was %s, and is now %s", pc(1), proxies[1], got)
	}
	for i := range 2 {
		if got := lookup(t, latecomer, pc(poolSize+i)); got != proxies[1+i] {
			t.Errorf("got %s, want %s, the oldest", got, proxies[1+i])
		}
	}
}
