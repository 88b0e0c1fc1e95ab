package sip

import "customeredge/internal/siplex"

// counts say how often a message has each header that it must have once.
type counts struct{ from, to, callID, cseq int }

func (m *message) parseHeader(h siplex.Header, s siplex.Scanner) (err error) {
	if len(m.fields) > maxFields {
		return errManyFields
	}
	switch h {
	case siplex.From:
		m.seen.from++
		_, m.fromTag, err = m.parseParty(&s)
	case siplex.To:
		m.seen.to++
		m.toURI, m.toTag, err = m.parseParty(&s)
	case siplex.CallID:
		m.seen.callID++
		m.callID = s.Value()
	case siplex.CSeq:
		m.seen.cseq++
		err = m.parseCSeq(&s)
	case siplex.Via:
		err = m.parseVias(&s)
	case siplex.Contact:
		if star := s; star.Accept('*') && star.Done() {
			m.wildcard = true
			break
		}
		err = m.parseAddresses(kindContact, &s)
	case siplex.Route:
		err = m.parseAddresses(kindRoute, &s)
	case siplex.RecordRoute, siplex.Path, siplex.ServiceRoute:
		err = m.parseAddresses(kindRecorded, &s)
	case siplex.ReferTo:
		err = m.parseAddresses(kindReferTo, &s)
	case siplex.PAssertedIdentity, siplex.PPreferredIdentity, siplex.RemotePartyID, siplex.ReferredBy,
		siplex.Diversion, siplex.HistoryInfo, siplex.ReplyTo, siplex.PAssociatedURI, siplex.PCalledPartyID:
		// Nothing is routed by these, so a sloppy one need not cost the call.
		_ = m.parseAddresses(kindIdentity, &s)
	case siplex.Identity:
		m.signed = true
	case siplex.Expires:
		m.expires = parseExpiry(s.Token())
	case siplex.SessionExpires:
		m.sessionExpires = parseExpiry(s.Token())
	case siplex.Event:
		m.event = s.Token()
	case siplex.SubscriptionState:
		m.parseSubscriptionState(&s)
	case siplex.ReferSub:
		m.noReferSub = siplex.EqualFold(s.Token(), "false")
	}
	return err
}

func (m *message) parseCSeq(s *siplex.Scanner) error {
	number, name, ok := s.CSeq()
	if !ok {
		return errCSeq
	}
	m.cseq, m.methodName, m.method = number, name, parseMethod(name)
	return nil
}

func (m *message) parseSubscriptionState(s *siplex.Scanner) {
	if siplex.EqualFold(s.Token(), "terminated") {
		m.subscription = expiry{stated: true}
		return
	}
	s.Params(func(p siplex.Param) {
		if p.Is("expires") {
			m.subscription = parseExpiry(p.Value.In(m.text))
		}
	})
}

func (m *message) parseParty(s *siplex.Scanner) (uri, tag string, err error) {
	a, err := m.parseAddress(kindParty, s)
	if err == nil && !s.Done() {
		err = errAddress
	}
	return a.URI.In(m.text), a.Tag.In(m.text), err
}

func (m *message) parseAddresses(k kind, s *siplex.Scanner) error {
	for !s.Done() && len(m.fields) <= maxFields {
		if _, err := m.parseAddress(k, s); err != nil {
			return err
		}
		s.Accept(',')
	}
	return nil
}

func (m *message) parseAddress(k kind, s *siplex.Scanner) (siplex.Address, error) {
	a, sure := s.Address()
	if !sure {
		return a, errAddress
	}
	f := field{
		kind: k, uri: a.URI, form: formBare, spaced: a.Spaced, named: a.Named(),
		tag: a.Tag, expires: parseExpiry(a.Expires.In(m.text)),
	}
	if a.Bracketed {
		f.form = formBracketed
	}
	err := m.parseURI(&f)
	if err == nil && a.Junk {
		err = errAddress
	}
	return a, err
}

// parseURI completes f from f.uri and adds it, if it is a SIP URI.
func (m *message) parseURI(f *field) error {
	u, ok := siplex.ParseURI(m.text, f.uri)
	if !ok {
		return errURI
	}
	if !u.SIP {
		return nil
	}
	f.user = m.digest(u.UserInfo.In(m.text))
	f.hint = f.user
	f.setHostPort(u.HostPort)
	f.hasParams = !u.Headers.Empty()

	var transport, maddr span
	u.EachParam(m.text, func(p siplex.Param) {
		if f.setToken(p) {
			return
		}
		f.hasParams = true
		switch {
		case p.Is(tokenParam): // an earlier gateway's
		case p.Is("maddr"):
			maddr = p.Value
		case p.Is("transport"):
			transport = p.Value
			fallthrough
		default:
			f.hint = f.hint.withParam(m.digest(p.Whole.In(m.text)))
		}
	})
	f.setTransport(transport.In(m.text), u.Secure)
	if f.kind == kindParty || f.kind == kindIdentity {
		f.defaultPort = 0 // the host is a domain here, not a socket
	}
	m.add(f, maddr)
	return nil
}

// add appends f. If there is a maddr, packets go there and the host is only a name.
func (m *message) add(f *field, maddr span) {
	if maddr.Empty() {
		m.fields = append(m.fields, *f)
		return
	}
	name := hostOnly(f.kind, f.host)
	name.hint, name.viasAbove = f.hint.besideMaddr(), f.viasAbove
	socket := *f
	socket.host = maddr
	m.fields = append(m.fields, name, socket)
}
