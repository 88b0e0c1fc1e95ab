package sip

func (m *message) parseVias(s scanner) error {
	for len(m.fields) <= maxFields {
		if !m.parseVia(&s) {
			return errVia
		}
		if s.done() {
			break
		}
		if !s.accept(',') {
			return errVia
		}
	}
	return nil
}

func (m *message) parseVia(s *scanner) bool {
	if s.token() == "" || !s.accept('/') || s.token() == "" || !s.accept('/') {
		return false
	}
	f := field{kind: kindVia, top: m.vias == 0}
	f.setTransport(s.token(), false)
	s.skipSpace()
	if !f.parseHostPort(s) {
		return false
	}
	var branch, maddr, received, rport span
	for p, ok := s.param(); ok; p, ok = s.param() {
		switch {
		case f.setToken(p):
		case p.is("branch"):
			branch = p.value
		case p.is("maddr"):
			maddr = p.value
		case p.is("received"):
			received = p.value
		case p.is("rport"):
			if _, ok := parsePort(p.value.in(m.text)); ok {
				rport = p.value
			}
		}
	}
	if f.top {
		m.branch = branch.in(m.text)
	}
	f.hint = m.digest(branch.in(m.text)) - hopStep*digest(m.vias)
	m.vias++
	m.add(f, maddr)

	if received.empty() && rport.empty() {
		return true
	}
	// Whichever of the two is missing, the sent-by stands in for it.
	seen := field{
		kind: kindReceived, top: f.top, hint: f.hint, proto: f.proto, defaultPort: f.defaultPort,
		host: received, port: rport, inert: true,
	}
	if received.empty() {
		seen.host, seen.keepHost = f.host, true
	}
	if rport.empty() {
		seen.port, seen.keepPort = f.port, true
	}
	m.fields = append(m.fields, seen)
	return true
}

// hopStep leaves room between hints for the host beside a maddr.
const hopStep = 2

// numberVias makes each Via's hint count hops from the bottom of the stack,
// where it stays whatever is pushed or popped. Old clients send no branch.
func (m *message) numberVias() {
	for i := range m.fields {
		if f := &m.fields[i]; f.kind == kindVia || f.kind == kindReceived {
			f.hint += hopStep * digest(m.vias)
		}
	}
}
