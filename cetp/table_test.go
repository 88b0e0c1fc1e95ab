package cetp

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"customeredge/nat"
)

func TestOpenTakesOneRoundTrip(t *testing.T) {
	a, b := connectedSim(t)
	a.wantErr(1, byName(2), ErrPending)
	a.wantErr(1, Host{Name: "H2"}, ErrPending)
	if len(a.wire) != 1 {
		t.Fatalf("two calls sent %d messages", len(a.wire))
	}
	a.deliver()
	y := b.mustOpen(2, byID(1))
	if _, err := a.ByTag(y.Out); !errors.Is(err, ErrPending) {
		t.Errorf("a packet ahead of the answer: %v", err)
	}
	b.deliver()
	x, err := a.ByTag(y.Out)
	if err != nil || x.Local != host(1) || x.Remote != host(2) || len(a.wire)+len(b.wire) > 0 {
		t.Fatalf("got %+v, %v", x, err)
	}
	if _, err := a.ByTag(x.In.Next()); err == nil || errors.Is(err, ErrPending) {
		t.Errorf("an unknown tag: %v", err)
	}

	local, id, name := host(1), byID(2), byName(2)
	if allocs := testing.AllocsPerRun(10, func() {
		s1, _ := a.Open(*a.now, b.zone, local, id)
		s2, _ := a.Open(*a.now, b.zone, local, name)
		s3, _ := a.ByTag(x.In)
		s4, _ := a.ByTag(x.Out)
		if s1 != x || s2 != x || s3 != x || s4 != nil {
			t.Fatal("lookups disagree")
		}
	}); allocs > 0 {
		t.Errorf("lookups allocate %v times", allocs)
	}
}

func TestRefusalIsShortLived(t *testing.T) {
	a, b := connectedSim(t)
	b.closed[2] = true
	a.wantErr(1, byID(2), ErrPending)
	a.settle()
	a.wait(time.Second) // a slow first retry still sees it
	if r := a.wantRefusal(1, byID(2), Denied); r.Text != "no rule?[2J" {
		t.Errorf("text is %q", r.Text)
	}
	b.closed[2] = false
	a.wait(refusalLifetime - 1)
	a.wantRefusal(1, byID(2), Denied)
	a.wait(1)
	a.mustOpen(1, byID(2))

	a.wantRefusal(1, Host{Name: "not a name"}, NoSuchHost)
}

func TestPeersOpenOverridesRefusal(t *testing.T) {
	a, b := connectedSim(t)
	b.closed[2] = true
	a.wantErr(1, byName(2), ErrPending)
	a.settle()
	a.wantRefusal(1, byName(2), Denied)
	b.mustOpen(2, byID(1))
	a.mustOpen(1, byName(2))
}

func TestPeerDown(t *testing.T) {
	a, _ := newSim(t)
	a.wantErr(1, byID(2), ErrPending)
	a.wantErr(1, byID(2), ErrPending)
	if a.dials != 1 || a.Connected("b.test") {
		t.Fatalf("%d dials, connected %v", a.dials, a.Connected("b.test"))
	}
	cause := errors.New("no route")
	a.event(Event{Kind: Down, Err: cause})
	a.wantErr(1, byID(2), ErrPeerDown)
	a.wantErr(1, byID(2), cause)

	a.wait(outcomeLifetime)
	a.wantErr(1, byID(2), ErrPending)
	a.wait(requestTimeout)
	a.wantErr(1, byID(2), ErrPeerDown)
	if a.Cursor() != 0 {
		t.Error("a tag was spent on a peer that is down")
	}

	a.wantErr(1, byID(3), ErrPending)
	a.reconnect()
	a.settle()
	if a.Len() != 1 || !a.Connected("b.test") {
		t.Error("the waiting request was not sent")
	}
	a.mustOpen(1, byID(2))
}

func TestLateAnswerIsClosed(t *testing.T) {
	a, b := connectedSim(t)
	a.wantErr(1, byID(2), ErrPending)
	a.wait(requestTimeout)
	a.wantErr(1, byID(2), ErrPeerDown)
	a.settle()
	if a.Len()+b.Len() > 0 || len(b.ended) != 1 {
		t.Errorf("%d and %d sessions", a.Len(), b.Len())
	}
}

