package sip

import (
	"cmp"
	"slices"
	"strconv"

	"customeredge/alg"
)

// write edits f to read as out.
func (p *pass) write(f *field, out spelling, bare bool) {
	in := f.spelling(p.msg.text)
	// Without brackets a token would belong to the header, and some parsers
	// take the white space after a URI for part of its port.
	bracket := f.form == formBare && (out.token != "" || f.spaced && in.port == "" && out.port != "")
	if bracket {
		p.insert(f.uri.start, "<")
	}
	if out.host != in.host {
		p.replace(f.host, out.host)
	}
	switch {
	case out.port == in.port:
	case in.port == "":
		p.insert(f.colon, ":"+out.port)
	case out.port != "":
		p.replace(f.port, out.port)
	case f.colon != 0:
		p.replace(span{f.colon, f.port.end}, "")
	}
	switch {
	case out.token == in.token:
	case in.token == "":
		p.insert(f.tokenAt, ";"+tokenParam+"="+out.token)
	case out.token != "":
		p.replace(f.token, out.token)
	default:
		p.replace(f.tokenParam, "")
	}
	if bare && out.token == "" && out != in && p.bracketsAreOurs(f) {
		p.replace(span{f.uri.start - 1, f.uri.start}, "")
		p.replace(span{f.uri.end, f.uri.end + 1}, "")
	}
	if bracket {
		p.insert(f.uri.end, ">")
	}
}

// bracketsAreOurs reports whether f's URI can do without its angle brackets:
// it has no display name, and no parameter but our token.
func (p *pass) bracketsAreOurs(f *field) bool {
	if f.form != formBracketed || f.hasParams || f.token.empty() != f.tokenParam.empty() {
		return false
	}
	if s := scan(p.msg.text, span{f.uri.start, f.tokenAt}); s.atom().end != f.tokenAt {
		return false
	}
	before := f.uri.start - 2
	for isSpace(p.msg.text[before]) {
		before--
	}
	return p.msg.text[before] == ':' || p.msg.text[before] == ','
}

func (p *pass) insert(at int, text string) { p.replace(span{at, at}, text) }

func (p *pass) replace(s span, text string) {
	p.edits = append(p.edits, alg.Edit{Start: s.start, End: s.end, Text: text})
}

// finish corrects the lengths and returns the edits in order.
func (p *pass) finish() []alg.Edit {
	if len(p.edits) == 0 {
		return nil
	}
	for _, l := range p.msg.lengths {
		var growth int64
		for _, e := range p.edits {
			if e.Start >= l.body.start && e.End <= l.body.end {
				growth += int64(len(e.Text) - (e.End - e.Start))
			}
		}
		if n, _ := number(l.digits.in(p.msg.text)); growth != 0 && n+growth >= 0 {
			p.replace(l.digits, strconv.FormatInt(n+growth, 10))
		}
	}
	slices.SortStableFunc(p.edits, func(a, b alg.Edit) int {
		return cmp.Or(a.Start-b.Start, a.End-b.End)
	})
	return slices.Clone(p.edits)
}
