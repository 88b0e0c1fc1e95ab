package siplex

// A Param is one ";name" or ";name=value".
type Param struct {
	Name  string
	Value Span // without its quotes
	Whole Span
}

// Is reports whether the parameter has this name, in any case.
func (p Param) Is(name string) bool { return EqualFold(p.Name, name) }

// Params consumes a header's parameters, up to a comma or the end, and gives each
// to visit. It skips whatever else is among them, and then reports false.
func (s *Scanner) Params(visit func(Param)) (sound bool) {
	sound = true
	for {
		if p, ok := s.param(); ok {
			visit(p)
			continue
		}
		if s.Done() || s.peek() == ',' {
			return sound
		}
		sound = false
		s.until(semicolon | comma)
	}
}

// param consumes one parameter. At an unclosed quote it stops and reports false.
func (s *Scanner) param() (p Param, ok bool) {
	start := s.pos
	if !s.Accept(';') {
		return p, false
	}
	p.Name, ok = s.Token(), true
	if s.Accept('=') {
		if s.peek() == '"' {
			p.Value, ok = s.quoted()
		} else {
			p.Value = s.Atom()
		}
	}
	p.Whole = Span{start, s.pos}
	return p, ok
}