func TestIdleSessionsClose(t *testing.T) {
	a, b := connectedSim(t)
	idle, pinned, used := a.mustOpen(1, byID(1)), a.mustOpen(1, byID(2)), a.mustOpen(1, byID(3))
	pinned.Pin()
	wantEnded := func(d time.Duration, want ...*Session) {
		t.Helper()
		a.wait(d)
		a.settle()
		if !slices.Equal(a.ended, want) || len(b.ended) != len(want) {
			t.Fatalf("%d and %d sessions ended, want %d", len(a.ended), len(b.ended), len(want))
		}
	}
	wantEnded(idleTimeout - time.Second)
	a.mustOpen(1, byID(3))
	wantEnded(time.Second, idle)
	wantEnded(idleTimeout-time.Second, idle, used)
	pinned.Unpin()
	wantEnded(idleTimeout-1, idle, used)
	wantEnded(1, idle, used, pinned)
}

func TestReconnectAndRestart(t *testing.T) {
	a, b := connectedSim(t)
	const n = 2*maxPairs + 1 // three messages
	for i := range n {
		a.mustOpen(1+i%3, byID(1+i))
	}
	old := a.mustOpen(1, byID(1))
	a.event(Event{Kind: Down})
	a.reconnect()
	a.settle()
	if a.Len() != n || b.Len() != n {
		t.Fatalf("%d and %d of %d sessions survived a reconnect", a.Len(), b.Len(), n)
	}

	b.restart()
	a.reconnect()
	a.settle()
	if len(a.ended) != n {
		t.Fatalf("%d of %d sessions ended at the peer's restart", len(a.ended), n)
	}
	if x := a.mustOpen(1, byID(1)); x.In == old.In || x.Out == old.Out {
		t.Errorf("tags were reused: %+v", x)
	}

	a.block = netip.MustParsePrefix("248.0.0.0/14")
	a.reconnect()
	a.settle()
	if a.Len()+b.Len() > 0 {
		t.Error("a session outlived its block")
	}
}

func TestMessageAheadOfListIsIgnored(t *testing.T) {
	a, b := connectedSim(t)
	a.wantErr(1, byID(2), ErrPending)
	b.event(Event{Kind: Up})
	a.deliver()
	if b.Len() != 0 {
		t.Fatal("an open ahead of the list made a session")
	}
	a.event(Event{Kind: Up})
	a.mustOpen(1, byID(2))
	a.wantMirror()
}

func TestPeerCannotCloseAnothersSession(t *testing.T) {
	a, _ := connectedSim(t)
	x := a.mustOpen(1, byID(2))
	a.Handle(*a.now, Event{Peer: "c.test", Kind: Up, Block: netip.MustParsePrefix("248.0.0.0/14")})
	for _, m := range []Message{{kind: kindList}, {kind: kindClose, pairs: []tagPair{x.tags().reversed()}}} {
		a.Handle(*a.now, Event{Peer: "c.test", Kind: Received, Message: m})
	}
	if a.Len() != 1 {
		t.Error("the session ended")
	}
}

func TestRenamedCallerGetsNewSession(t *testing.T) {
	a, b := connectedSim(t)
	a.mustOpen(1, byID(2))
	if _, err := a.Open(*a.now, b.zone, Host{1, "renamed"}, alias(2)); !errors.Is(err, ErrPending) {
		t.Fatal(err)
	}
	a.settle()
	a.wantMirror()
	if y := b.mustOpen(2, byID(1)); y.Remote.Name != "renamed" {
		t.Errorf("the caller is still %s", y.Remote.Name)
	}
}

func TestTagsGoRoundTheBlock(t *testing.T) {
	a, _ := newSim(t)
	a.block = netip.MustParsePrefix("255.255.255.248/29")
	a.Table = NewTable(a.zone, a, 5)
	a.reconnect()
	for i, want := range []byte{253, 248, 249, 250, 251, 252} { // 254 is for transit
		if x := a.mustOpen(1, byID(1+i)); x.In.As4()[3] != want {
			t.Errorf("got tag %v, want .%d", x.In, want)
		}
	}
	a.wantRefusal(1, byID(9), Busy)
}

