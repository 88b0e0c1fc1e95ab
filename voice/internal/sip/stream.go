package sip

import (
	"bytes"
	"slices"

	"customeredge/internal/siplex"
)

const (
	// maxMessage is the longest message that a Stream joins.
	maxMessage = 64 << 10
	maxRuns    = 16

	blanks = " \t"
)

// A Stream finds the messages in one direction of a TCP connection.
//
// It never waits at a gap, since a capture may lack what the receiver got.
// It keeps runs of adjacent bytes, and gives out a message as soon as one run
// holds all of it. Loss, reordering and a capture begun mid-stream are then
// one case. A message that TCP sends twice is given out twice.
type Stream struct {
	runs []run // oldest first; none touches another
}

type run struct {
	seq  uint32
	data []byte
}

// Opens reports whether a segment shows that its connection carries SIP.
func Opens(segment []byte) bool {
	if len(segment) == 0 || segment[0] > '~' || segment[0] < ' ' && segment[0] != '\r' && segment[0] != '\n' {
		return false
	}
	segment = bytes.TrimLeft(segment, "\r\n")
	for _, start := range [...]string{siplex.Version, "INVITE sip", "INVITE tel"} {
		if n := min(len(start), len(segment)); n > 0 && siplex.EqualFold(string(segment[:n]), start[:n]) {
			return true
		}
	}
	return siplex.IndexVersion(segment) >= 0
}

// Held returns how many bytes the stream keeps.
func (s *Stream) Held() (n int) {
	for _, r := range s.runs {
		n += len(r.data)
	}
	return n
}

// Add takes a segment, and calls found with each message that it completes.
func (s *Stream) Add(seq uint32, segment []byte, found func(seq uint32, message []byte)) {
	r := s.join(run{seq, slices.Clone(segment)})
	for from := 0; ; {
		start, end := nextMessage(r.data, from)
		if end == 0 {
			break
		}
		if start < 0 {
			from = end
			continue
		}
		found(r.seq+uint32(start), r.data[start:end])
		s.keep(run{r.seq, slices.Clone(r.data[:start])}) // it may end a message that is yet to come
		r, from = run{r.seq + uint32(end), r.data[end:]}, 0
	}
	s.keep(r)
}

// join takes out the runs that r touches, and returns them and r as one.
func (s *Stream) join(r run) run {
	s.runs = slices.DeleteFunc(s.runs, func(old run) bool {
		first, second := old, r
		if int32(r.seq-old.seq) < 0 {
			first, second = r, old
		}
		offset := int64(second.seq - first.seq)
		if offset > int64(len(first.data)) {
			return false
		}
		overlap := min(len(first.data)-int(offset), len(second.data))
		r = run{first.seq, append(first.data, second.data[overlap:]...)}
		return true
	})
	return r
}

func (s *Stream) keep(r run) {
	if excess := len(r.data) - maxMessage; excess > 0 {
		excess += maxMessage / 2 // so that the next segment need not cut again
		r = run{r.seq + uint32(excess), slices.Clone(r.data[excess:])}
	}
	if len(r.data) > 0 {
		s.runs = append(s.runs, r)
	}
	for len(s.runs) > maxRuns || s.Held() > 2*maxMessage {
		s.runs = slices.Delete(s.runs, 0, 1)
	}
}

// nextMessage looks for a message in data[from:]. An end of zero means that
// more data is needed, and a negative start that the search goes on from end.
func nextMessage(data []byte, from int) (start, end int) {
	at := siplex.IndexVersion(data[from:])
	if at < 0 {
		return 0, 0
	}
	at += from
	after := at + len(siplex.Version)
	if after < len(data) && data[after] > ' ' { // a Via
		return -1, after
	}
	headLength := siplex.HeadLength(data[at:])
	if headLength == 0 {
		return 0, 0
	}
	body := at + headLength
	restOfLine, headers, _ := bytes.Cut(data[after:body], []byte("\n"))
	// A status line that another start line follows was a NOTIFY's body.
	if siplex.Starts(headers) || siplex.IndexVersion(restOfLine) >= 0 {
		return -1, after
	}
	start = at
	if len(bytes.TrimSpace(restOfLine)) == 0 {
		start = from + requestStart(data[from:at], string(headers))
	}
	m, ok := Parse(string(data[start:body]))
	switch {
	case !ok || m.length > maxMessage-(body-start):
		return -1, after
	case body+m.length > len(data):
		return 0, 0
	}
	return start, body + m.length
}

// requestStart returns where the method is in data that ends with "METHOD uri ".
// A body before it need not end its line, so only the CSeq tells.
func requestStart(data []byte, headers string) int {
	var method string
	_, _ = siplex.ParseHead(headers, siplex.Whole(headers), func(h siplex.Header, s siplex.Scanner) error {
		if h == siplex.CSeq {
			_, method, _ = s.CSeq()
		}
		return nil
	})
	data = bytes.TrimRight(data, blanks)
	data = data[:bytes.LastIndexAny(data, blanks)+1] // without the URI
	return max(len(bytes.TrimRight(data, blanks))-len(method), 0)
}
