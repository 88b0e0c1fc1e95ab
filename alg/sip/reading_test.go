package sip

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"customeredge/internal/siplex"
	"customeredge/voice"
)

// record gives a message to call analysis, as the gateway does with those that it edits.
func record(msg string) *voice.Tracker {
	calls := voice.NewTracker(func(voice.Call) {})
	calls.Message(time.Unix(0, 0), netip.AddrPort{}, netip.AddrPort{}, []byte(msg))
	return calls
}

func expectsMediaAt(calls *voice.Tracker, addr netip.AddrPort) bool {
	return calls.Leg(netip.AddrPort{}, addr).Call != 0
}

// respellings each turn an INVITE into another that means the same.
var respellings = map[string]*strings.Replacer{
	"a leading CRLF":         strings.NewReplacer("INVITE sip:", "\r\nINVITE sip:"),
	"a lower-case version":   strings.NewReplacer("SIP/2.0", "sip/2.0"),
	"leading zeros":          strings.NewReplacer("10.1.0.120", "010.001.000.120"),
	"tabs in the start line": strings.NewReplacer("INVITE sip:d@x.test SIP/2.0", "INVITE\tsip:d@x.test\tSIP/2.0 "),
	"bare line feeds":        strings.NewReplacer("\r\n", "\n"),
	"a CSeq over 32 bits":    strings.NewReplacer("CSeq: 1", "CSeq: 9999999999"),
	"a spaced media type":    strings.NewReplacer("application/sdp", "application / sdp"),
	"an upper-case a=rtcp":   strings.NewReplacer("a=rtcp", "a=RTCP"),
	"an indented c= line":    strings.NewReplacer("\nc=", "\n c="),
	"a second layer":         strings.NewReplacer("a=rtcp", "c=IN IP4 10.1.0.120\r\nc=IN IP4 192.0.2.9\r\na=rtcp"),
	"a colon in a name":      strings.NewReplacer("From: ", "From: Desk: 2 "),
}

func respelled(r *strings.Replacer) string {
	invite := newAgent("10.1.0.120").request("INVITE", "sip:d@x.test", "", "Content-Type: application/sdp")
	invite = strings.Replace(invite, "Content-Length: 0\r\n", "", 1) // a datagram needs none
	return r.Replace(invite + audio("10.1.0.120", 4000, "a=rtcp:5000"))
}

func TestWhatIsRewrittenIsRecorded(t *testing.T) {
	for name, respelling := range respellings {
		t.Run(name, func(t *testing.T) {
			msg, r := respelled(respelling), newRig(t)
			if out := r.send(phoneA, phoneD, msg); !strings.Contains(out, "c=IN IP4 198.51.100.1") {
				t.Errorf("not rewritten:\n%s", out)
			}
			r.wantMedia("4000 5000")

			calls := record(msg)
			if all := calls.Calls(); len(all) != 1 || all[0].Caller.URI != "sip:me@example.test" {
				t.Fatalf("recorded as %+v", all)
			}
			for _, addr := range []string{"10.1.0.120:4000", "10.1.0.120:5000"} {
				if !expectsMediaAt(calls, netip.MustParseAddrPort(addr)) {
					t.Errorf("%s is not recorded", addr)
				}
			}
		})
	}
}

// FuzzOneReading checks that each INVITE that the ALG can edit is a call to package
// voice, which finds its first stream at the same place.
func FuzzOneReading(f *testing.F) {
	for _, respelling := range respellings {
		f.Add(respelled(respelling))
	}
	f.Fuzz(func(t *testing.T, msg string) {
		var m message
		if m.parse(msg, seed{}) != nil || m.method != methodInvite || !m.isRequest() {
			return
		}
		calls := record(msg)
		if len(calls.Calls()) != 1 || !siplex.Starts([]byte(msg)) {
			t.Fatalf("%q is not recorded", msg)
		}
		// Of a multipart body, voice reads one SDP, and the ALG each that it may edit.
		if len(m.streams) == 0 || strings.Contains(strings.ToLower(msg), "multipart") {
			return
		}
		ip, _ := siplex.IPv4(m.streams[0].host.In(msg))
		port, _ := siplex.Port(m.streams[0].port.In(msg))
		if addr := netip.AddrPortFrom(ip, port); ip.IsValid() && !ip.IsUnspecified() && port != 0 && !expectsMediaAt(calls, addr) {
			t.Fatalf("%v is not recorded from %q", addr, msg)
		}
	})
}
