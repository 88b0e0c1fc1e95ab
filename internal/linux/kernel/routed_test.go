package kernel

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
)

// TestBehindIsWhatTheBestRouteSays compares each address with a lookup.
func TestBehindIsWhatTheBestRouteSays(t *testing.T) {
	const link = 1
	own := netip.MustParsePrefix("10.0.0.1/30")
	for seed := range uint64(200) {
		r := rand.New(rand.NewPCG(seed, 3))
		table := mainTable{{LinkIndex: link}} // a default route counts for nothing
		for bits := 24; bits <= 32; bits++ {
			for range r.IntN(3) {
				dst := netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(r.Uint32())}), bits).Masked()
				table = append(table, netlink.Route{Dst: ipNet(dst), LinkIndex: link + r.IntN(2)})
			}
		}
		behind := table.behind(link, []netip.Prefix{own})
		for a := netip.MustParseAddr("10.0.0.0"); a.As4()[2] == 0; a = a.Next() {
			want := false
			for _, route := range table[1:] {
				if prefixOf(route.Dst).Contains(a) {
					want = route.LinkIndex == link && !own.Contains(a)
				}
			}
			if got := slices.ContainsFunc(behind, func(p netip.Prefix) bool { return p.Contains(a) }); got != want {
				t.Fatalf("seed %d: %v is behind the link: %t, by %v", seed, a, got, table)
			}
		}
	}
}
