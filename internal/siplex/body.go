package siplex

import "strings"

// MaxNesting is how deep in multipart bodies a reader should look.
const MaxNesting = 4

// A MediaType is what a Content-Type means to a reader of SDP.
type MediaType struct {
	SDP      bool
	Boundary string // of a multipart body
	Sealed   bool   // that body is signed or encrypted
}

// ParseMediaType reads the value of a Content-Type.
func ParseMediaType(value string) (t MediaType) {
	s := Scan(value, Whole(value))
	major := s.Token()
	s.Accept('/')
	minor := s.Token()
	if !EqualFold(major, "multipart") {
		return MediaType{SDP: EqualFold(major, "application") && EqualFold(minor, "sdp")}
	}
	t.Sealed = EqualFold(minor, "signed") || EqualFold(minor, "encrypted")
	s.Params(func(p Param) {
		if p.Is("boundary") && t.Boundary == "" {
			t.Boundary = p.Value.In(value)
		}
	})
	return t
}

// Parts reads the parts of a multipart body (RFC 2046, section 5.1).
type Parts struct {
	text, boundary string
	rest           Span
}

// ParseParts returns a reader that stands before the first part.
func ParseParts(text string, body Span, boundary string) Parts {
	p := Parts{text, boundary, body}
	p.cut() // the preamble
	return p
}

// Next returns the next part, whose body is its Rest. A part without readable
// headers is plain text, and is skipped.
func (p *Parts) Next() (h Head, ok bool) {
	for !p.rest.Empty() {
		if h, err := ParseHead(p.text, p.cut(), nil); err == nil {
			return h, true
		}
	}
	return Head{}, false
}

// cut consumes the text up to and with the next boundary, and returns what is
// before the line break that leads to it. The last boundary may be missing.
func (p *Parts) cut() Span {
	part := Span{p.rest.Start, p.rest.Start}
	for !p.rest.Empty() {
		var line Span
		line, p.rest.Start = cutLine(p.text, p.rest)
		if is, last := p.isBoundary(line.In(p.text)); is {
			if last {
				p.rest.Start = p.rest.End
			}
			return part
		}
		part.End = line.End
	}
	return Span{part.Start, p.rest.End}
}

func (p *Parts) isBoundary(line string) (is, last bool) {
	line, dashes := strings.CutPrefix(line, "--")
	if !dashes || !strings.HasPrefix(line, p.boundary) {
		return false, false
	}
	line, last = strings.CutPrefix(line[len(p.boundary):], "--")
	return strings.TrimRight(line, " \t") == "", last
}
