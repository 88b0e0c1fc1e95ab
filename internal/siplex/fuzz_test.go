package siplex

import (
	"errors"
	"slices"
	"strings"
	"testing"
)

// inOrder fails unless the spans that are there lie within outer, one after another.
// An editor counts on that.
func inOrder(t *testing.T, outer Span, spans ...Span) {
	t.Helper()
	at := outer.Start
	for _, s := range slices.DeleteFunc(slices.Clone(spans), func(s Span) bool { return s == Span{} }) {
		if s.Start < at || s.End < s.Start || s.End > outer.End {
			t.Fatalf("%v are not in order within %v", spans, outer)
		}
		at = s.End
	}
}

// FuzzMessage checks that the framing of a stream agrees with the reading of a message.
func FuzzMessage(f *testing.F) {
	f.Add(invite)
	f.Add("sip/2.0 200 OK\ni: a\n b\nl: 1\n\nab")
	f.Fuzz(func(t *testing.T, text string) {
		first, err := ParseStartLine(text)
		if errors.Is(err, ErrStartLine) {
			return
		}
		if at := IndexVersion([]byte(text)); at < 0 || at >= first.Rest.Start {
			t.Fatalf("the version is at %d", at)
		}
		head, err := ParseHead(text, first.Rest, nil)
		body, _ := head.Body()
		inOrder(t, Whole(text), first.URI, head.Digits, body)
		if n := HeadLength([]byte(first.Rest.In(text))); err == nil && first.Rest.Start+n != head.Rest.Start {
			t.Fatalf("the headers have %d bytes, but the body is at %v", n, head.Rest)
		}
		parts, last := ParseParts(text, body, ParseMediaType(head.Type).Boundary), Span{}
		for part, ok := parts.Next(); ok; part, ok = parts.Next() {
			inOrder(t, body, last, part.Digits, part.Rest)
			last = part.Rest
		}
	})
}

// FuzzValue reads a header's value in each way. Whatever it holds, an item ends at a comma or the end.
func FuzzValue(f *testing.F) {
	f.Add(`"a\"" <sips:u:p@[::1]:5;x=y?Replaces=1@h>;tag="t";expires=1;isfocus, sip:h`)
	f.Add("SIP/2.0/UDP h : 5;branch=a;maddr=b;received=c;rport=1;x=\"y\", z")
	f.Fuzz(func(t *testing.T, text string) {
		ended := func(s Scanner) Span {
			if !s.Done() && s.peek() != ',' {
				t.Fatalf("an item ends at %d", s.pos)
			}
			return Span{0, s.pos}
		}
		s := Scan(text, Whole(text))
		a, _ := s.Address()
		inOrder(t, ended(s), a.Name, a.URI, a.Tag)

		u, ok := ParseURI(text, a.URI)
		inOrder(t, a.URI, u.UserInfo, u.Place, u.Params, u.Headers)
		inOrder(t, u.Place, u.Host, u.Port)
		if ok && u.SIP && u.Host.Empty() {
			t.Fatal("no host")
		}
		params := ""
		u.EachParam(text, func(p Param) { params += p.Whole.In(text) })
		if params != u.Params.In(text) {
			t.Fatalf("the parameters are %q", params)
		}

		s = Scan(text, Whole(text))
		h, _ := s.Hop(func(p Param) { inOrder(t, p.Whole, p.Value) })
		for _, param := range []Span{h.Branch, h.Maddr, h.Received, h.RPort} {
			inOrder(t, ended(s), h.Host, h.Port, param)
		}
	})
}

// FuzzSDP checks that no part of a line reaches out of it.
func FuzzSDP(f *testing.F) {
	for line := range sdpLines {
		f.Add("v=0\r\n" + line)
	}
	f.Fuzz(func(t *testing.T, text string) {
		lines, last := ParseSDP(text, Whole(text)), Span{}
		for l, ok := lines.Next(); ok; l, ok = lines.Next() {
			value := Span{l.pos, l.End}
			inOrder(t, Whole(text), last, value)
			if last = value; strings.Contains(value.In(text), "\n") {
				t.Fatalf("%v is more than a line", value)
			}
			for _, part := range readLine(text, l) {
				if s, ok := part.(Span); ok {
					inOrder(t, value, s)
				}
			}
		}
	})
}
