package observe

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestFindingThingsOnThePage(t *testing.T) {
	t.Parallel()
	topo := testbed.Standard()
	topo.Site("gwa").Realm("office").AddHost("old-hosta", "10.1.0.12")
	topo.Keep("dns", "gwa", "hosta", "old-hosta", "gwb", "hostb", "hostd")
	site := topo.Node("gwa").Gateway
	for n := range 7 {
		site.Peers = append(site.Peers, &testbed.Peer{Zone: fmt.Sprintf("far%d.test", n), Keys: []string{fmt.Sprintf("ed25519:%d%s=", n, strings.Repeat("A", 42))}})
	}
	bed, b := openPage(t, topo)
	gw, a := bed.Gateway("gwa"), bed.Host("hosta")
	check(t, bed.Host("hostd").StartHTTP(9000))
	// The port is searched for, so it is one that the kernel gives to none of the datagrams.
	conn := bedtest.Must(a.DialWith(t.Context(), net.Dialer{LocalAddr: &net.TCPAddr{Port: 20000}}, "tcp", "hostd.public.test:9000"))(t)
	defer conn.Close()
	send(t, bed.Host("old-hosta"), "hostd.public.test:7", "hello")
	b.await("#count", "2 in all")
	b.await("#legend", "public-out", "opened by a host here, to the Internet")

	// On a phone the table is far below the host that is tapped.
	b.emulate("light", 400, 700)
	b.click("hosta")
	b.holds("document.querySelector('#search').getBoundingClientRect().bottom < innerHeight", "true")
	b.await(`.chip[aria-pressed="true"]`, "10.1.0.120")
	b.await("#count", "1 found")

	// A refresh changes what is selected from, and leaves the selection, the focus and the scrolling.
	const place = "[getSelection().toString(), document.activeElement.innerText.slice(0, 5), document.querySelector('.scroll').scrollLeft, scrollY > 0].join()"
	b.eval(`document.querySelector('.chip[aria-pressed="true"]').focus({preventScroll: true}); document.querySelector('.scroll').scrollLeft = 90;
		getSelection().selectAllChildren(document.querySelector('#inside h2'))`)
	send(t, a, "hostd.public.test:8", "hello")
	b.await(`.chip[aria-pressed="true"] .badge`, "2")
	b.holds(place, "office,hosta,90,true")
	b.eval("getSelection().selectAllChildren(document.querySelector('#rows .tag'))")
	send(t, a, "hostd.public.test:9", "hello")
	b.await("#rows", "100:9\n")
	b.holds("getSelection().toString()", "public-out")

	b.eval("window.isOld = true")
	b.reload()
	b.holds("[window.isOld, scrollY > 0].join()", ",true")

	b.eval("history.back()")
	b.await("#count", "4 in all")
	b.emulate("light", 1200, 900)
	for text, want := range map[string]string{
		"10.1.0.12": "old-hosta", "established": ":9000", "tcp/9000": ":9000", "hosta:20000": ":9000", "hosta.cesa.test:20000": ":9000",
	} {
		b.search("nothing")
		b.await("#count", "No flows match")
		b.search(text)
		b.await("#count", "1 found")
		b.await("#rows", want)
	}

	b.await("#faults", "far0.test cannot be reached", "5 more peers cannot be reached")
	b.click("2 more peers")
	b.await("#rows", "cesb.test", "far0.test", "far6.test")

	trace := startTrace(t, gw)
	send(t, a, "hostb.cesb.test:9000", "hello")
	b.click("Recent refusals")
	b.search("hostb.cesb.test:9000")
	b.await("#count", "1 found")
	const rule = "- {from: hosta.cesa.test, ports: udp/9000}"
	b.await("#rows", "At cesb.test, add this allow rule to the host hostb", "hosts:\n  - name: hostb\n    allow:\n      "+rule)
	b.eval("document.querySelector('#tables').scrollIntoView()")
	b.shoot("remedy")
	bedtest.Must(trace.WaitOutput(t.Context(), `(?s)At cesb.test, add.*- name: hostb.*ports: udp/9000`))(t)
	bedtest.Contains(t, bedtest.Must(gw.CES(t.Context(), "explain", "hosta", "hostb.cesb.test", "udp/9000"))(t), "At cesb.test, add", rule)
	if len(b.problems) > 0 {
		t.Errorf("the console has %q", b.problems)
	}
}
