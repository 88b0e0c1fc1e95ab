// Package siplex says where the parts of a SIP message (RFC 3261) and of its SDP
// (RFC 8866) lie. It is the one reading that the SIP ALG and call analysis share.
//
// It gives spans of the message's text, and neither copies nor allocates:
//
//	message.go  the start line, the headers, and where the body ends
//	header.go   the names of headers
//	address.go  From, To, Contact and their like, with uri.go
//	via.go      Via
//	body.go     media types and multipart bodies
//	sdp.go      the lines of a session description
//
// At a fault it says so, and still gives what it could read. What follows is the
// caller's choice: the ALG edits nothing in such a message, and an analysis uses
// what there is. All work is linear in the text, whose length the caller limits.
package siplex

import "strings"

// A Span is a range of a message's bytes. No part that may be missing starts a
// message, so the zero Span means that there is none.
type Span struct{ Start, End int }

// Whole returns the span of all of text.
func Whole(text string) Span { return Span{0, len(text)} }

// In returns the span's part of text.
func (s Span) In(text string) string { return text[s.Start:s.End] }

// Len returns how many bytes the span has.
func (s Span) Len() int { return s.End - s.Start }

// Empty reports whether the span has no bytes.
func (s Span) Empty() bool { return s.Start == s.End }

// cutLine returns the line at the start of s without its ending, and where the
// next one starts. A lone LF ends a line too.
func cutLine(text string, s Span) (line Span, next int) {
	line, next = s, s.End
	if n := strings.IndexByte(s.In(text), '\n'); n >= 0 {
		line.End, next = s.Start+n, s.Start+n+1
	}
	if !line.Empty() && text[line.End-1] == '\r' {
		line.End--
	}
	return line, next
}

// A class is a set of bytes. Classes can be joined with |.
type class uint16

const (
	space class = 1 << iota // with line breaks, which inside a value are folds
	digit
	hostByte
	tokenByte
	colon
	semicolon
	comma
	equals
	question
	openAngle
)

var classes = func() (of [256]class) {
	const (
		digits    = "0123456789"
		hostBytes = digits + "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-_"
	)
	for c, members := range map[class]string{
		space: " \t\r\n", digit: digits, hostByte: hostBytes, tokenByte: hostBytes + "!%*+`'~",
		colon: ":", semicolon: ";", comma: ",", equals: "=", question: "?", openAngle: "<",
	} {
		for _, b := range []byte(members) {
			of[b] |= c
		}
	}
	return of
}()

func (c class) has(b byte) bool { return classes[b]&c != 0 }

// IsToken reports whether b can be part of a method, or of a header's name.
func IsToken(b byte) bool { return tokenByte.has(b) }

// A Scanner reads one header's value, or one line of SDP.
type Scanner struct {
	text string // the message, up to the end of the value
	pos  int
}

// Scan returns a Scanner of a part of text.
func Scan(text string, s Span) Scanner { return Scanner{text[:s.End], s.Start} }

// peek returns the next byte, or 0 at the end.
func (s *Scanner) peek() byte {
	if s.pos == len(s.text) {
		return 0
	}
	return s.text[s.pos]
}

func (s *Scanner) while(c class) Span {
	start, end := s.pos, s.pos
	for end < len(s.text) && c.has(s.text[end]) {
		end++
	}
	s.pos = end
	return Span{start, end}
}

func (s *Scanner) until(c class) Span {
	start, end := s.pos, s.pos
	for end < len(s.text) && !c.has(s.text[end]) {
		end++
	}
	s.pos = end
	return Span{start, end}
}

// through consumes the bytes up to and with b, and returns those before it.
// If there is no b, it consumes and returns all that are left.
func (s *Scanner) through(b byte) (before Span, found bool) {
	n := strings.IndexByte(s.text[s.pos:], b)
	if n < 0 {
		return s.rest(), false
	}
	before = Span{s.pos, s.pos + n}
	s.pos = before.End + 1
	return before, true
}

func (s *Scanner) rest() Span {
	rest := Span{s.pos, len(s.text)}
	s.pos = rest.End
	return rest
}

// trim returns part without the white space at its end.
func (s *Scanner) trim(part Span) Span {
	for !part.Empty() && space.has(s.text[part.End-1]) {
		part.End--
	}
	return part
}

// Done consumes white space, and reports whether nothing else is left.
func (s *Scanner) Done() bool {
	s.while(space)
	return s.pos == len(s.text)
}

// Accept consumes b and the white space around it, or nothing.
func (s *Scanner) Accept(b byte) bool {
	start := s.pos
	s.while(space)
	if s.peek() != b {
		s.pos = start
		return false
	}
	s.pos++
	s.while(space)
	return true
}

// Token consumes a token, which may be empty.
func (s *Scanner) Token() string { return s.while(tokenByte).In(s.text) }

// Word consumes the next run of bytes that are not white space.
func (s *Scanner) Word() Span {
	s.while(space)
	return s.until(space)
}

// Value consumes all that is left, and returns it without white space around it.
func (s *Scanner) Value() string {
	s.while(space)
	return s.trim(s.rest()).In(s.text)
}

// Atom consumes the bytes up to white space, a parameter, or a list's next item.
func (s *Scanner) Atom() Span { return s.until(space | semicolon | comma) }

// quoted consumes a quoted string, and returns what is between the quotes. If
// they are not closed, it consumes nothing.
func (s *Scanner) quoted() (inner Span, closed bool) {
	for i := s.pos + 1; i < len(s.text); i++ {
		switch s.text[i] {
		case '\\':
			i++
		case '"':
			inner = Span{s.pos + 1, i}
			s.pos = i + 1
			return inner, true
		}
	}
	return Span{}, false
}
