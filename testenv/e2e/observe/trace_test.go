package observe

import (
	"encoding/json"
	"strings"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func startTrace(t *testing.T, gw *testbed.Gateway, flags ...string) *testbed.Process {
	p := bedtest.Must(gw.Host.Start(bedtest.CES(t), append([]string{"trace", "-c", testbed.ConfigFile}, flags...)...))(t)
	bedtest.Must(p.WaitOutput(t.Context(), "fast path are not seen"))(t)
	return p
}

const register = "REGISTER sip:public.test SIP/2.0\r\n" +
	"Via: SIP/2.0/UDP 10.1.0.120:5060;branch=z9hG4bK1\r\n" +
	"From: <sip:al@public.test>;tag=1\r\nTo: <sip:al@public.test>\r\nCall-ID: 1\r\nCSeq: 1 REGISTER\r\n" +
	"Contact: <sip:al:hunter2@10.1.0.120:5060;pin=hunter2>\r\n" +
	"Authorization: Basic hunter2\r\nContent-Length: 0\r\n\r\n"

func TestTrace(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "vsftpd", "curl")
	bed := bedtest.Start(t, testbed.Standard().Keep("dns", "gwa", "hosta", "twin", "hostd"))
	gw, a := bed.Gateway("gwa"), bed.Host("hosta")
	bedtest.Must(bed.Host("hostd").StartFTP(t.Context()))(t)
	all, drops := startTrace(t, gw), startTrace(t, gw, "--drops", "--json", "--host", "Twin", "--address", "198.18.0.0/16", "--port", "9")

	send(t, a, "twin.cesa.test:8000", "admitted")
	send(t, a, "twin.cesa.test:10", "refused")
	send(t, a, "twin.cesa.test:9", "refused")
	askForHostileName(t, a)
	send(t, a, "hostd.public.test:5060", register)
	bedtest.Must(a.Run(t.Context(), "curl", "-sS", "-P", "-", "--disable-eprt", "-u", "anonymous:hunter2", "ftp://hostd.public.test/"))(t)
	for _, line := range []string{
		`forward lan0 udp hosta.cesa.test > twin.cesa.test  10.1.0.120:\d+ > 198.18.\S+:8000 => 198.18.\S+ > 10.1.0.120:8000\n`,
		`drop    lan0 udp hosta.cesa.test > twin.cesa.test  \S+ > \S+:9  no_rule: no allow rule`,
		`refuse  lan0 dns hosta.cesa.test > <img/src.*1337>.cesa.test  no_such_host`,
		`edit    lan0 udp hosta.cesa.test > 198.51.100.100  sip Contact: "10.1.0.120\S*" => "198.51.100.1\S*"`,
		`forward wan0 icmp 198.51.100.100 > hosta.cesa.test `,
		`forward lan0 tcp hosta.cesa.test > 198.51.100.100 \[SYN\] .* => 198.51.100.1:\d+ > 198.51.100.100:21\n`,
		`edit    lan0 tcp .* ftp PORT: "10,1,0,120,[\d,]+" => "198,51,100,1,[\d,]+"`,
	} {
		bedtest.Must(all.WaitOutput(t.Context(), "(?i)"+line))(t)
	}
	check(t, all.Stop(t.Context()))
	if strings.Contains(all.Output(), "hunter2") {
		t.Errorf("the trace shows a password:\n%s", all.Output())
	}

	var ev admin.Event
	check(t, json.Unmarshal([]byte(bedtest.Must(drops.WaitOutput(t.Context(), `\{.*\n`))(t)[0]), &ev))
	check(t, gw.Stop(t.Context()))
	if drops.Wait(t.Context()) == nil || ev.Reason != "no_rule" || ev.Sent.Dst.Port() != 9 || strings.Count(drops.Output(), "verdict") != 1 {
		t.Errorf("want one drop and then a failure, got:\n%s", drops.Output())
	}
	bedtest.Contains(t, drops.Output(), "the gateway has stopped")
}
