package observe

import (
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestAFailedAttachShowsAndIsTriedAgain(t *testing.T) {
	t.Parallel()
	topo := testbed.Standard().Keep("dns", "gwa", "hosta")
	topo.Node("gwa").Gateway.Web.Listen = "8053"
	bed := bedtest.Wire(t, topo)
	gw := bed.Gateway("gwa")
	sh := func(script string) string { return bedtest.Must(gw.Run(t.Context(), "sh", "-ec", script))(t) }
	// Everything that the gateway says of itself, with runs of spaces as one.
	says := func() string {
		status := bedtest.Must(gw.CES(t.Context(), "status"))(t)
		findings, _ := gw.CES(t.Context(), "doctor") // other checks may fail
		_, metrics := get(t, gw.Host, "http://127.0.0.1:8053/metrics", nil)
		return strings.Join(strings.Fields(status+findings+metrics), " ")
	}
	// The doctor can see the first obstacle for itself. Of the second, only the gateway knows.
	sh(`tc qdisc add dev lan0 ingress
		tc qdisc add dev lan1 clsact
		tc filter add dev lan1 ingress priority 65000 protocol ip u32 match ip dport 23 0xffff classid 1:1`)
	check(t, bed.Start(t.Context()))

	bedtest.Contains(t, says(), "fast path partly off",
		"interface lan0 no fast path: it has an ingress qdisc", "interface lan1 no fast path: adding a tc filter",
		"there is no fast path on lan0", "there is no fast path on lan1",
		"ces_fast_path 0", `ces_interface_fast_path{interface="lan1"} 0`, `ces_interface_fast_path{interface="wan0"} 1`)
	b := startBrowser(t, gw.Host)
	b.call("Page.navigate", params{"url": "http://127.0.0.1:8053/"}, nil)
	b.await("#figures", "the fast path is off on lan0, lan1")

	sh("tc qdisc delete dev lan0 ingress; tc filter delete dev lan1 ingress priority 65000")
	send(t, bed.Host("hosta"), "198.51.100.53:9", "so that there is a share to show")
	b.await("#figures", "% on the fast path")
	bedtest.Contains(t, says(), "fast path on packets", "it has all that the gateway uses", "ces_fast_path 1", `ces_interface_fast_path{interface="lan1"} 1`)
	for _, iface := range []string{"lan0", "lan1"} {
		bedtest.Contains(t, sh("tc filter show dev "+iface+" ingress"), "ces")
	}
}
