package voice

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
	"customeredge/voice"
)

// audio matches RTP, and not RTCP.
const audio = "meta l4proto udp meta length 200 "

// A trial is a call by "ces calls test" from behind a gateway, to a public callee of its own.
type trial struct {
	want           voice.Cause // none if the call is healthy
	unseen         bool        // by the caller, as the fault is made after it has sent
	caller, callee string      // a rule of nftables, after its hook
	line           testbed.Fault
	flags          string

	// The callee is SIPp, which sends the audio back, unless it is one of these.
	phone, srtp, absent bool
	sdpAddress          string
	hangsUp             bool

	report results
	failed error
}

func trials() map[string]*trial {
	const (
		viaTCP  = "--proxy " + server + ";transport=tcp "
		reports = "--time 12s" // for two of a phone's RTCP reports
	)
	return map[string]*trial{
		"echo":  {},
		"trunk": {phone: true, flags: viaTCP + "--password-file right --time 7s"},

		"deaf":      {want: voice.NotReceived, phone: true, callee: "input " + audio + "drop", flags: reports},
		"lossy-in":  {want: voice.LossAfter, phone: true, callee: "input " + audio + "numgen inc mod 5 == 2 drop", flags: reports},
		"far":       {want: voice.LongDelay, phone: true, line: testbed.Fault{Delay: 600 * time.Millisecond, Only: isMedia}, flags: reports},
		"srtp":      {want: voice.NoCommonCodec, phone: true, srtp: true},
		"lossy-out": {want: voice.LossBefore, line: testbed.Fault{Every: 5, Only: testbed.IsAudio}},
		"shaky":     {want: voice.LatePackets, line: testbed.Fault{Jitter: 400 * time.Millisecond, Only: testbed.IsAudio}, flags: "--time 8s"},
		"gsm":       {want: voice.LowMOS, callee: "output " + audio + "@th,72,8 set 3 udp checksum set 0", line: testbed.Fault{Every: 101, Only: isMedia}},
		"rejecting": {want: voice.Unreachable, callee: "input " + audio + "reject"},
		"misled":    {want: voice.WrongPort, unseen: true, caller: "output " + audio + "udp dport set 20002"},
		"mute":      {want: voice.OneWayAudio, callee: "output " + audio + "drop"},
		"stopping":  {want: voice.MediaStopped, callee: "output " + audio + "numgen inc mod 1000 >= 100 drop", flags: "--time 7s"},
		"silent":    {want: voice.NoAudio, unseen: true, caller: "output " + audio + "drop"},
		"no-ack":    {want: voice.MissingACK, callee: "input udp dport 5060 @th,64,32 0x41434b20 drop", flags: "--time 6s"},
		"private":   {want: voice.PrivateAddress, unseen: true, sdpAddress: "10.0.0.5"},
		"timer":     {want: voice.SessionTimer, hangsUp: true, flags: "--time 9s"},
		"dead":      {want: voice.NoResponse, absent: true, callee: "input udp dport 5060 drop", flags: "--ring 5s"},
		"closed":    {want: voice.Unreachable, absent: true},
		"impostor":  {want: voice.Authentication, absent: true, flags: viaTCP + "--password-file wrong"},
		"unknown":   {want: voice.Refused, absent: true, flags: "--proxy " + server + " --password-file right"},
	}
}

const (
	answering = `<?xml version="1.0"?><scenario name="callee"><recv request="INVITE" rrs="true"><action>
<ereg regexp=".*" search_in="hdr" header="From:" assign_to="from"/></action></recv>
<send retrans="500"><![CDATA[
SIP/2.0 200 OK
[last_Via:]
From:[$from]
[last_To:];tag=x
[last_Call-ID:]
[last_CSeq:]
Contact: <sip:[local_ip]:[local_port]>
Session-Expires: %d;refresher=uac
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP4 %s
s=-
c=IN IP4 %[2]s
t=0 0
m=audio 6000 RTP/AVP 8
]]></send><recv request="ACK"/>%s</scenario>`
	awaitingBye = `<recv request="BYE"/><send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0
]]></send>`
	hangingUp = `<pause milliseconds="2500"/><send><![CDATA[
BYE [next_url] SIP/2.0
Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
From: <sip:timer@[local_ip]>;tag=x
To:[$from]
[last_Call-ID:]
CSeq: 1 BYE
Max-Forwards: 70
Content-Length: 0
]]></send><recv response="200"/>`
)

