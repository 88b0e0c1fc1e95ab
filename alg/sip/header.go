package sip

import (
	"strings"
)

// A header is a class of headers that are read alike.
type header uint8

const (
	headerOther header = iota
	headerFrom
	headerTo
	headerCallID
	headerCSeq
	headerVia
	headerContact
	headerRoute
	headerRecorded
	headerReferTo
	headerUser
	headerIdentity
	headerExpires
	headerSessionExpires
	headerEvent
	headerSubscriptionState
	headerReferSub
	headerContentType
	headerContentLength
	headerEncoding
)

func lookUpHeader(name string) header {
	var lower [len("content-transfer-encoding")]byte
	if len(name) > len(lower) {
		return headerOther
	}
	for i := range len(name) {
		lower[i] = name[i] | 0x20 // turns no other token byte into a letter or hyphen
	}
	switch string(lower[:len(name)]) {
	case "from", "f":
		return headerFrom
	case "to", "t":
		return headerTo
	case "call-id", "i":
		return headerCallID
	case "cseq":
		return headerCSeq
	case "via", "v":
		return headerVia
	case "contact", "m":
		return headerContact
	case "route":
		return headerRoute
	case "record-route", "path", "service-route":
		return headerRecorded
	case "refer-to", "r":
		return headerReferTo
	case "p-asserted-identity", "p-preferred-identity", "remote-party-id", "referred-by", "b",
		"diversion", "history-info", "reply-to", "p-associated-uri", "p-called-party-id":
		return headerUser
	case "identity", "y":
		return headerIdentity
	case "expires":
		return headerExpires
	case "session-expires", "x":
		return headerSessionExpires
	case "event", "o":
		return headerEvent
	case "subscription-state":
		return headerSubscriptionState
	case "refer-sub":
		return headerReferSub
	case "content-type", "c":
		return headerContentType
	case "content-length", "l":
		return headerContentLength
	case "content-encoding", "e", "content-transfer-encoding":
		return headerEncoding
	}
	return headerOther
}

func (m *message) parseHeader(h header, s scanner) (err error) {
	if h >= headerFrom && h <= headerCSeq {
		m.seen[h-headerFrom]++
	}
	switch h {
	case headerFrom:
		_, m.fromTag, err = m.parseParty(s)
	case headerTo:
		m.toURI, m.toTag, err = m.parseParty(s)
	case headerCallID:
		m.callID = s.word().in(m.text)
	case headerCSeq:
		err = m.parseCSeq(s)
	case headerVia:
		err = m.parseVias(s)
	case headerContact:
		if star := s; star.accept('*') && star.done() {
			m.wildcard = true
			break
		}
		err = m.parseAddresses(kindContact, s)
	case headerRoute:
		err = m.parseAddresses(kindRoute, s)
	case headerRecorded:
		err = m.parseAddresses(kindRecorded, s)
	case headerReferTo:
		err = m.parseAddresses(kindReferTo, s)
	case headerUser:
		// Nothing is routed by these, so a sloppy one need not cost the call.
		_ = m.parseAddresses(kindIdentity, s)
	case headerIdentity:
		m.signed = true
	case headerExpires:
		m.expires = parseExpiry(s.token())
	case headerSessionExpires:
		m.sessionExpires = parseExpiry(s.token())
	case headerEvent:
		m.event = s.token()
	case headerSubscriptionState:
		m.parseSubscriptionState(s)
	case headerReferSub:
		m.noReferSub = equalFold(s.token(), "false")
	}
	if len(m.fields) > maxFields {
		return errManyFields
	}
	return err
}

func (m *message) parseCSeq(s scanner) error {
	n, ok := number(s.word().in(m.text))
	m.cseq, m.methodName = n, s.word().in(m.text)
	m.method = parseMethod(m.methodName)
	if !ok || m.methodName == "" || !s.done() {
		return errCSeq
	}
	return nil
}

func (m *message) parseSubscriptionState(s scanner) {
	if equalFold(s.token(), "terminated") {
		m.subscription = expiry{stated: true}
		return
	}
	for p, ok := s.param(); ok; p, ok = s.param() {
		if p.is("expires") {
			m.subscription = parseExpiry(p.value.in(m.text))
		}
	}
}

func (m *message) parseParty(s scanner) (uri, tag string, err error) {
	f, err := m.parseAddress(kindParty, &s)
	if err == nil && !s.done() {
		err = errAddress
	}
	return f.uri.in(m.text), f.tag.in(m.text), err
}

