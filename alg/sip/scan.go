package sip

import (
	"net/netip"
	"strings"
	"time"
)

// A span is a range of a message's bytes. No field starts a message, so the
// zero span means that there is none.
type span struct{ start, end int }

func (s span) in(text string) string { return text[s.start:s.end] }
func (s span) empty() bool           { return s.start == s.end }

// A scanner reads one header value or SDP line. Line breaks inside a value
// are folds, so they count as white space.
type scanner struct {
	text     string
	pos, end int
}

func scan(text string, s span) scanner { return scanner{text, s.start, s.end} }

// peek returns the next byte, or 0 at the end.
func (s *scanner) peek() byte {
	if s.pos == s.end {
		return 0
	}
	return s.text[s.pos]
}

func (s *scanner) skipSpace() {
	for s.pos < s.end && isSpace(s.text[s.pos]) {
		s.pos++
	}
}

// done reports whether only white space is left.
func (s *scanner) done() bool {
	s.skipSpace()
	return s.pos == s.end
}

// accept consumes c and the white space around it, or nothing.
func (s *scanner) accept(c byte) bool {
	start := s.pos
	s.skipSpace()
	if s.peek() != c {
		s.pos = start
		return false
	}
	s.pos++
	s.skipSpace()
	return true
}

func (s *scanner) while(ok func(byte) bool) span {
	start := s.pos
	for s.pos < s.end && ok(s.text[s.pos]) {
		s.pos++
	}
	return span{start, s.pos}
}

func (s *scanner) token() string { return s.while(isToken).in(s.text) }

// word returns the next run of bytes that are not white space.
func (s *scanner) word() span {
	s.skipSpace()
	return s.while(func(c byte) bool { return !isSpace(c) })
}

// atom returns the bytes up to white space or the end of a parameter.
func (s *scanner) atom() span {
	return s.while(func(c byte) bool { return !isSpace(c) && c != ';' && c != ',' })
}

// quoted consumes a quoted string and returns what is between the quotes.
func (s *scanner) quoted() (span, bool) {
	for i := s.pos + 1; i < s.end; i++ {
		switch s.text[i] {
		case '\\':
			i++
		case '"':
			inner := span{s.pos + 1, i}
			s.pos = i + 1
			return inner, true
		}
	}
	return span{}, false
}

// A param is one ";name=value".
type param struct {
	name         string
	value, whole span
}

func (p param) is(name string) bool { return equalFold(p.name, name) }

// param consumes a header parameter. After an unclosed quote it reports false
// and leaves the quote for the caller to stumble on.
func (s *scanner) param() (p param, ok bool) {
	start := s.pos
	if !s.accept(';') {
		return p, false
	}
	p.name, ok = s.token(), true
	if s.accept('=') {
		if s.peek() == '"' {
			p.value, ok = s.quoted()
		} else {
			p.value = s.atom()
		}
	}
	p.whole = span{start, s.pos}
	return p, ok
}

// line returns the line at the start of s without its ending, and where the
// next one starts.
func line(text string, s span) (l span, next int) {
	l, next = s, s.end
	if n := strings.IndexByte(s.in(text), '\n'); n >= 0 {
		l.end, next = s.start+n, s.start+n+1
	}
	if !l.empty() && text[l.end-1] == '\r' {
		l.end--
	}
	return l, next
}

func isSpace(c byte) bool  { return c == ' ' || c == '\t' || c == '\r' || c == '\n' }
func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }
func isHost(c byte) bool   { return isLetter(c) || isDigit(c) || c == '.' || c == '-' || c == '_' }
func isToken(c byte) bool  { return isHost(c) || strings.IndexByte("!%*+`'~", c) >= 0 }

// equalFold compares with ASCII text. Comparing lengths first is quicker, and
// keeps out the Unicode letters that fold to ASCII ones.
func equalFold(s, ascii string) bool { return len(s) == len(ascii) && strings.EqualFold(s, ascii) }

func hasPrefixFold(s, ascii string) bool {
	return len(s) >= len(ascii) && strings.EqualFold(s[:len(ascii)], ascii)
}

// number parses up to ten decimal digits.
func number(s string) (n int64, ok bool) {
	if s == "" || len(s) > 10 {
		return 0, false
	}
	for i := range len(s) {
		if !isDigit(s[i]) {
			return 0, false
		}
		n = n*10 + int64(s[i]-'0')
	}
	return n, true
}

func parsePort(s string) (uint16, bool) {
	n, ok := number(s)
	return uint16(n), ok && n <= 0xffff
}

// parseIPv4 differs from netip in taking leading zeros, as SIP's grammar does.
func parseIPv4(s string) (netip.Addr, bool) {
	var ip [4]byte
	for i := range ip {
		part, rest, more := strings.Cut(s, ".")
		n, ok := number(part)
		if !ok || len(part) > 3 || n > 255 || more != (i < 3) {
			return netip.Addr{}, false
		}
		ip[i], s = byte(n), rest
	}
	return netip.AddrFrom4(ip), true
}

// An expiry is a time that a message may state.
type expiry struct {
	d      time.Duration
	stated bool
}

func parseExpiry(s string) expiry {
	n, ok := number(s)
	return expiry{time.Duration(min(n, int64(maxExpiry/time.Second))) * time.Second, ok}
}

func (e expiry) or(fallback time.Duration) time.Duration {
	if e.stated {
		return e.d
	}
	return fallback
}
