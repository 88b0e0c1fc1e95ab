package observe

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"customeredge/internal/packet/packettest"
	"customeredge/nat"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestCallsOnThePage(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "baresip", "kamailio")
	ctx := t.Context()
	topo := testbed.Standard().Keep("dns", "gwa", "twin", "sipa", "gwb", "hostb", "hostd")
	topo.Node("gwa").Gateway.Web.Listen = "8053"
	topo.AddLine("gwa", "wan0")
	bed := bedtest.Start(t, topo)
	bedtest.Must(bed.Host("sipa").StartSIPServer(ctx, "sip.cesa.test"))(t)
	phone := func(host, user string) *testbed.Phone {
		return bedtest.Must(bed.Host(host).StartPhone(ctx, testbed.PhoneOptions{User: user, Server: "sip.cesa.test", Tone: 440}))(t)
	}
	alice, bob := phone("twin", "alice"), phone("hostb", "bob")
	check(t, alice.Call(ctx, bob.URI))
	invite := func(branch string) {
		send(t, bed.Host("hostd"), "198.51.100.10:5060", strings.Join([]string{
			"INVITE sip:nobody@sip.cesa.test SIP/2.0", "Via: SIP/2.0/UDP 198.51.100.100;branch=z9hG4bK" + branch, "Max-Forwards: 9",
			`From: "` + hostile + "\x1b[2J\" <sip:mallory@public.test>;tag=1", "To: <sip:nobody@sip.cesa.test>", "Call-ID: " + hostile,
			"CSeq: 1 INVITE", "User-Agent: " + hostile, "Content-Length: 0", "", "",
		}, "\r\n"))
	}
	invite("1")
	line := bed.Line("gwa", "wan0")
	line.Out.Set(testbed.Fault{Delay: 15 * time.Millisecond, Jitter: 20 * time.Millisecond, Every: 20, Only: func(p []byte) bool { return p[9] == 17 }})

	gw := bed.Gateway("gwa")
	b := startBrowser(t, gw.Host)
	b.emulate("light", 1320, 1250)
	b.call("Page.navigate", params{"url": "http://127.0.0.1:8053/#table=calls"}, nil)
	b.await("#rows", "sip:alice@sip.cesa.test", "talking", "the path", hostile, "unknown number")
	b.await("#legend", "loss after", "between this gateway and its receiver", "unknown number", "the server does not know")
	b.shoot("calls")

	// As among flows, a word does not match from the middle of a name.
	for _, part := range []string{"allory", "ice@sip"} {
		b.search(part)
		b.await("#count", "No calls match “"+part+"”")
	}
	b.search("mallory")
	b.await("#count", "1 found")
	b.eval("document.querySelector('#rows a').click()")
	b.await("#call", "Call 2", hostile, "404", "No RTP")
	if got := b.eval("document.querySelectorAll('main img').length + ' ' + document.title"); got != "0 cesa.test · ces" {
		t.Errorf("images and title: %s", got)
	}
	if text := bedtest.Must(gw.CES(ctx, "calls", hostile))(t); strings.Contains(text, "\x1b") || !strings.Contains(text, "mallory") {
		t.Errorf("ces calls printed %q", text)
	}

	b.click("← All calls")
	b.await("#count", "2 in all")
	b.eval("[...document.querySelectorAll('#rows a')].find(a => a.innerText == 'Call 1').click()")
	b.await("#call", "twin.cesa.test → hostb.cesb.test", "PCMU", "INVITE", "ACK")
	b.await("#call .segment.bad", "the path", "% lost")
	b.await(".charts:has(rect.bad)", "Loss, end to end")
	// The signalling crossed twice, and is one ladder.
	b.holds("[...document.querySelectorAll('.ladder .host')].map(h => h.firstChild.data).join()", "twin.cesa.test,sip.cesa.test,hostb.cesb.test")
	b.holds("document.querySelectorAll('.chart rect').length >= 4", "true") // a bar for each chart
	if *screenshots != "" {
		for _, bar := range []string{"2", "3", "4"} { // so that the picture has more of the call
			b.await(".charts:has(rect:nth-of-type("+bar+"))", "Loss")
		}
	}
	b.shoot("call")
	b.emulate("dark", 400, 2400)
	b.holds("document.documentElement.scrollWidth", "400")
	b.shoot("call-narrow")
	if len(b.problems) > 0 {
		t.Errorf("the console has %q", b.problems)
	}

	// The phones' last packets are refused, and that is no fault.
	link := b.eval("location.href")
	line.Out.Set(testbed.Fault{})
	late, drops := lastPacket(t, gw), startTrace(t, gw, "--drops")
	check(t, alice.HangUp())
	check(t, bob.Ended(ctx))
	bedtest.Until(t, func() error { // as the phone's own may just get through
		if err := bed.Host("twin").SendIP(late); err != nil || lateRTP.MatchString(drops.Output()) {
			return err
		}
		return fmt.Errorf("the call's media still passes; the drops are:\n%s", drops.Output())
	})
	b.click("Recent refusals")
	b.await("#rows", "after hang-up")
	// Nor is an answer to a socket that the gateway has closed.
	check(t, bed.Host("dns").SendIP(packettest.Spec{
		Proto: nat.UDP, Src: netip.MustParseAddrPort("198.51.100.53:53"), Dst: netip.MustParseAddrPort("198.51.100.1:45000"), Payload: []byte{2: 0x80, 11: 0},
	}.Bytes()))
	b.await("#rows", "late answer")
	b.holds("'red: ' + [...document.querySelectorAll('#rows tr:has(.bad)')].map(r => r.innerText)", "red: ")

	b.eval("history.back()")
	b.await("#call", "Call 1")
	check(t, gw.Restart(ctx))
	b.await("#call", "The gateway has restarted")
	b.await("#state", "live")
	invite("2")
	b.click("← All calls")
	b.await("#rows", "Call 1", "mallory")
	b.call("Page.navigate", params{"url": link}, nil)
	b.await("#call:not([hidden])", "The gateway has restarted")
}

var lateRTP = regexp.MustCompile(` udp .*\(after hang-up\)`)

// lastPacket returns one more of twin's RTP packets.
func lastPacket(t *testing.T, gw *testbed.Gateway) []byte {
	t.Helper()
	rtp := packettest.Spec{Proto: nat.UDP, Payload: append([]byte{0x80}, make([]byte, 171)...)}
	for _, f := range bedtest.Must(gw.Flows(t.Context()))(t) {
		switch {
		case f.Proto != "udp" || f.ALG != "" || f.Sent.Dst.Port()%2 != 0:
		case f.From == "twin.cesa.test":
			rtp.Src, rtp.Dst = f.Sent.Src, f.Sent.Dst
		case f.To == "twin.cesa.test":
			rtp.Src, rtp.Dst = f.Delivered.Dst, f.Delivered.Src
		}
	}
	if !rtp.Src.IsValid() {
		t.Fatal("twin has no media flow")
	}
	return rtp.Bytes()
}
