package observe

import (
	"strings"
	"syscall"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

const red = "rgb(179, 38, 30)"

// openPage starts a site and opens the page of gwa.
func openPage(t *testing.T, topo *testbed.Topology) (*testbed.Bed, *browser) {
	topo.Node("gwa").Gateway.Web.Listen = "8053"
	bed := bedtest.Start(t, topo)
	b := startBrowser(t, bed.Gateway("gwa").Host)
	b.emulate("light", 1200, 900)
	b.call("Page.navigate", params{"url": "http://127.0.0.1:8053/"}, nil)
	b.await("#state", "live")
	return bed, b
}

// showsFault checks that a fault is red, and on a phone's first screen.
func (b *browser) showsFault(name string, texts ...string) {
	b.t.Helper()
	b.await("#faults", texts...)
	b.shoot(name)
	b.emulate("light", 400, 700)
	b.holds(`{ const f = document.querySelector('#faults');
		[getComputedStyle(f).backgroundColor, f.getBoundingClientRect().bottom < 350, document.documentElement.scrollWidth].join(' ') }`, red+" true 400")
	b.shoot(name + "-narrow")
	b.emulate("light", 1200, 900)
}

func TestTheOnlyUplinkFails(t *testing.T) {
	t.Parallel()
	topo := testbed.Standard().Keep("dns", "gwa")
	topo.AddLine("gwa", "wan0")
	bed, b := openPage(t, topo)
	gw := bed.Gateway("gwa")
	sh := func(script string) string { return bedtest.Must(gw.Run(t.Context(), "sh", "-ec", script))(t) }
	isDown := func(name, why string) {
		t.Helper()
		b.showsFault(name, "plink wan0 is down: "+why)
		b.await("#outside .broken", "wan0 · down: "+why)
		b.await("#state", "with faults")
		_, metrics := get(t, gw.Host, "http://127.0.0.1:8053/metrics", nil)
		status := strings.Join(strings.Fields(bedtest.Must(gw.CES(t.Context(), "status"))(t)), " ")
		bedtest.Contains(t, status+metrics, "uplink wan0 down", why, `ces_uplink_live{interface="wan0"} 0`, "ces_faults 1")
	}
	b.await("#figures", "none since the start", "the site has none")
	route := strings.TrimSpace(sh("ip route show default; ip route delete default"))
	isDown("no-route", "it has no default route")

	line := bed.Line("gwa", "wan0")
	line.Set(testbed.Fault{Cut: true})
	sh("ip route add " + route)
	isDown("dead-line", "neither its router nor the Internet answers")

	line.Set(testbed.Fault{})
	b.holds("document.querySelector('#state').innerText + document.querySelectorAll('.broken').length", "live0")
}

func TestTheGatewayHangsAndStops(t *testing.T) {
	t.Parallel()
	bed, b := openPage(t, testbed.Standard().Keep("dns", "gwa"))
	gw := bed.Gateway("gwa")
	check(t, gw.Daemon.Signal(syscall.SIGSTOP))
	t.Cleanup(func() { _ = gw.Daemon.Signal(syscall.SIGCONT) }) // it may have ended
	// A request that has timed out gives other words.
	b.showsFault("hung", "it is hung or very busy", "What is below is from")
	b.await("#state", "out of date")
	check(t, gw.Daemon.Signal(syscall.SIGCONT))
	b.holds("document.querySelector('#state').innerText", "live")
	check(t, gw.Stop(t.Context()))
	b.showsFault("stopped", "it has stopped", "ces status")
}
