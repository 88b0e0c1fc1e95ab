package sip

import (
	"errors"
	"fmt"
	"strings"
)

// Errors quote nothing from the message, so they are safe to log.
var (
	errStartLine   = errors.New("not a request or status line")
	errHeaderLine  = errors.New("malformed header line")
	errUnfinished  = errors.New("no empty line after the headers")
	errMissing     = errors.New("needs Via and exactly one each of From, To, Call-ID and CSeq")
	errCSeq        = errors.New("malformed CSeq")
	errLength      = errors.New("malformed or conflicting Content-Length")
	errShortBody   = errors.New("body is shorter than its Content-Length")
	errVia         = errors.New("malformed Via")
	errAddress     = errors.New("malformed address in a header")
	errURI         = errors.New("malformed URI")
	errSDP         = errors.New("malformed c= or m= line in SDP")
	errLongHead    = fmt.Errorf("headers are over %d bytes", maxHead)
	errLongMessage = fmt.Errorf("message is over %d bytes", maxMessage)
	errManyFields  = fmt.Errorf("over %d addresses in headers", maxFields)
	errLargeSDP    = fmt.Errorf("over %d streams or %d addresses in SDP", maxStreams, maxBodyFields)
	errNesting     = fmt.Errorf("multipart body is over %d deep", maxNesting)
)

// A method is one of those that the ALG treats specially, or methodOther.
type method uint8

const (
	methodOther method = iota
	methodInvite
	methodAck
	methodBye
	methodPrack
	methodUpdate
	methodRegister
	methodSubscribe
	methodNotify
	methodRefer
)

func parseMethod(s string) method {
	switch s {
	case "INVITE":
		return methodInvite
	case "ACK":
		return methodAck
	case "BYE":
		return methodBye
	case "PRACK":
		return methodPrack
	case "UPDATE":
		return methodUpdate
	case "REGISTER":
		return methodRegister
	case "SUBSCRIBE":
		return methodSubscribe
	case "NOTIFY":
		return methodNotify
	case "REFER":
		return methodRefer
	}
	return methodOther
}

// A message says where the addresses are in a request or response, and holds
// the few values that decide how long they matter.
type message struct {
	text string
	seed seed

	status     int // 0 in a request
	method     method
	methodName string // from CSeq
	cseq       int64
	callID     string
	fromTag    string
	toTag      string
	toURI      string
	branch     string // of the first Via
	vias       int
	seen       [4]int // how many of From, To, Call-ID and CSeq

	signed         bool // has an Identity header
	wildcard       bool // Contact: *
	expires        expiry
	sessionExpires expiry
	event          string
	subscription   expiry // from Subscription-State; zero once terminated
	noReferSub     bool

	fields   []field // in the start line and headers
	body     []field // in SDP, but for those in streams and sessions
	streams  []stream
	sessions []span // session-level connection addresses
	lengths  []length
}

func (m *message) digest(s string) digest { return m.seed.digest(s) }

func (m *message) isRequest() bool { return m.status == 0 }
func (m *message) succeeded() bool { return m.status/100 == 2 }

// parse reads text into m, reusing m's slices. Bytes after the body that
// Content-Length announces are ignored.
func (m *message) parse(text string, seed seed) error {
	*m = message{
		text: text, seed: seed,
		fields: m.fields[:0], body: m.body[:0], streams: m.streams[:0],
		sessions: m.sessions[:0], lengths: m.lengths[:0],
	}
	if len(text) > maxMessage {
		return errLongMessage
	}
	first, err := parseStartLine(text, len(text)-len(strings.TrimLeft(text, "\r\n")))
	if err != nil {
		return err
	}
	if m.status = first.status; m.isRequest() {
		if err := m.parseURI(field{kind: kindRequestURI, uri: first.uri}); err != nil {
			return err
		}
	}
	var c content
	body, err := c.parseHeaders(text, span{first.next, len(text)}, m)
	switch {
	case err != nil:
		return err
	case body.start > maxHead:
		return errLongHead
	case m.vias == 0 || m.seen != [4]int{1, 1, 1, 1} || m.callID == "":
		return errMissing
	case m.isRequest() && first.method != m.methodName:
		return errCSeq
	case c.length > body.end-body.start:
		return errShortBody
	case !c.digits.empty():
		body.end = body.start + c.length
	}
	m.numberVias()
	return m.parseBody(c, body, 0)
}

type startLine struct {
	method string
	uri    span
	status int
	next   int // where the headers start
}

func parseStartLine(text string, pos int) (startLine, error) {
	const version = "SIP/2.0"
	l, next := line(text, span{pos, len(text)})
	s := scan(text, l)
	first, second := s.word(), s.word()
	if equalFold(first.in(text), version) {
		code, ok := number(second.in(text))
		if !ok || code < 100 || code > 699 {
			return startLine{}, errStartLine
		}
		return startLine{status: int(code), next: next}, nil
	}
	name := scan(text, l)
	if name.while(isToken) != first || !equalFold(s.word().in(text), version) || !s.done() {
		return startLine{}, errStartLine
	}
	return startLine{method: first.in(text), uri: second, next: next}, nil
}

// content is what the headers of a message or body part say about its body.
type content struct {
	mediaType span
	digits    span // of Content-Length
	length    int
	encoded   bool // compressed or in base64
}

// parseHeaders reads the headers at the start of s and returns what follows
// them. Those that are not about the body go to m, unless it is nil.
func (c *content) parseHeaders(text string, s span, m *message) (span, error) {
	for {
		l, next := line(text, s)
		if next == s.start || text[next-1] != '\n' {
			return s, errUnfinished
		}
		if s.start = next; l.empty() {
			return s, nil
		}
		for !s.empty() && (text[s.start] == ' ' || text[s.start] == '\t') {
			var fold span
			fold, s.start = line(text, s)
			l.end = fold.end
		}
		value := scan(text, l)
		name := value.token()
		if name == "" || !value.accept(':') {
			return s, errHeaderLine
		}
		h := lookUpHeader(name)
		err := c.parseHeader(h, value)
		if err == nil && m != nil {
			err = m.parseHeader(h, value)
		}
		if err != nil {
			return s, err
		}
	}
}

func (c *content) parseHeader(h header, s scanner) error {
	switch h {
	case headerContentType:
		c.mediaType = span{s.pos, s.end}
	case headerContentLength:
		digits := s.word()
		n, ok := number(digits.in(s.text))
		if !ok || !s.done() || !c.digits.empty() {
			return errLength
		}
		c.digits, c.length = digits, int(min(n, maxMessage+1))
	case headerEncoding:
		switch strings.ToLower(s.token()) {
		case "", "identity", "binary", "7bit", "8bit":
		default:
			c.encoded = true
		}
	}
	return nil
}
