package stream

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/alg"
	"customeredge/internal/packet"
)

const (
	client = alg.Client
	server = alg.Server
)

var isns = [2]uint32{1<<32 - 4, 7000}

// A script drives one editor by hand, in stream positions.
type script struct {
	*Conn
	t       testing.TB
	handler lines
	budget  Budget
	now     time.Time
	windows [2]uint16
	faults  []error
	sent    []packet.Segment
	trace   []string
}

func newScript(t testing.TB) *script {
	s := &script{t: t, budget: Budget{Free: ampleBudget}, now: epoch, windows: [2]uint16{1000, 1000}}
	s.Conn = New(Config{
		Handler: &s.handler, Budget: &s.budget, Send: s.record,
		Fault: func(err error) { s.faults = append(s.faults, err) },
	})
	return s
}

// open returns a script after a handshake in which both ends offered o.
func open(t testing.TB, o options) *script {
	s := newScript(t)
	s.handle(client, packet.Segment{Seq: isns[client], Flags: packet.SYN, Window: 1000, Options: o.appendSYN(nil)})
	s.handle(server, packet.Segment{Seq: isns[server], Ack: isns[client] + 1, Flags: packet.SYN | packet.ACK, Window: 1000, Options: o.appendSYN(nil)})
	s.data(client, 0, 0, "")
	s.forget()
	return s
}

// record notes a segment as, say, `server 0 ack 5 "text" FIN`.
func (s *script) record(to alg.Side, seg packet.Segment) {
	seg.Options, seg.Payload = slices.Clone(seg.Options), slices.Clone(seg.Payload)
	line := fmt.Sprint([]string{"client ", "server "}[to], position(seg.Seq, isns[to.Other()], 0))
	if seg.Has(packet.ACK) {
		line += fmt.Sprint(" ack ", position(seg.Ack, isns[to], 0))
	}
	if len(seg.Payload) > 0 {
		line += fmt.Sprintf(" %q", seg.Payload)
	}
	for i, name := range []string{" FIN", " SYN", " RST"} {
		if seg.Has(1 << i) {
			line += name
		}
	}
	o, err := parseOptions(seg.Options)
	if err != nil || len(seg.Options)%4 != 0 {
		s.t.Fatalf("sent the options %x", seg.Options)
	}
	for left, right := range o.blocks() {
		line += fmt.Sprintf(" sack %d-%d", position(left, isns[to], 0), position(right, isns[to], 0))
	}
	s.sent, s.trace = append(s.sent, seg), append(s.trace, line)
}

func (s *script) forget() { s.sent, s.trace = nil, nil }

func (s *script) want(trace ...string) {
	s.t.Helper()
	if !slices.Equal(s.trace, trace) {
		s.t.Fatalf("sent\n\t%s\nwant\n\t%s", strings.Join(s.trace, "\n\t"), strings.Join(trace, "\n\t"))
	}
	s.forget()
}

func (s *script) segment(from alg.Side, pos, ack int64, text string, sack ...span) packet.Segment {
	return packet.Segment{
		Seq: sequence(pos, isns[from]), Ack: sequence(ack, isns[from.Other()]), Flags: packet.ACK,
		Window: s.windows[from], Options: appendSACK(nil, sack, isns[from.Other()]), Payload: []byte(text),
	}
}

func (s *script) handle(from alg.Side, seg packet.Segment) {
	s.t.Helper()
	s.drops(from, seg, nil)
}

func (s *script) drops(from alg.Side, seg packet.Segment, want error) {
	s.t.Helper()
	if err := s.Handle(s.now, from, seg); !errors.Is(err, want) {
		s.t.Fatalf("Handle: %v, want %v", err, want)
	}
}

func (s *script) data(from alg.Side, pos, ack int64, text string, sack ...span) {
	s.t.Helper()
	s.handle(from, s.segment(from, pos, ack, text, sack...))
}

func (s *script) wait(d time.Duration) {
	s.now = s.now.Add(d)
	s.Tick(s.now)
}

func (s *script) holds(bytes int) {
	s.t.Helper()
	if got := ampleBudget - s.budget.Free; got != bytes {
		s.t.Fatalf("%d bytes are buffered, want %d", got, bytes)
	}
}

func with(flags uint8, s packet.Segment) packet.Segment {
	s.Flags |= flags
	return s
}
