package sip

import "customeredge/internal/siplex"

// A length is a Content-Length and the bytes that it counts.
type length struct{ digits, body span }

// parseBody finds the SDP in a body. What is signed, encrypted or encoded is
// left alone, as is every other type, message/sipfrag included.
func (m *message) parseBody(h *siplex.Head, body span, depth int) (err error) {
	if h.Encoded || body.Empty() {
		return nil
	}
	before := m.inBody()
	switch t := siplex.ParseMediaType(h.Type); {
	case t.SDP:
		err = m.parseSDP(body)
	case t.Boundary != "" && !t.Sealed:
		err = m.parseParts(siplex.ParseParts(m.text, body, t.Boundary), depth+1)
	}
	if m.inBody() > before && !h.Digits.Empty() {
		m.lengths = append(m.lengths, length{h.Digits, body}) // inner ones first
	}
	return err
}

// inBody returns how many things to edit have been found in the body.
func (m *message) inBody() int { return len(m.streams) + len(m.body) + len(m.sessions) }

func (m *message) parseParts(parts siplex.Parts, depth int) error {
	if depth > siplex.MaxNesting {
		return errNesting
	}
	for part, ok := parts.Next(); ok; part, ok = parts.Next() {
		if err := m.parseBody(&part, part.Rest, depth); err != nil {
			return err
		}
	}
	return nil
}
