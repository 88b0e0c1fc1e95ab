package siplex

import "strings"

// An Address is a URI with its display name and the header's parameters, as in
// From, To, Contact and Route.
type Address struct {
	Name      Span // without its quotes
	Quoted    bool // the name may have backslashes to undo
	URI       Span
	Bracketed bool
	Spaced    bool // white space follows a URI that has no brackets

	Tag, Expires Span
	Focus        bool // it is a conference (RFC 4579)
	Junk         bool // something that is no parameter follows the URI
}

// Address consumes one item of a list of addresses. It reports false if it had to
// guess where the URI starts or ends.
func (s *Scanner) Address() (a Address, sure bool) {
	sure = true
	if s.peek() == '"' {
		a.Name, a.Quoted = s.quoted()
		if sure = a.Quoted; !sure {
			s.pos++
		}
		s.while(space)
	}
	start := s.pos
	// A name may hold a comma, and a colon, though it should be quoted then.
	s.until(openAngle | colon)
	s.until(openAngle | semicolon | comma)
	if a.Bracketed = s.peek() == '<'; a.Bracketed {
		if a.Name.Empty() {
			a.Name = s.trim(Span{start, s.pos})
		}
		s.pos++
		var closed bool
		a.URI, closed = s.through('>')
		sure = sure && closed
	} else {
		s.pos = start
		a.URI = s.Atom()
		a.Spaced = space.has(s.peek())
		sure = sure && !a.Quoted && !strings.Contains(a.URI.In(s.text), ">")
	}
	a.Junk = !s.Params(func(p Param) {
		switch {
		case p.Is("tag"):
			a.Tag = p.Value
		case p.Is("expires"):
			a.Expires = p.Value
		case p.Is("isfocus"):
			a.Focus = true
		}
	})
	return a, sure
}

// Named reports whether there is a display name, even an empty one.
func (a *Address) Named() bool { return a.Quoted || !a.Name.Empty() }
