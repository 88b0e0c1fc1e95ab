package bench

import (
	"strings"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
)

func TestRatiosAreFormedWithinARound(t *testing.T) {
	r := row{contenders: []contender{{name: "a"}, {name: "b"}, {name: "c"}}, target: 1.05}
	var out strings.Builder
	r.report(&out, [][]float64{{10, 40, 20, 30}, {10, 20, 40, 30}, {5, 20, 10, 15}})
	const want = `  a                        25.000 (10.000 to 40.000)
  b                        25.000 (10.000 to 40.000)
  c                        12.500 (5.000 to 20.000)
  a / b                     1.000 (0.500 to 2.000)  target 1.05: MISSED
  a / c                     2.000 (2.000 to 2.000)
`
	if out.String() != want {
		t.Errorf("got\n%s\nwant\n%s", &out, want)
	}
}

func TestAnImpostorIsFoundOut(t *testing.T) {
	bedtest.Need(t, "curl", "nft", "tc")
	nat, routing := forwarders()[1], forwarders()[2]
	nat.start = routing.start
	r := row{contenders: []contender{routing, nat}, measure: smallUDP}
	_, err := r.run(t.Context(), Options{Rounds: 1, Length: 200 * time.Millisecond})
	for _, want := range []string{"nftables NAT: ", "sees 10.1.0.120", "nat:false"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("NAT with no rule gave %v, want %q", err, want)
		}
	}
}

func TestRowsBetweenSitesRun(t *testing.T) {
	bedtest.Need(t, "iperf3", "nft", "tc")
	wireGuard, err := bedtest.Build("golang.zx2c4.com/wireguard")
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	err = Run(t.Context(), &out, Options{CES: bedtest.CES(t), WireGuard: wireGuard, Rows: []string{"tunnel", "lookup"}, Rounds: 1, Length: time.Second})
	if err != nil || strings.Count(out.String(), " target ") != 2 {
		t.Errorf("got %v, after\n%s", err, &out)
	}
}