func (m *message) parseAddresses(k kind, s scanner) error {
	for !s.done() && len(m.fields) <= maxFields {
		if _, err := m.parseAddress(k, &s); err != nil {
			return err
		}
		if !s.accept(',') && !s.done() {
			return errAddress
		}
	}
	return nil
}

// parseAddress reads a URI with its display name and header parameters.
func (m *message) parseAddress(k kind, s *scanner) (field, error) {
	f := field{kind: k}
	start := s.pos
	if s.peek() == '"' {
		if _, ok := s.quoted(); !ok {
			return f, errAddress
		}
	}
	s.while(func(c byte) bool { return c != '<' && c != ':' })
	if s.peek() == '<' {
		s.pos++
		f.form, f.uri = formBracketed, s.while(func(c byte) bool { return c != '>' })
		if s.peek() != '>' {
			return f, errAddress
		}
		s.pos++
	} else {
		s.pos = start
		f.form, f.uri = formBare, s.atom()
		f.spaced = isSpace(s.peek())
		if strings.Contains(f.uri.in(m.text), ">") {
			return f, errAddress // it would end the brackets that a rewrite may add
		}
	}
	for p, ok := s.param(); ok; p, ok = s.param() {
		switch {
		case p.is("tag"):
			f.tag = p.value
		case p.is("expires"):
			f.expires = parseExpiry(p.value.in(m.text))
		}
	}
	return f, m.parseURI(f)
}

// parseURI completes f from f.uri and adds it, if it is a SIP URI.
func (m *message) parseURI(f field) error {
	s := scan(m.text, f.uri)
	s.skipSpace()
	scheme := s.token()
	if scheme == "" || s.peek() != ':' {
		return errURI
	}
	s.pos++
	secure := equalFold(scheme, "sips")
	if !secure && !equalFold(scheme, "sip") {
		return nil
	}
	user := userInfo(m.text[s.pos:s.end])
	s.pos += len(user)
	f.user = m.digest(user)
	f.hint = f.user
	if !f.parseHostPort(&s) {
		return errURI
	}

	var transport string
	var maddr span
	for s.peek() == ';' {
		p := s.uriParam()
		switch {
		case f.setToken(p):
			continue
		case p.is(tokenParam): // an earlier gateway's
		case p.is("maddr"):
			maddr = p.value
		case p.is("transport"):
			transport = p.value.in(m.text)
			fallthrough
		default:
			f.hint += m.digest(p.whole.in(m.text))
		}
		f.hasParams = true
	}
	if s.peek() == '?' {
		f.hasParams = true
	} else if !s.done() {
		return errURI
	}
	f.setTransport(transport, secure)
	if f.kind == kindParty || f.kind == kindIdentity {
		f.defaultPort = 0 // the host is a domain here, not a socket
	}
	m.add(f, maddr)
	return nil
}

// userInfo returns the start of what follows a URI's scheme, up to and with
// the "@". Some phones leave the "@" of a Call-ID in Replaces unescaped.
func userInfo(s string) string {
	user := s[:strings.IndexByte(s, '@')+1]
	if _, headers, ok := strings.Cut(user, "?"); ok && hasPrefixFold(headers, "replaces=") {
		return ""
	}
	return user
}

func (s *scanner) uriParam() param {
	start := s.pos
	s.pos++
	p := param{name: s.while(func(c byte) bool { return c != '=' && c != ';' && c != '?' }).in(s.text)}
	if s.peek() == '=' {
		s.pos++
		p.value = s.while(func(c byte) bool { return c != ';' && c != '?' })
	}
	p.whole = span{start, s.pos}
	return p
}

func (f *field) parseHostPort(s *scanner) bool {
	if s.peek() == '[' {
		f.host = s.while(func(c byte) bool { return c != ']' })
		if s.peek() != ']' {
			return false
		}
		s.pos++
		f.host.end++
	} else {
		f.host = s.while(isToken)
	}
	f.colon = s.pos
	if s.accept(':') {
		f.port = s.while(isDigit)
		if _, ok := parsePort(f.port.in(s.text)); !ok {
			return false
		}
	}
	f.tokenAt = s.pos
	return !f.host.empty()
}

// add appends f. If there is a maddr, packets go there and the host is only a name.
func (m *message) add(f field, maddr span) {
	if !maddr.empty() {
		name := hostOnly(f.kind, f.host)
		name.hint, f.host = f.hint+1, maddr
		m.fields = append(m.fields, name)
	}
	m.fields = append(m.fields, f)
}
