package sip

import (
	"bytes"
	"slices"
)

const (
	// maxMessage is the longest message that a Stream joins.
	maxMessage = 64 << 10
	maxRuns    = 16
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
	for _, start := range [...]string{version, "INVITE sip", "INVITE tel"} {
		if n := min(len(start), len(segment)); string(segment[:n]) == start[:n] {
			return true
		}
	}
	return bytes.Contains(segment, []byte(version))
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
	at := bytes.Index(data[from:], []byte(version))
	if at < 0 {
		return 0, 0
	}
	at += from
	after := at + len(version)
	if after == len(data) {
		return 0, 0
	}
	switch data[after] {
	case ' ':
		start = at
	case '\r', '\n': // after "METHOD uri "
		start = max(bytes.LastIndexByte(data[from:max(from, at-1)], ' '), 0) + from
	default: // a Via
		return -1, after
	}
	blank := bytes.Index(data[after:], []byte("\r\n\r\n"))
	if blank < 0 {
		return 0, 0
	}
	body := after + blank + len("\r\n\r\n")
	// A status line that another start line follows was a NOTIFY's body.
	if first, rest, _ := bytes.Cut(data[after:body], []byte("\n")); Likely(rest) || bytes.Contains(first, []byte(version)) {
		return -1, after
	}
	if start != at {
		// A body need not end its line, so only the CSeq tells where the method starts.
		var method string
		headers(string(data[at:body]), func(name, value string) {
			if is(name, "CSeq") {
				_, method = cutWord(value)
			}
		})
		start = max(start-len(method), from)
	}
	m, ok := Parse(string(data[start:body]))
	end = body + max(m.length, 0)
	switch {
	case !ok || end-start > maxMessage:
		return -1, after
	case end > len(data):
		return 0, 0
	}
	return start, end
}