// prepare starts the callee and makes the fault. It returns the arguments of the call.
func (c *trial) prepare(t *testing.T, bed *testbed.Bed, name string) []string {
	h, ctx := bed.Host(name), t.Context()
	domain := h.Addr().String()
	switch {
	case c.phone:
		startPhone(t, h, testbed.PhoneOptions{User: name, Server: server, Password: password, Tone: 900, SRTP: c.srtp})
		if c.flags = cmp.Or(c.flags, "--time 3s") + " --password-file right"; !strings.Contains(c.flags, "--proxy") {
			domain = server
		}
	case !c.absent:
		expires, end := 1800, awaitingBye
		if c.hangsUp {
			expires, end = 3, hangingUp
		}
		bedtest.Check(t, h.WriteFile("callee.xml", fmt.Appendf(nil, answering, expires, cmp.Or(c.sdpAddress, domain), end)))
		bedtest.Must(h.StartServer(ctx, "udp", 5060, "sipp", "-sf", "callee.xml", "-m", "1", "-nostdin", "-i", domain, "-p", "5060", "-rtp_echo", "-mp", "6000"))(t)
	}
	if strings.Contains(c.flags, "--proxy") {
		domain = "sip.public.test"
	}
	for _, at := range []struct {
		host        *testbed.Host
		match, rule string
	}{{bed.Host("hosta"), "ip daddr " + h.Addr().String(), c.caller}, {h, "", c.callee}} {
		if hook, rule, ok := strings.Cut(at.rule, " "); ok {
			bedtest.Must(at.host.Run(ctx, "nft", fmt.Sprintf("table ip fault { chain %s { type filter hook %s priority 0; %s %s; }; }", name, hook, at.match, rule)))(t)
		}
	}
	if c.line.Only != nil {
		bed.Line(name, "eth0").Out.Set(c.line)
	}
	return strings.Fields(fmt.Sprintf("calls test sip:%s@%s --from sip:%[1]s@%[2]s --json --time 3s %[3]s", name, domain, c.flags))
}

// check allows for late packets, which a busy machine really makes. They do no
// harm to a healthy call's verdict, and are then the cause that is given for a low MOS.
func (c *trial) check(calls []voice.Call, name string) error {
	calls = slices.DeleteFunc(slices.Clone(calls), func(call voice.Call) bool { return !strings.HasPrefix(call.Caller.URI, "sip:"+name+"@") })
	if len(calls) != 1 {
		return fmt.Errorf("%s has %d calls", name, len(calls))
	}
	found := calls[0].Diagnosis
	if c.want == "" && calls[0].Category == voice.Answered && !slices.ContainsFunc(found, func(f voice.Finding) bool { return f.Cause != voice.LatePackets }) ||
		slices.ContainsFunc(found, func(f voice.Finding) bool {
			return f.Cause == c.want || c.want == voice.LowMOS && f.Cause == voice.LatePackets
		}) {
		return nil
	}
	return fmt.Errorf("%s is %s with %+v, and not %q", name, calls[0].Category, found, c.want)
}