func TestRequestLimits(t *testing.T) {
	a, _ := connectedSim(t)
	for i := range maxRequests {
		a.wantErr(1+i/maxHostRequests, byID(1+i), ErrPending)
		if i == maxHostRequests-1 {
			a.wantRefusal(1, byName(1), Busy)
		}
	}
	a.wantRefusal(99, byID(1), Busy)
	if a.counts["limit_host_requests"] != 1 || a.counts["limit_peer_requests"] != 1 {
		t.Errorf("counted %v", a.counts)
	}
	a.settle()
	a.mustOpen(99, byID(1))
}

func TestSessionLimits(t *testing.T) {
	a, b := connectedSim(t)
	const stranger = maxSessions + 1
	for i := range maxSessions {
		a.mustOpen(1+i/maxHostSessions, byID(1+i))
		if i == maxHostSessions-1 {
			a.wantRefusal(1, byID(stranger), Busy)
			b.wantErr(stranger, byID(1), ErrPending)
			b.settle()
			b.wantRefusal(stranger, byID(1), Busy)
		}
	}
	a.wantRefusal(99, byID(1), Busy)
	b.wantRefusal(stranger, byID(99), Busy)
	if a.counts["limit_host_sessions"] != 2 || a.counts["limit_peer_sessions"] != 1 {
		t.Errorf("counted %v", a.counts)
	}
}

func TestBorrow(t *testing.T) {
	a, b := connectedSim(t)
	borrow := func(id nat.ID) (netip.AddrPort, error) {
		port := Port{Host: id, Proto: nat.UDP, Port: 4000, Pair: true}
		_, _ = a.Borrow(*a.now, b.zone, port)
		a.settle()
		return a.Borrow(*a.now, b.zone, port)
	}
	for _, want := range []string{"198.51.100.2:4001", "198.51.100.2:4001", "198.51.100.2:4002"} {
		if got, err := borrow(1); err != nil || got.String() != want {
			t.Errorf("got %v, %v, want %s", got, err, want)
		}
		a.wait(outcomeLifetime / 2)
	}
	b.closed[2] = true
	if _, err := borrow(2); err == nil || err.Error() != "denied" {
		t.Errorf("a port that was not offered: %v", err)
	}
}

func TestServices(t *testing.T) {
	a, b := newSim(t)
	pbx := Service{"sip", nat.UDP, "pbx", 5060}
	want := func(wantErr error, services ...Service) {
		t.Helper()
		a.settle()
		if got, err := a.Services(*a.now, b.zone); !errors.Is(err, wantErr) || !slices.Equal(got, services) {
			t.Fatalf("got %v, %v, want %v, %v", got, err, services, wantErr)
		}
	}
	b.Announce([]Service{pbx, {"sip", nat.TCP, "no good", 5060}})
	want(ErrPending)
	a.reconnect()
	want(nil, pbx)
	b.Announce(nil)
	want(nil)
	a.event(Event{Kind: Down})
	want(ErrPending)
	a.wait(requestTimeout)
	want(ErrPeerDown)
}

func TestUnsupportedMessages(t *testing.T) {
	a, b := connectedSim(t)
	a.wantErr(1, byID(2), ErrPending)
	a.wire[0].fault = "unknown item 99"
	a.settle()
	if r := a.wantRefusal(1, byID(2), Unsupported); r.Text != "unknown item 99" || b.Len() != 0 {
		t.Errorf("got %v and %d sessions", r, b.Len())
	}

	for i, spoil := range []func(*Message){
		func(m *Message) { m.fault = "unknown item 99" },
		func(m *Message) { m.target.ID++ },
	} {
		a.wantErr(1, byID(3+i), ErrPending)
		a.deliver()
		spoil(&b.wire[0])
		a.settle()
		a.wantRefusal(1, byID(3+i), Unsupported)
		if a.Len()+b.Len() > 0 {
			t.Error("an answer that was not understood left a session")
		}
	}
}

func BenchmarkTick(b *testing.B) {
	a, _ := connectedSim(b)
	for i := range 50000 {
		a.mustOpen(1+i%10, byID(1+i)).Pin()
	}
	for b.Loop() {
		a.wait(100 * time.Millisecond)
	}
}
