package observe

import (
	"flag"
	"fmt"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

var screenshots = flag.String("screenshots", "", "save pictures of the page in this `directory`")

func TestPage(t *testing.T) {
	t.Parallel()
	topo := testbed.Standard().Keep("dns", "gwa", "hosta", "hostc", "sipa", "twin", "guest1", "guest2", "gwb", "hostb", "hostd")
	topo.Node("gwa").Gateway.Web = testbed.WebConfig{Listen: "8053", Token: token}
	topo.Node("gwa").Gateway.Peers[0].Subnets = []testbed.Subnet{{Realm: "lab", As: "10.201.0.0/24"}}
	bed := bedtest.Start(t, topo)
	gw, a := bed.Gateway("gwa"), bed.Host("hosta")
	b := startBrowser(t, gw.Host)
	b.emulate("light", 1200, 750)
	b.call("Page.navigate", params{"url": "http://anyone:" + token + "@127.0.0.1:8053/"}, nil)
	b.await("#diagram", "office", "lab", "guest", "isolated", "twin", "10.1.0.120", "Internet", "198.51.100.1/24", "cesb.test")
	b.await("#count", "There are no flows")

	// From here on, all that shows must have come with no reload.
	for _, name := range []string{"hostb", "twin", "hostd"} {
		check(t, bed.Host(name).StartHTTP(80))
	}
	bedtest.Must(a.Run(t.Context(), "curl", "-sS", "hostd.public.test", "twin.cesa.test", "hostb.cesb.test"))(t)
	send(t, bed.Host("guest1"), "hostd.public.test:123", "time")
	send(t, bed.Host("hostd"), "198.51.100.10:23", "knock")
	send(t, bed.Host("guest1"), "guest2.cesa.test:8000", "hello")
	send(t, bed.Host("hostc"), "hostb.cesb.test:5900", "hello")
	b.await("#rows", "peer-out", "hostb.cesb.test", "public-out", "198.51.100.1:", "local", "twin.cesa.test")
	b.await("#outside", "2 sessions", "direct · 198.51.100.2", "MTU 1420")
	b.await("#outside p.bad", "10.201.0.0/24 leads nowhere: cesb.test has no realm lab")
	b.holds("document.querySelectorAll('#wires path').length + ' ' + document.querySelectorAll('#wires .busy').length", "5 5")

	b.click("Recent refusals")
	b.await("#rows", "no_rule", "no allow rule", "guest2.cesa.test", "sip.cesa.test", "not_admitted")
	if *screenshots != "" { // so that the picture has traffic, and no mistake
		gw.Config.Peers[0].Subnets = nil
		check(t, bedtest.Reload(t, gw))
		bedtest.Must(bed.Host("hostd").StartServer(t.Context(), "tcp", 5201, "iperf3", "--server", "--one-off"))(t)
		bedtest.Must(a.Start("iperf3", "--client", "hostd.public.test", "--reverse", "--bitrate", "40M", "--time", "24"))(t)
		b.holds("document.querySelector('#traffic .line path').getBBox().width > 100", "true")
		b.emulate("light", 1200, 1150)
	}
	b.shoot("page")
	background := "getComputedStyle(document.body).backgroundColor"
	light := b.eval(background)
	b.emulate("dark", 1200, 750)
	b.holds(fmt.Sprintf("%s != %q", background, light), "true")
	b.click("Flows")
	b.await("#rows", "peer-out")
	b.shoot("dark")
	b.emulate("light", 400, 1500)
	b.holds("document.documentElement.scrollWidth", "400")
	b.shoot("narrow")
	b.emulate("light", 1200, 900)

	askForHostileName(t, a)
	b.click("Recent refusals")
	b.await("#rows", hostile, "no_such_host")
	b.search("<img src=x>")
	b.await("#count", "No refusals match “<img src=x>”")
	b.search("<img")
	b.await("#count", "1 found")
	if got := b.eval("document.querySelectorAll('main img').length + ' ' + document.title"); got != "0 cesa.test · ces" {
		t.Errorf("images and title: %s", got)
	}

	b.search("hostb")
	b.click("Bindings")
	b.await("#rows", bedtest.Must(a.Lookup(t.Context(), "hostb.cesb.test"))(t).String()+"\thostb.cesb.test\tpeer")
	for port := range 250 {
		send(t, bed.Host("hostc"), fmt.Sprint("198.51.100.100:", 20000+port), "many")
	}
	b.click("hostc")
	b.await("#count", "The newest 200 of 250")
	b.search("hostc 100:20003")
	b.await("#count", "1 found")
	b.await("#rows", "198.51.100.100:20003")

	for _, url := range b.requests {
		if !strings.Contains(url, "127.0.0.1:8053/") {
			t.Errorf("the page fetched %s", url)
		}
	}
	if len(b.problems) > 0 || len(b.requests) == 0 {
		t.Errorf("after %d requests, the console has %q", len(b.requests), b.problems)
	}
	bedtest.Contains(t, b.eval("document.body.innerHTML = '<b>markup</b>'"), "TrustedHTML")
	check(t, gw.Stop(t.Context()))
	b.await("#state", "out of date")
}
