// Package sip reads what call tracking needs from SIP and SDP. It takes what
// phones send and captures cut short, and checks no more than it must to tell
// SIP from other traffic.
package sip

import (
	"bytes"
	"net/url"
	"strconv"
	"strings"
)

const version = "SIP/2.0"

// A Message is a request or a response. Its strings share the whole message's
// memory, so clone those that are kept.
type Message struct {
	Method string // of a response, that of its request
	Status int    // zero in a request
	Phrase string

	CallID   string
	CSeq     uint32
	From, To Address
	Contact  Address
	Branch   string // of the top Via
	Vias     int    // one at the requester, and one more past each proxy

	Agent       string
	Reason      string
	Credentials bool
	ReferTo     Address
	Referred    bool   // it has a Referred-By
	Related     string // the Call-ID in Replaces or Join

	contentType string
	length      int // from Content-Length, or -1
	body        string
}

// Likely reports, in a few nanoseconds for most other data, whether data
// starts as a SIP message does.
func Likely(data []byte) bool {
	if len(data) < len(version) || !isUpper(data[0]) || !isUpper(data[1]) {
		return false
	}
	line, _, _ := bytes.Cut(data, []byte("\n"))
	return bytes.HasPrefix(line, []byte(version+" ")) || bytes.HasSuffix(bytes.TrimRight(line, " \r"), []byte(" "+version))
}

// Parse reads a message. It reports false unless there is a start line, a
// Call-ID, and a CSeq that fits the start line.
func Parse(text string) (m Message, ok bool) {
	m.length = -1
	line, rest := cutLine(text)
	if !m.startLine(line) {
		return m, false
	}
	var cseq string
	m.body = headers(rest, func(name, value string) {
		if is(name, "CSeq") {
			cseq = value
		} else {
			m.header(name, value)
		}
	})
	if m.length >= 0 && m.length < len(m.body) {
		m.body = m.body[:m.length]
	}
	number, method := cutWord(cseq)
	n, err := strconv.ParseUint(number, 10, 32)
	fits := m.Status != 0 || m.Method == method
	m.Method, m.CSeq = method, uint32(n)
	return m, err == nil && m.CallID != "" && method != "" && fits
}

func (m *Message) startLine(line string) bool {
	first, rest := cutWord(line)
	second, third := cutWord(rest)
	if first != version {
		m.Method = first
		return strings.HasSuffix(third, version)
	}
	m.Status, _ = strconv.Atoi(second)
	m.Phrase = third
	return 100 <= m.Status && m.Status <= 699
}

func (m *Message) header(name, value string) {
	switch {
	case is(name, "Via"), is(name, "v"):
		if m.Vias == 0 {
			top, _, _ := strings.Cut(value, ",")
			m.Branch, _ = param(top, "branch")
		}
		m.Vias += 1 + strings.Count(value, ",")
	case is(name, "From"), is(name, "f"):
		m.From = parseAddress(value)
	case is(name, "To"), is(name, "t"):
		m.To = parseAddress(value)
	case is(name, "Call-ID"), is(name, "i"):
		m.CallID = value
	case is(name, "Contact"), is(name, "m"):
		m.Contact = parseAddress(value)
	case is(name, "Content-Type"), is(name, "c"):
		m.contentType = value
	case is(name, "Content-Length"), is(name, "l"):
		if n, err := strconv.ParseUint(value, 10, 30); err == nil {
			m.length = int(n)
		}
	case is(name, "User-Agent"), is(name, "Server"):
		m.Agent = value
	case is(name, "Reason"):
		m.Reason = value
	case is(name, "Authorization"), is(name, "Proxy-Authorization"):
		m.Credentials = true
	case is(name, "Refer-To"), is(name, "r"):
		m.ReferTo = parseAddress(value)
	case is(name, "Referred-By"), is(name, "b"):
		m.Referred = true
	case is(name, "Replaces"), is(name, "Join"):
		m.Related = beforeParams(value)
	}
}

// Cause returns the Q.850 cause in the Reason header, or 0.
func (m *Message) Cause() int {
	for reason := range strings.SplitSeq(m.Reason, ",") {
		if is(beforeParams(reason), "Q.850") {
			cause, _ := param(reason, "cause")
			n, _ := strconv.Atoi(cause)
			return n
		}
	}
	return 0
}

// An Address is the value of From, To, Contact or Refer-To.
type Address struct {
	Name, URI string
	Tag       string
	Focus     bool // it is a conference (RFC 4579)
}

func parseAddress(value string) (a Address) {
	if strings.HasPrefix(value, `"`) {
		a.Name, value = cutQuoted(value)
	}
	params := value
	if name, rest, ok := strings.Cut(value, "<"); ok {
		if a.Name == "" {
			a.Name = strings.TrimSpace(name)
		}
		a.URI, params, _ = strings.Cut(rest, ">")
	} else {
		a.URI = beforeParams(value)
	}
	a.Tag, _ = param(params, "tag")
	_, a.Focus = param(params, "isfocus")
	return a
}

// Bare returns the URI without its password, parameters and headers.
func (a Address) Bare() string {
	user, host, ok := strings.Cut(a.URI, "@")
	if !ok {
		return cutAny(a.URI, ";?")
	}
	scheme, user, ok := strings.Cut(user, ":")
	if !ok {
		return scheme + "@" + cutAny(host, ";?")
	}
	return scheme + ":" + cutAny(user, ":") + "@" + cutAny(host, ";?")
}

// User returns the URI's user or number, or its host if it has neither.
func (a Address) User() string {
	_, rest, _ := strings.Cut(a.URI, ":")
	return cutAny(rest, "@:;?")
}

// Replaces returns the Call-ID that the URI of an attended transfer names.
func (a Address) Replaces() string {
	_, fields, _ := strings.Cut(a.URI, "?")
	for field := range strings.SplitSeq(fields, "&") {
		if name, value, _ := strings.Cut(field, "="); is(name, "Replaces") {
			value, _ = url.PathUnescape(value)
			return beforeParams(value)
		}
	}
	return ""
}
