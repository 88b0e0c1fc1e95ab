package observe

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// The sizes of each datagram that iperf sends.
const payload, headers = 1000, 28

// iperf sends datagrams, and returns their bytes with their headers.
func iperf(t *testing.T, from, to *testbed.Host, name string, flags ...string) float64 {
	server := bedtest.Must(to.StartServer(t.Context(), "tcp", 5201, "iperf3", "--server", "--one-off"))(t)
	out := bedtest.Must(from.Run(t.Context(), "iperf3", append(flags, "--client", name, "--udp", "--length", fmt.Sprint(payload), "--bitrate", "20M", "--bytes", "2M", "--json")...))(t)
	check(t, server.Wait(t.Context()))
	var result struct {
		End struct {
			Sent struct{ Bytes float64 } `json:"sum_sent"`
		}
	}
	check(t, json.Unmarshal([]byte(out), &result))
	return result.End.Sent.Bytes * (payload + headers) / payload
}

func TestBytesAgreeWithIperf(t *testing.T) {
	bedtest.Need(t, "iperf3")
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		ctx := t.Context()
		topo := testbed.Standard().Keep("dns", "gwa", "hosta", "gwb", "hostb", "hostd")
		site := topo.Node("gwa").Gateway
		site.Web.Listen, site.FastPath = "8053", fast
		topo.Node("gwb").Gateway.FastPath = fast
		hostb := topo.Node("gwb").Gateway.Host("hostb")
		hostb.Allow = append(hostb.Allow, testbed.Rule{From: []string{"peers"}})
		bed := bedtest.Start(t, topo)
		gw, a := bed.Gateway("gwa"), bed.Host("hosta")
		up := iperf(t, a, bed.Host("hostb"), "hostb.cesb.test")
		down := iperf(t, a, bed.Host("hostd"), "hostd.public.test", "--reverse")
		agrees := func(what string, got, want float64) {
			t.Helper()
			if t.Logf("%s: %.0f, and by iperf3 %.0f", what, got, want); got < 0.99*want || got > 1.01*want || want == 0 {
				t.Errorf("%s is over 1%% off", what)
			}
		}
		metrics := bedtest.Must(gw.Metrics(ctx))(t)
		agrees("the host's sent metric", metrics[`ces_host_bytes_total{direction="sent",host="hosta.cesa.test"}`], up)
		agrees("the peer's metric", metrics[`ces_peer_bytes_total{direction="sent",zone="cesb.test"}`], up)
		agrees("the Internet's metric", metrics[`ces_internet_bytes_total{direction="received"}`], down)
		hosts := bedtest.Must(gw.Hosts(ctx))(t)
		agrees("what the host received", float64(hosts[slices.IndexFunc(hosts, func(h admin.Host) bool { return h.Name == "hosta.cesa.test" })].ReceivedBytes), down)
		flows := slices.DeleteFunc(bedtest.Must(gw.Flows(ctx))(t), func(f admin.Flow) bool { return f.Proto != "udp" })
		if len(flows) != 2 || (flows[0].FastPackets > 0) != fast {
			t.Fatalf("flows: %+v", flows)
		}
		agrees("the flow from the Internet", float64(flows[0].ReceivedBytes), down)
		agrees("the flow to the peer", float64(flows[1].SentBytes), up)

		// The tunnel joins datagrams that arrive together, as they do on a busy machine. The fast
		// path takes such a run as one packet, with one set of headers.
		far := bed.Gateway("gwb")
		flows = slices.DeleteFunc(bedtest.Must(far.Flows(ctx))(t), func(f admin.Flow) bool { return f.Proto != "udp" })
		if len(flows) != 1 {
			t.Fatalf("the far site's flows: %+v", flows)
		}
		if fast {
			datagrams, packets := up/(payload+headers), float64(flows[0].FastPackets+flows[0].EnginePackets)
			t.Logf("%.0f datagrams came out of the tunnel as %.0f packets", datagrams, packets)
			up = datagrams*payload + packets*headers
		}
		peers := bedtest.Must(far.Peers(ctx))(t)
		agrees("what the far site received", float64(peers[0].ReceivedBytes), up)
	})
}

func TestWhoUsesTheLine(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "iperf3")
	bed, b := openPage(t, testbed.Standard().Keep("dns", "gwa", "hosta", "hostd"))
	bedtest.Must(bed.Host("hostd").StartServer(t.Context(), "tcp", 5201, "iperf3", "--server", "--one-off"))(t)
	bedtest.Must(bed.Host("hosta").Start("iperf3", "--client", "hostd.public.test", "--bitrate", "20M", "--time", "60"))(t)
	b.await("#traffic .talker", "hosta.cesa.test")
	b.await("#traffic .talker span.public", "Mb/s")
	b.await("#traffic .line span.public", "Mb/s")
	b.holds("document.querySelector('#traffic .line path.public').getBBox().height > 50", "true")
	b.await("#rows", "MB")
	screen := bedtest.Must(bed.Gateway("gwa").CES(t.Context(), "top", "--count", "1", "--interval", "500ms"))(t)
	for _, start := range []string{"Internet", "hosta.cesa.test", "tcp hosta.cesa.test:"} {
		if !slices.ContainsFunc(strings.Split(screen, "\n"), func(line string) bool { return strings.HasPrefix(line, start) && strings.Contains(line, "Mb/s") }) {
			t.Errorf("ces top has no rate for %s:\n%s", start, screen)
		}
	}
	t.Log("\n" + screen)
}
