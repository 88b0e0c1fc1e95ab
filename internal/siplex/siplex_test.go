package siplex

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

// show gives the parts of a reading, with each Span as its text.
func show(text string, parts ...any) string {
	var shown []string
	for _, part := range parts {
		if s, ok := part.(Span); ok {
			part = s.In(text)
		}
		shown = append(shown, fmt.Sprint(part))
	}
	return strings.Join(shown, "|")
}

// table checks what read shows for each text.
func table(t *testing.T, cases map[string]string, read func(text string) string) {
	t.Helper()
	for text, want := range cases {
		if got := read(text); got != want {
			t.Errorf("%q\n got %q\nwant %q", text, got, want)
		}
	}
}

func TestStartLine(t *testing.T) {
	table(t, map[string]string{
		"BYE sip:a SIP/2.0\r\nrest":    "BYE|sip:a|0||rest|<nil>",
		"\r\n\nx.Y\ttel:1  sip/2.0 \n": "x.Y|tel:1|0|||<nil>",
		"Sip/2.0 486 Busy  Here \r\n":  "||486|Busy  Here||<nil>",
		"SIP/2.0 100":                  "||100|||<nil>",
		"BYE sip:a b c SIP/2.0":        "BYE|sip:a b c|0|||" + ErrSpacedURI.Error(),
	}, func(text string) string {
		l, err := ParseStartLine(text)
		return show(text, l.Method, l.URI, l.Status, l.Phrase, l.Rest, err)
	})
	for _, text := range []string{
		"", "\r\n", "SIP/2.0", "SIP/2.0 99 Low", "SIP/2.0 700 High", "SIP/2.0/UDP 200", "BYE SIP/2.0",
		"GET / HTTP/1.1", "B:E sip:a SIP/2.0", "BYE sip:a\nSIP/2.0", "BYE sip:a ſIP/2.0",
	} {
		if _, err := ParseStartLine(text); !errors.Is(err, ErrStartLine) || Starts([]byte(text)) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestHead(t *testing.T) {
	table(t, map[string]string{
		"i: a\r\n b \r\nX-Other: y\r\nCALL-id :c\n\nbody": "[a\r\n b c]||false|body|<nil>",
		"c: text/x \nl: 02\ne: GZIP\n\nbody":              "[]|text/x|true|bo|<nil>",
		"Content-Transfer-Encoding: 8BIT\ne:\n\n":         "[]||false||<nil>",
		"l: 5\n\nbody": "[]||false|body|" + ErrShortBody.Error(),
		"l: 1\nl: 2\nno colon\ni: read on\n\nbody": "[read on]||false|b|" + ErrLength.Error(),
		": x\n\n":            "[]||false||" + ErrHeaderLine.Error(),
		"i: whole\ni: cut o": "[whole]||false||" + ErrUnfinished.Error(),
	}, func(text string) string {
		var values []string
		h, err := ParseHead(text, Whole(text), func(_ Header, s Scanner) error {
			values = append(values, s.Value())
			return nil
		})
		body, short := h.Body()
		return show(text, values, h.Type, h.Encoded, body, errors.Join(err, short))
	})
}

func TestAddress(t *testing.T) {
	table(t, map[string]string{ // name, URI, tag, junk, sure, and what is left
		`"a \" <b>" <sip:c;tag=no> ; TAG = "d" , e`: `a \" <b>|sip:c;tag=no|d|false|true|, e`,
		"Doe, J: 2 <sip:a>":                         "Doe, J: 2|sip:a||false|true|",
		`sip:a;x="<urn:b>";tag=c`:                   "|sip:a|c|false|true|",
		"sip:a, <sip:b>":                            "|sip:a||false|true|, <sip:b>",
		`<sip:a> b;x="c;tag=d`:                      "|sip:a|d|true|true|",
		`"a <sip:b>`:                                "a|sip:b||false|false|",
		`"a" sip:b`:                                 "a|sip:b||false|false|",
		"<sip:a":                                    "|sip:a||false|false|",
		"sip:a>":                                    "|sip:a>||false|false|",
	}, func(text string) string {
		s := Scan(text, Whole(text))
		a, sure := s.Address()
		return show(text, a.Name, a.URI, a.Tag, a.Junk, sure, s.Value())
	})
}

func TestURI(t *testing.T) {
	table(t, map[string]string{
		"SIPS:a;b?c:pw@h.test:5061;lr;x=y?k=v": "true|a;b?c:pw@|h.test|5061|[lr= x=y]|v|true",
		"sip:[::1]:5":                          "false||[::1]|5|[]||true",
		" sip:h ":                              "false||h||[]||true",
		"sip:h?K=1&Replaces=id@other":          "false||h||[]|1|true",
		"tel:+1;ext=2":                         "false||||[ext=2]||true",
		"sip:h ;lr":                            "false||h||[lr=]||false",
		"sip:h:65536":                          "false||h|65536|[]||false",
		"sip:[::1":                             "false||[::1||[]||false",
		"sip:a@":                               "false|a@|||[]||false",
		"anonymous":                            "false||||[]||false",
	}, func(text string) string {
		u, ok := ParseURI(text, Whole(text))
		var params []string
		u.EachParam(text, func(p Param) { params = append(params, p.Name+"="+p.Value.In(text)) })
		return show(text, u.Secure, u.UserInfo, u.Host, u.Port, params, u.Header(text, "k"), ok)
	})
}

func TestHop(t *testing.T) {
	table(t, map[string]string{
		`SIP / 2.0 / TCP h : 5;x="a,b";Branch=c;received=d;rport=6, e`: "TCP|h|5|c|d|6|[x]|true|, e",
		"SIP/2.0/UDP h;rport;rport=x":                                  "UDP|h|||||[]|true|",
		"SIP/2.0 h;branch=a":                                           "|||a|||[]|false|",
		"SIP/2.0/UDP h junk;branch=a":                                  "UDP|h||a|||[]|false|",
	}, func(text string) string {
		var others []string
		s := Scan(text, Whole(text))
		h, ok := s.Hop(func(p Param) { others = append(others, p.Name) })
		return show(text, h.Transport, h.Host, h.Port, h.Branch, h.Received, h.RPort, others, ok, s.Value())
	})
}

func TestIP(t *testing.T) {
	const none = "invalid IP"
	table(t, map[string]string{
		"010.001.000.005": "10.1.0.5", "[2001:db8::1]": "2001:db8::1", "fe80::1%eth0": "fe80::1",
		"1.2.3": none, "1.2.3.4.5": none, "1.2.3.256": none, "0001.2.3.4": none, "h.test": none, "": none,
	}, func(text string) string { return IP(text).String() })
}

func TestParts(t *testing.T) {
	table(t, map[string]string{
		"c: no\n\npreamble\n--b \r\nc: x\r\n\r\none\r\n\r\n--b\n\n--bb\n--b--\n--b\n\nepilogue": `["x:one\r\n" ":--bb"]`,
		"--b\nplain text\n--b\n--b\n\nunclosed\n":                                               `[":unclosed\n"]`,
		"\n\nno boundary": "[]",
	}, func(text string) string {
		var found []string
		parts := ParseParts(text, Whole(text), ParseMediaType(`Multipart/Mixed; x=y; boundary="b"`).Boundary)
		for h, ok := parts.Next(); ok; h, ok = parts.Next() {
			found = append(found, h.Type+":"+h.Rest.In(text))
		}
		return fmt.Sprintf("%q", found)
	})
}

// readLine returns the parts of one line of SDP.
func readLine(text string, l Line) []any {
	switch l.Type {
	case 'o':
		c := l.Origin()
		return []any{c.Host, c.IPv4}
	case 'c':
		c, ok := l.Connection()
		return []any{c.Addr(text), c.IPv4, ok}
	case 'm':
		m, ok := l.Media()
		return []any{m.Kind, m.Port, m.Profile.TCP(), m.Profile.RTP(), m.Profile.SRTP(), l.Word(), ok}
	}
	switch l.Attribute() {
	case AttrRTCP:
		port, c, ok := l.RTCP()
		return []any{port, c.Host, ok}
	case AttrRTPMap:
		payloadType, codec, rate, ok := l.RTPMap()
		return []any{payloadType, codec, rate, ok}
	case AttrCandidate:
		c := l.Candidate()
		return []any{c.Transport, c.Host, c.Port, c.Related.Host, c.Related.Port}
	case AttrRemoteCandidates:
		h := l.RemoteCandidate()
		return []any{h.Host, h.Port}
	}
	return nil
}

var sdpLines = map[string]string{
	"o=Two Words 1 1 IN IP4 h\r\n":    "h|true",
	"junk\n\n c=in ip4 224.2.1.1/9":   "224.2.1.1|true|true",
	"c=IN IP6 ::1":                    "::1|false|true",
	"c=IN IP4":                        "invalid IP|true|false",
	"m=audio 4000/2 udp/rtp/savp 8 0": "audio|4000|false|true|true|8|true",
	"m=message 9 TCP/MSRP *":          "message|9|true|false|false|*|true",
	"m=audio 65536 RTP/AVP":           "audio|65536|false|true|false||false",
	"m=audio 40":                      "audio|40|false|false|false||false",
	"a=RTCP : 5 IN IP4 h":             "5|h|true",
	"a=rtcp:5 IN":                     "5||false",
	"a=rtpmap:96 opus/48000/2":        "96|opus|48000|true",
	"a=remote-candidates:1 h 5 2 i 6": "h|5",
	"a=candidate:f 1 UDP 9 h 5 typ srflx raddr r rport 6": "UDP|h|5|r|6",
}

func TestSDP(t *testing.T) {
	table(t, sdpLines, func(text string) string {
		lines := ParseSDP(text, Whole(text))
		l, _ := lines.Next()
		return show(text, readLine(text, l)...)
	})
}

const invite = "\r\nINVITE sip:b@h;lr SIP/2.0\r\nv: SIP/2.0/UDP h:5;branch=a;x\r\nf: \"A\" <sip:a@h?k=v>;tag=1\r\nCSeq: 1 INVITE\r\n" +
	"e: identity\r\nc: multipart/mixed;boundary=b\r\n\r\n--b\r\nc: application/sdp\r\n\r\nc=IN IP4 1.2.3.4\r\nm=audio 4 RTP/AVP 0\r\na=rtcp:5\r\n--b--"

func TestNothingIsAllocated(t *testing.T) {
	data, found := []byte(invite), 0
	allocations := testing.AllocsPerRun(100, func() {
		found = 0
		first, _ := ParseStartLine(invite)
		u, _ := ParseURI(invite, first.URI)
		u.EachParam(invite, func(Param) { found++ })
		head, _ := ParseHead(invite, first.Rest, func(h Header, s Scanner) error {
			switch h {
			case Via:
				s.Hop(func(Param) { found++ })
			case From:
				s.Address()
			}
			return nil
		})
		parts := ParseParts(invite, head.Rest, ParseMediaType(head.Type).Boundary)
		part, _ := parts.Next()
		lines := ParseSDP(invite, part.Rest)
		for l, ok := lines.Next(); ok && Starts(data); l, ok = lines.Next() {
			if l.Attribute() == AttrRTCP {
				found++
			}
		}
	})
	if allocations != 0 || found != 3 {
		t.Errorf("%v allocations, and %d of 3 parts found", allocations, found)
	}
}
