package siplex

import "strings"

// A URI is one of any scheme, cut as a SIP URI is:
//
//	scheme:user:password@host:port;params?headers
type URI struct {
	Scheme      string
	SIP, Secure bool // the scheme is "sip" or "sips"; it is "sips"
	UserInfo    Span // with its "@"
	Place       Span // the host and port; or the number of a "tel" URI
	HostPort         // if SIP
	Params      Span // from the first ";"
	Headers     Span // from the "?"
}

// ParseURI reports false if there is no scheme, or if a SIP URI's host or port is malformed.
func ParseURI(text string, uri Span) (u URI, ok bool) {
	s := Scan(text, uri)
	s.while(space)
	start := s.pos
	if u.Scheme = s.Token(); u.Scheme != "" && s.peek() == ':' {
		s.pos++
	} else {
		u.Scheme, s.pos = "", start
	}
	u.UserInfo = s.userInfo()
	u.Place = s.until(semicolon | question)
	u.Params = s.until(question)
	u.Headers = s.rest()

	u.Secure = EqualFold(u.Scheme, "sips")
	u.SIP = u.Secure || EqualFold(u.Scheme, "sip")
	if !u.SIP {
		return u, u.Scheme != ""
	}
	s = Scan(text, u.Place)
	u.HostPort, ok = s.hostPort()
	// White space can only be at the very end.
	return u, ok && (s.pos == u.Place.End || s.Done() && s.pos == uri.End)
}

// userInfo consumes the bytes up to and with an "@". Some phones leave the "@" of
// a Call-ID in Replaces unescaped, and that one does not count.
func (s *Scanner) userInfo() Span {
	user := Span{s.pos, s.pos + strings.IndexByte(s.text[s.pos:], '@') + 1}
	if _, headers, ok := strings.Cut(user.In(s.text), "?"); ok && containsFold(headers, "replaces=") {
		user.End = user.Start
	}
	s.pos = user.End
	return user
}

// EachParam gives each of the URI's own parameters to visit.
func (u *URI) EachParam(text string, visit func(Param)) {
	for s := Scan(text, u.Params); s.peek() == ';'; {
		start := s.pos
		s.pos++
		p := Param{Name: s.until(equals | semicolon).In(text)}
		if s.peek() == '=' {
			s.pos++
			p.Value = s.until(semicolon)
		}
		p.Whole = Span{start, s.pos}
		visit(p)
	}
}

// Header returns the value of one of the URI's headers, still escaped.
func (u *URI) Header(text, name string) string {
	for header := range strings.SplitSeq(strings.TrimPrefix(u.Headers.In(text), "?"), "&") {
		if key, value, _ := strings.Cut(header, "="); EqualFold(key, name) {
			return value
		}
	}
	return ""
}

// A HostPort is a host, with a port or without. An IPv6 host has its brackets.
type HostPort struct{ Host, Port Span }

// End returns where the two end.
func (h HostPort) End() int { return max(h.Host.End, h.Port.End) }

func (s *Scanner) hostPort() (h HostPort, ok bool) {
	if start := s.pos; s.peek() == '[' {
		_, ok = s.through(']')
		h.Host = Span{start, s.pos}
	} else {
		h.Host = s.while(tokenByte)
		ok = !h.Host.Empty()
	}
	if ok && s.Accept(':') {
		h.Port = s.while(digit)
		_, ok = Port(h.Port.In(s.text))
	}
	return h, ok
}
