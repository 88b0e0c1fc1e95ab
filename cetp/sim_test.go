package cetp

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"customeredge/nat"
)

// A simSite is a Table, the Site around it and the wire to the other one.
// Its host n is called "hn", and also by any name that ends in ".hn".
type simSite struct {
	*Table
	tb         testing.TB
	now        *time.Time
	other      *simSite
	block      netip.Prefix
	wire       []Message // sent, and not yet delivered
	closed     map[nat.ID]bool
	policies   map[nat.ID]Policy // in place of offering name and ID
	lastPacket time.Time
	sent       int
	ended      []*Session
	counts     map[string]int
	dials      int
	lent       uint16
	measured   []StreamReport
}

func newSim(tb testing.TB) (a, b *simSite) {
	now := time.Unix(1e9, 0)
	site := func(zone, block string) *simSite {
		s := &simSite{tb: tb, now: &now, block: netip.MustParsePrefix(block), closed: map[nat.ID]bool{}, policies: map[nat.ID]Policy{}, counts: map[string]int{}}
		s.Table = NewTable(zone, s, 0)
		return s
	}
	a, b = site("a.test", "240.0.0.0/14"), site("b.test", "244.0.0.0/14")
	a.other, b.other = b, a
	return a, b
}

func connectedSim(tb testing.TB) (a, b *simSite) {
	a, b = newSim(tb)
	a.reconnect()
	a.settle()
	return a, b
}

func host(n int) Host   { return Host{nat.ID(n), fmt.Sprint("h", n)} }
func byID(n int) Host   { return Host{ID: nat.ID(n)} }
func byName(n int) Host { return Host{Name: host(n).Name} }
func alias(n int) Host  { return Host{Name: "www." + host(n).Name} }

func (s *simSite) Find(target Host) (Host, error) {
	n := target.ID % aliasBase
	if n == 0 {
		if _, err := fmt.Sscanf(target.Name[strings.LastIndex(target.Name, ".")+1:], "h%d", &n); err != nil || n == 0 {
			return Host{}, &Refusal{Reason: NoSuchHost}
		}
	}
	return host(int(n)), nil
}

// aliasBase plus its ID is the alias of a host that does not offer its ID.
const aliasBase = 1 << 30

func (s *simSite) Policy(_ string, local Host) Policy {
	p, ok := s.policies[local.ID]
	if !ok {
		p.Offer = TypesOf(Name, ID)
	}
	if !p.Offer.Has(ID) {
		p.Alias = aliasBase + local.ID
	}
	p.Identities = Identities{local.Name, local.ID.String(), local.Name + "@" + s.zone, ""}
	return p
}

// Admit opens port 80 to anyone, and 5060 to a host that shows a SIP URI.
func (s *simSite) Admit(_ string, local Host, _ nat.ID, shown Identities) ([]Range, error) {
	switch {
	case s.closed[local.ID]:
		return nil, &Refusal{Denied, "no rule\x1b[2J"}
	case shown[SIP] != "":
		return []Range{{nat.UDP, 5060, 5060}, {nat.TCP, 80, 80}}, nil
	}
	return []Range{{nat.TCP, 80, 80}}, nil
}

func (s *simSite) LastPacket(*Session) time.Time { return s.lastPacket }

func (s *simSite) Lend(_ string, p Port) (netip.AddrPort, error) {
	if s.closed[p.Host] {
		return netip.AddrPort{}, &Refusal{Reason: Denied}
	}
	s.lent++
	return netip.AddrPortFrom(netip.MustParseAddr("198.51.100.2"), 4000+s.lent), nil
}

func (s *simSite) Changed(*Session) {}
func (s *simSite) Ended(x *Session) { s.ended = append(s.ended, x) }
func (s *simSite) Dial(string)      { s.dials++ }
func (s *simSite) Count(e string)   { s.counts[e]++ }

// Send puts the message through the wire format.
func (s *simSite) Send(_ string, m Message) {
	got, err := readMessage(bytes.NewReader(m.appendTo(nil)))
	if err != nil || got.fault != "" {
		s.tb.Fatalf("%s sent an unreadable message of type %d: %v %s", s.zone, m.kind, err, got.fault)
	}
	s.wire = append(s.wire, got)
	s.sent++
}

func (s *simSite) event(e Event) {
	e.Peer, e.Block = s.other.zone, s.block
	s.Handle(*s.now, e)
}

// reconnect loses what is in flight, and gives both sites a new connection.
func (s *simSite) reconnect() {
	s.wire, s.other.wire = nil, nil
	s.event(Event{Kind: Up})
	s.other.event(Event{Kind: Up})
}

func (s *simSite) restart() { s.Table = NewTable(s.zone, s, s.Cursor()) }

// deliver hands the other site the oldest message from s.
func (s *simSite) deliver() {
	if len(s.wire) > 0 {
		m := s.wire[0]
		s.wire = s.wire[1:]
		s.other.event(Event{Kind: Received, Message: m})
	}
}

// settle delivers everything in both directions.
func (s *simSite) settle() {
	for i := 0; len(s.wire)+len(s.other.wire) > 0; i++ {
		if i > 10000 {
			s.tb.Fatal("the sites do not stop talking")
		}
		s.deliver()
		s.other.deliver()
	}
}

// wait lets time pass, and ticks only s.
func (s *simSite) wait(d time.Duration) {
	*s.now = s.now.Add(d)
	s.Tick(*s.now)
}

func (s *simSite) open(local int, remote Host) (*Session, error) {
	return s.Open(*s.now, s.other.zone, host(local), remote)
}

func (s *simSite) wantErr(local int, remote Host, want error) {
	s.tb.Helper()
	if _, err := s.open(local, remote); !errors.Is(err, want) {
		s.tb.Fatalf("%s: open %d to %v: got %v, want %v", s.zone, local, remote, err, want)
	}
}

func (s *simSite) wantRefusal(local int, remote Host, want Reason) Refusal {
	s.tb.Helper()
	_, err := s.open(local, remote)
	r, ok := errors.AsType[*Refusal](err)
	if !ok || r.Reason != want {
		s.tb.Fatalf("%s: open %d to %v: got %v, want %v", s.zone, local, remote, err, want)
	}
	return *r
}

func (s *simSite) mustOpen(local int, remote Host) *Session {
	s.tb.Helper()
	x, err := s.open(local, remote)
	if errors.Is(err, ErrPending) {
		s.settle()
		x, err = s.open(local, remote)
	}
	if err != nil {
		s.tb.Fatalf("%s: open %d to %v: %v", s.zone, local, remote, err)
	}
	return x
}

// wantMirror checks that both sites hold the same sessions, one for each pair.
func (s *simSite) wantMirror() {
	s.tb.Helper()
	if s.Len() != s.other.Len() {
		s.tb.Fatalf("%s has %d sessions, %s has %d", s.zone, s.Len(), s.other.zone, s.other.Len())
	}
	pairs := map[[2]nat.ID]bool{}
	for _, x := range s.sessions {
		y := s.other.sessions[tagOf(x.Out)]
		if y == nil || y.Out != x.In || y.Local != x.Remote || y.Remote != x.Local {
			s.tb.Fatalf("%s has %+v, but its peer has %+v", s.zone, x, y)
		}
		if !x.told || x.Limits != y.Limits {
			s.tb.Fatalf("%s has %+v, which is not agreed with %+v", s.zone, x, y)
		}
		pairs[[2]nat.ID{x.Local.ID, x.Remote.ID}] = true
	}
	if len(pairs) != s.Len() {
		s.tb.Fatalf("%d sessions for %d pairs", s.Len(), len(pairs))
	}
}
