package bench

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestAnImpostorIsFoundOut(t *testing.T) {
	bedtest.Need(t, "curl", "nft", "tc", "sipp", "dnsmasq", "dnsperf", "unbound")
	nat, routing, helper, cache, cramped := forwarders()[1], forwarders()[2], sipHelpers()[1], caches(fewNames)[1], connectors()[0]
	helper.start, nat.start = nat.start, routing.start
	fill := cache.start
	cache.start = func(ctx context.Context, bed *testbed.Bed) (daemons, error) {
		d, err := fill(ctx, bed)
		if err != nil {
			return nil, err
		}
		return d, bed.Host(client).WriteFile(queryFile, []byte("h0.public.test A\nh0.public.test TXT\n"))
	}
	roomy := cramped.topology
	cramped.topology = func() *testbed.Topology {
		t := roomy()
		t.Node(middle).Gateway.Limits.FlowsPerHost = 1
		return t
	}
	for name, c := range map[string]struct {
		row
		want []string
	}{
		"NAT with no rule":        {row{contenders: []contender{nat}, measure: smallUDP}, []string{"nftables NAT: ", "sees 10.1.0.120", "nat:false"}},
		"NAT with no SIP helper":  {row{contenders: []contender{helper}, measure: calls}, []string{"calls failed, and 0 did not"}},
		"a cache that lacks some": {row{contenders: []contender{cache}, measure: queries}, []string{"not every query was answered"}},
		"a gateway that refuses":  {row{contenders: []contender{cramped}, measure: newConnections}, []string{"a connection brought nothing"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c.rounds, c.length = 1, time.Second
			_, err := c.run(t.Context(), bedtest.CES(t))
			for _, want := range c.want {
				if err == nil || !strings.Contains(err.Error(), want) {
					t.Errorf("got %v, want %q", err, want)
				}
			}
		})
	}
}

func TestAFailedRowStopsNoOtherButSparesThePage(t *testing.T) {
	bedtest.Need(t, "nft", "tc")
	page, text := filepath.Join(t.TempDir(), "page.md"), pageStart+"old\n"+pageEnd
	if err := os.WriteFile(page, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	err := Run(t.Context(), &out, Options{CES: bedtest.CES(t), WireGuard: "./missing", Rows: []string{"tunnel", "lookup"}, Rounds: 1, Page: page})
	after, _ := os.ReadFile(page)
	if !errors.Is(err, os.ErrNotExist) || !strings.Contains(out.String(), "first lookup") || string(after) != text {
		t.Errorf("got %v and the page %q, after\n%s", err, after, &out)
	}
}

func TestRowsRun(t *testing.T) {
	bedtest.Need(t, "curl", "iperf3", "nft", "tc", "sipp", "dnsmasq", "dnsperf", "unbound", "kamailio", "baresip")
	wireGuard, err := bedtest.Build("golang.zx2c4.com/wireguard")
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"connect", "dns-cached", "dns-proxy", "tunnel", "sip", "lookup", "call"} {
		t.Run(name, func(t *testing.T) {
			var out strings.Builder
			err := Run(t.Context(), &out, Options{CES: bedtest.CES(t), WireGuard: wireGuard, Rows: []string{name}, Rounds: 1, Length: time.Second})
			ours := strings.Split(out.String()+"\n", "\n")[1]
			if err != nil || strings.Count(out.String(), " target ") != 1 || strings.Contains(ours, " -") {
				t.Errorf("got %v, after\n%s", err, &out)
			}
		})
	}
}