// The calls are judged three times: by their caller, by the gateway, and from a capture of its uplink.
func TestEachFaultGetsItsDiagnosis(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "kamailio", "nft", "sipp")
	all, topo := trials(), testbed.Standard().Keep("dns", "sippub", "gwa", "hosta")
	last := 120
	for name, c := range all {
		last++
		if topo.AddPublicHost(name, fmt.Sprint("198.51.100.", last)); c.line.Only != nil {
			topo.AddLine(name, "eth0")
		}
	}
	topo.Configs()[0].Log.HEP = map[string]string{"server": "10.1.0.120"}
	bed, ctx, ces := bedtest.Start(t, topo), t.Context(), bedtest.CES(t)
	caller := bed.Host("hosta")
	bedtest.Must(bed.Host("sippub").StartSIPServerWith(ctx, "sip.public.test", testbed.SIPServerOptions{Password: password, Quiet: true}))(t)
	bedtest.Check(t, caller.WriteFile("right", []byte(password+"\n")))
	bedtest.Check(t, caller.WriteFile("wrong", []byte("barley")))
	collector := bedtest.Must(caller.Start("sh", "-c", `exec "$0" voice analyze --hep :9060 --json --messages --credentials >hep.json`, ces))(t)
	bedtest.Must(collector.WaitOutput(ctx, "Capturing on"))(t)
	file := record(t, bed.Host("gwa"), "wan0")

	commands, outputs := map[string][]string{}, sync.Map{}
	for name, c := range all {
		commands[name] = c.prepare(t, bed, name)
	}
	var calling sync.WaitGroup
	for name, c := range all {
		calling.Go(func() {
			var text string
			text, c.failed = caller.Run(ctx, ces, commands[name]...)
			outputs.Store(name, text)
		})
	}
	calling.Wait()

	for name, c := range all {
		text, _ := outputs.Load(name)
		if text == "" {
			t.Fatalf("%s: %v", name, c.failed)
		}
		c.report = parse(t, text.(string))
		if err := c.check(c.report.Calls, name); err != nil && !c.unseen {
			t.Errorf("by the caller, %v", err)
		}
		if (c.failed != nil) != (len(c.report.Calls[0].Diagnosis) > 0) || c.want != "" && c.failed == nil {
			t.Errorf("%s ends with %v", name, c.failed)
		}
	}
	bedtest.Contains(t, fmt.Sprint(all["dead"].failed), "nothing came back from")
	r := all["trunk"].report
	if sent, heard := streamFrom(t, r, 1, voice.Caller), streamFrom(t, r, 1, voice.Callee); sent.RTTMs == nil || heard.JitterMs == nil || heard.Lost > 0 || r.Calls[0].TimeToVoice == 0 {
		t.Errorf("the call through the trunk has %+v", r)
	}

	checkAll := func(by string, calls func() []voice.Call) {
		bedtest.Until(t, func() error {
			var wrong []string
			found := calls()
			for name, c := range all {
				if err := c.check(found, name); err != nil {
					wrong = append(wrong, err.Error())
				}
			}
			if wrong != nil {
				return fmt.Errorf("by %s:\n%s", by, strings.Join(wrong, "\n"))
			}
			return nil
		})
	}
	checkAll("the capture", func() []voice.Call { return analyze(t, file).Calls })
	checkAll("the gateway", func() []voice.Call { return callsOf(bedtest.Must(bed.Gateway("gwa").Calls(ctx))(t)) })
	bedtest.Contains(t, bedtest.Must(bed.Gateway("gwa").CES(ctx, "calls"))(t), "one-way audio: the callee gets none")

	bedtest.Check(t, collector.Stop(ctx))
	copies := string(bedtest.Must(os.ReadFile(caller.Path("hep.json")))(t))
	for _, name := range []string{"trunk", "impostor", "unknown", "timer"} {
		if err := all[name].check(parse(t, copies).Calls, name); err != nil {
			t.Errorf("by HEP, %v", err)
		}
	}
	bedtest.Contains(t, copies, `response=\"****`, `"src":"`+caller.Addr().String())
}

func callsOf(records []admin.Call) (calls []voice.Call) {
	for _, r := range records {
		calls = append(calls, r.Call)
	}
	return calls
}
