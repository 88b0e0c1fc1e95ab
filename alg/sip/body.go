package sip

import "strings"

// A length is a Content-Length and the bytes that it counts.
type length struct{ digits, body span }

// parseBody finds the SDP in a body. What is signed, encrypted or encoded is
// left alone, as is every other type, message/sipfrag included.
func (m *message) parseBody(c content, body span, depth int) error {
	if c.encoded || body.empty() {
		return nil
	}
	s := scan(m.text, c.mediaType)
	major := s.token()
	s.accept('/')
	minor := s.token()

	var err error
	streams, fields, sessions := len(m.streams), len(m.body), len(m.sessions)
	switch {
	case equalFold(major, "application") && equalFold(minor, "sdp"):
		err = m.parseSDP(body)
	case equalFold(major, "multipart") && !equalFold(minor, "signed") && !equalFold(minor, "encrypted"):
		for p, ok := s.param(); ok; p, ok = s.param() {
			if p.is("boundary") && !p.value.empty() {
				err = m.parseParts(p.value.in(m.text), body, depth+1)
				break
			}
		}
	}
	found := len(m.streams) > streams || len(m.body) > fields || len(m.sessions) > sessions
	if found && !c.digits.empty() {
		m.lengths = append(m.lengths, length{c.digits, body}) // inner ones first
	}
	return err
}

func (m *message) parseParts(boundary string, rest span, depth int) error {
	if depth > maxNesting {
		return errNesting
	}
	start, end := 0, 0 // of the part so far; the line break before a boundary is not in it
	for !rest.empty() {
		var l span
		l, rest.start = line(m.text, rest)
		is, last := isBoundary(l.in(m.text), boundary)
		if !is {
			end = l.end
			continue
		}
		if start > 0 && end > start {
			if err := m.parsePart(span{start, end}, depth); err != nil {
				return err
			}
		}
		if last {
			return nil
		}
		start = rest.start
	}
	if start > 0 { // the closing boundary is missing
		return m.parsePart(span{start, rest.end}, depth)
	}
	return nil
}

func isBoundary(line, boundary string) (is, last bool) {
	line, dashes := strings.CutPrefix(line, "--")
	if !dashes || !strings.HasPrefix(line, boundary) {
		return false, false
	}
	line, last = strings.CutPrefix(line[len(boundary):], "--")
	return strings.TrimRight(line, " \t") == "", last
}

func (m *message) parsePart(part span, depth int) error {
	var c content
	if body, err := c.parseHeaders(m.text, part, nil); err == nil {
		return m.parseBody(c, body, depth)
	}
	return nil // a part without readable headers is plain text
}
