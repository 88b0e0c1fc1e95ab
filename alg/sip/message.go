package sip

import (
	"errors"
	"fmt"

	"customeredge/internal/siplex"
)

// Errors quote nothing from the message, so they are safe to log.
var (
	errMissing     = errors.New("needs Via and exactly one each of From, To, Call-ID and CSeq")
	errCSeq        = errors.New("malformed CSeq")
	errVia         = errors.New("malformed Via")
	errAddress     = errors.New("malformed address in a header")
	errURI         = errors.New("malformed URI")
	errSDP         = errors.New("malformed c= or m= line in SDP")
	errLongHead    = fmt.Errorf("headers are over %d bytes", maxHead)
	errLongMessage = fmt.Errorf("message is over %d bytes", maxMessage)
	errManyFields  = fmt.Errorf("over %d addresses in headers", maxFields)
	errLargeSDP    = fmt.Errorf("over %d streams or %d addresses in SDP", maxStreams, maxBodyFields)
	errNesting     = fmt.Errorf("multipart body is over %d deep", siplex.MaxNesting)
)

// A method is one of those that the ALG treats specially, or methodOther.
type method uint8

const (
	methodOther method = iota
	methodInvite
	methodAck
	methodCancel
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
	case "CANCEL":
		return methodCancel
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

type span = siplex.Span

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
	symmetric  bool   // it has rport
	vias       int
	seen       counts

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
	families []family
	lengths  []length

	candidates []candidate
	lite       bool // a=ice-lite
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
		sessions: m.sessions[:0], lengths: m.lengths[:0], candidates: m.candidates[:0], families: m.families[:0],
	}
	if len(text) > maxMessage {
		return errLongMessage
	}
	first, err := siplex.ParseStartLine(text)
	if err != nil {
		return err
	}
	m.status = first.Status
	if m.isRequest() {
		if err := m.parseURI(&field{kind: kindRequestURI, uri: first.URI}); err != nil {
			return err
		}
	}
	head, err := siplex.ParseHead(text, first.Rest, m.parseHeader)
	switch {
	case err != nil:
		return err
	case len(m.fields) > maxFields:
		return errManyFields
	case head.Rest.Start > maxHead:
		return errLongHead
	case m.vias == 0 || m.seen != counts{1, 1, 1, 1} || m.callID == "":
		return errMissing
	case m.isRequest() && first.Method != m.methodName:
		return errCSeq
	}
	body, err := head.Body()
	if err != nil {
		return err
	}
	m.numberVias()
	return m.parseBody(&head, body, 0)
}
