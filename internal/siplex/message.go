package siplex

import (
	"bytes"
	"cmp"
	"errors"
	"math"
	"unsafe"
)

// Version is the only one that there is. It may be written in any case.
const Version = "SIP/2.0"

const minStatus, maxStatus = 100, 699

// The faults of a message's head. They quote nothing from it, so they are safe to log.
var (
	ErrStartLine  = errors.New("not a request or status line")
	ErrSpacedURI  = errors.New("white space in the Request-URI")
	ErrHeaderLine = errors.New("malformed header line")
	ErrUnfinished = errors.New("no empty line after the headers")
	ErrLength     = errors.New("malformed or conflicting Content-Length")
	ErrShortBody  = errors.New("body is shorter than its Content-Length")
)

// A StartLine is a request line or a status line.
type StartLine struct {
	Method string
	URI    Span
	Status int // zero in a request
	Phrase string
	Rest   Span // the headers and all that follows
}

// ParseStartLine reads a message's first line, past any empty ones (RFC 3261,
// section 7.5). After ErrStartLine, the text is not SIP at all.
func ParseStartLine(text string) (l StartLine, err error) {
	s := Scan(text, Whole(text))
	s.while(space)
	isResponse := hasPrefixFold(text[s.pos:], Version)
	if isResponse {
		s.pos += len(Version)
	} else {
		l.Method = s.Token()
	}
	// Most other protocols end here, before the search for the line's end.
	if !isResponse && l.Method == "" || !isBlank(s.peek()) {
		return StartLine{}, ErrStartLine
	}
	line, next := cutLine(text, s.rest())
	s, l.Rest = Scan(text, line), Span{next, len(text)}
	if isResponse {
		return l, l.readStatus(&s)
	}
	return l, l.readTarget(&s)
}

func isBlank(b byte) bool { return b == ' ' || b == '\t' }

func (l *StartLine) readStatus(s *Scanner) error {
	code, ok := Number(s.Word().In(s.text))
	if !ok || code < minStatus || code > maxStatus {
		return ErrStartLine
	}
	l.Status, l.Phrase = int(code), s.Value()
	return nil
}

func (l *StartLine) readTarget(s *Scanner) (err error) {
	l.URI = s.Word()
	last := s.Word()
	for !s.Done() {
		l.URI.End, err = last.End, ErrSpacedURI
		last = s.Word()
	}
	if !EqualFold(last.In(s.text), Version) {
		return ErrStartLine
	}
	return err
}

// Starts reports whether data starts as a SIP message does. For most other data
// that takes a few nanoseconds.
func Starts(data []byte) bool {
	_, err := ParseStartLine(unsafe.String(unsafe.SliceData(data), len(data))) // nothing keeps the string
	return !errors.Is(err, ErrStartLine)
}

// IndexVersion returns where Version first is in data, or -1.
func IndexVersion(data []byte) int {
	const name, number = "SIP", "/2.0"
	for from := len(name); from < len(data); {
		n := bytes.Index(data[from:], []byte(number))
		if n < 0 {
			break
		}
		if at := from + n - len(name); bytes.EqualFold(data[at:][:len(name)], []byte(name)) {
			return at
		}
		from += n + len(number)
	}
	return -1
}

// HeadLength returns the offset just past data's first empty line, or 0.
func HeadLength(data []byte) int {
	for pos := 0; ; {
		n := bytes.IndexByte(data[pos:], '\n')
		if n < 0 {
			return 0
		}
		if n == 0 || n == 1 && data[pos] == '\r' {
			return pos + n + 1
		}
		pos += n + 1
	}
}

// A Head is what the headers of a message, or of a part of its body, say about
// what follows them.
type Head struct {
	Type    string // the value of Content-Type
	Digits  Span   // of Content-Length, if there is one
	Length  int    // their value
	Encoded bool   // the body is compressed, or in base64
	Rest    Span   // all that follows the empty line
}

// ParseHead reads the headers at the start of s. It gives those that are not
// about the body to visit, unless that is nil. It reads on past a fault, leaves
// out a line that is cut off, and returns the first error: its own or visit's.
func ParseHead(text string, s Span, visit func(Header, Scanner) error) (h Head, first error) {
	for {
		line, next := cutLine(text, s)
		if next == s.Start || text[next-1] != '\n' {
			h.Rest = Span{s.End, s.End}
			return h, cmp.Or(first, ErrUnfinished)
		}
		s.Start = next
		if line.Empty() {
			h.Rest = s
			return h, first
		}
		for !s.Empty() && isBlank(text[s.Start]) {
			var fold Span
			fold, s.Start = cutLine(text, s)
			line.End = fold.End
		}
		if err := h.read(Scan(text, line), visit); first == nil {
			first = err
		}
	}
}

func (h *Head) read(s Scanner, visit func(Header, Scanner) error) error {
	name := s.Token()
	if name == "" || !s.Accept(':') {
		return ErrHeaderLine
	}
	switch header := lookUpHeader(name); header {
	case otherHeader:
	case contentType:
		h.Type = s.Value()
	case contentLength:
		digits := s.Word()
		n, ok := Number(digits.In(s.text))
		if !ok || !s.Done() || !h.Digits.Empty() {
			return ErrLength
		}
		h.Digits, h.Length = digits, int(min(n, math.MaxInt32))
	case contentEncoding:
		h.Encoded = h.Encoded || !isPlain(s.Token())
	default:
		if visit != nil {
			return visit(header, s)
		}
	}
	return nil
}

func isPlain(encoding string) bool {
	switch string(new(lowered).of(encoding)) {
	case "identity", "binary", "7bit", "8bit":
		return true
	}
	return encoding == ""
}

// Body returns what follows the headers, but no more than Content-Length announces.
func (h *Head) Body() (Span, error) {
	switch {
	case h.Digits.Empty():
		return h.Rest, nil
	case h.Length > h.Rest.Len():
		return h.Rest, ErrShortBody
	}
	return Span{h.Rest.Start, h.Rest.Start + h.Length}, nil
}

// CSeq consumes the value of that header.
func (s *Scanner) CSeq() (number int64, method string, ok bool) {
	number, ok = Number(s.Word().In(s.text))
	method = s.Word().In(s.text)
	return number, method, ok && method != "" && s.Done()
}
