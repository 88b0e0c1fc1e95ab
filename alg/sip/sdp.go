package sip

import (
	"strings"

	"customeredge/alg"
)

// discardPort is what SDP writes where a port is required but nothing listens.
const discardPort = 9

// A stream is one m= section.
type stream struct {
	port    span
	host    span // of the c= line that applies, if that is IPv4
	ownHost bool // the section has its own c= line
	proto   alg.Proto
	rtp     bool // RTP over UDP, so there is RTCP to think of
	muxOnly bool

	rtcpPort, rtcpHost span // from a=rtcp

	connectionAt int    // the end of the line that a new c= line would follow
	end          int    // the end of the last line
	newline      string // as this SDP writes it
}

// parseSDP reads the lines that hold addresses and skips all others.
func (m *message) parseSDP(rest span) error {
	var session span
	var st *stream
	newline := "\r\n"
	for !rest.empty() {
		var l span
		l, rest.start = line(m.text, rest)
		if l.end-l.start < 2 || m.text[l.start+1] != '=' {
			continue
		}
		if rest.start > l.end && m.text[l.end] == '\n' {
			newline = "\n"
		}
		s := scan(m.text, span{l.start + 2, l.end})
		switch m.text[l.start] {
		case 'o':
			m.parseOrigin(s)
		case 'm':
			m.streams = append(m.streams, stream{host: session, connectionAt: l.end, newline: newline})
			if st = &m.streams[len(m.streams)-1]; !st.parseMedia(s) {
				return errSDP
			}
		case 'i':
			if st != nil && st.end == st.connectionAt {
				st.connectionAt = l.end
			}
		case 'c':
			host, ok := parseConnection(&s)
			switch {
			case !ok:
				return errSDP
			case st == nil:
				session = host
				m.sessions = append(m.sessions, host)
			case st.ownHost: // a further layer
				m.body = append(m.body, hostOnly(kindBody, host))
			default:
				st.host, st.ownHost = host, true
			}
		case 'a':
			m.parseAttribute(st, s)
		}
		if st != nil {
			st.end = l.end
		}
		if len(m.streams) > maxStreams || len(m.body)+len(m.sessions) > maxBodyFields {
			return errLargeSDP
		}
	}
	return nil
}

// parseOrigin takes the last word, since some user names have spaces in them.
func (m *message) parseOrigin(s scanner) {
	var family, host span
	for !s.done() {
		family, host = host, s.word()
	}
	if equalFold(family.in(m.text), "IP4") {
		m.body = append(m.body, hostOnly(kindBody, host))
	}
}

// parseConnection reads "IN IP4 host". The span is empty for other families.
func parseConnection(s *scanner) (host span, ok bool) {
	network, family, host := s.word(), s.word(), s.word()
	if !equalFold(network.in(s.text), "IN") || !equalFold(family.in(s.text), "IP4") {
		return span{}, !host.empty()
	}
	return host, !host.empty()
}

func (st *stream) parseMedia(s scanner) bool {
	s.word()
	s.skipSpace()
	st.port = s.while(isDigit)
	if s.peek() == '/' {
		s.word()
	}
	if _, ok := parsePort(st.port.in(s.text)); !ok || !isSpace(s.peek()) {
		return false
	}
	proto := s.word().in(s.text)
	st.proto = alg.UDP
	if hasPrefixFold(proto, "TCP") {
		st.proto = alg.TCP
	}
	st.rtp = st.proto == alg.UDP && strings.Contains(strings.ToUpper(proto), "RTP/")
	return proto != ""
}

// parseAttribute skips a malformed attribute, as its receiver will.
func (m *message) parseAttribute(st *stream, s scanner) {
	name := s.token()
	s.accept(':')
	switch {
	case equalFold(name, "candidate"):
		m.parseCandidate(s)
	case equalFold(name, "remote-candidates"):
		for !s.done() && len(m.body) <= maxBodyFields {
			s.word()
			host, port := s.word(), s.word()
			m.addSocket(host, port, alg.UDP, true)
		}
	case st == nil:
	case equalFold(name, "rtcp-mux-only"):
		st.muxOnly = true
	case equalFold(name, "rtcp"):
		port := s.word()
		if _, ok := parsePort(port.in(m.text)); !ok {
			return
		}
		if s.done() {
			st.rtcpPort, st.rtcpHost = port, span{}
		} else if host, _ := parseConnection(&s); !host.empty() {
			st.rtcpPort, st.rtcpHost = port, host
		}
	}
}

func (m *message) parseCandidate(s scanner) {
	s.word() // foundation
	s.word() // component
	proto := alg.UDP
	if hasPrefixFold(s.word().in(m.text), "TCP") {
		proto = alg.TCP
	}
	s.word() // priority
	host, port := s.word(), s.word()
	m.addSocket(host, port, proto, false)

	host, port = span{}, span{}
	for !s.done() {
		switch name, value := s.word().in(m.text), s.word(); {
		case equalFold(name, "raddr"):
			host = value
		case equalFold(name, "rport"):
			port = value
		}
	}
	m.addSocket(host, port, proto, true)
}

func (m *message) addSocket(host, port span, proto alg.Proto, inert bool) {
	if !host.empty() {
		f := m.socket(host, port, proto)
		f.inert = f.inert || inert
		m.body = append(m.body, f)
	}
}

// socket returns the field for a host and port in SDP. A port that means
// "nowhere" stays as it is.
func (m *message) socket(host, port span, proto alg.Proto) field {
	if n, ok := parsePort(port.in(m.text)); !ok || n == 0 || n == discardPort {
		return hostOnly(kindBody, host)
	}
	return field{kind: kindBody, host: host, port: port, proto: proto}
}
