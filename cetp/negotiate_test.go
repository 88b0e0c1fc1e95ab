package cetp

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"customeredge/nat"
)

var (
	named = TypesOf(Name, ID)
	sip   = TypesOf(SIP)
)

// roundTrips runs a's open to its end, a round trip at a time.
func roundTrips(a *simSite, remote Host) (n int, s *Session, err error) {
	for s, err = a.open(1, remote); errors.Is(err, ErrPending) && n < 5; s, err = a.open(1, remote) {
		n++
		a.deliver()
		a.other.deliver()
	}
	a.settle()
	return n, s, err
}

// TestEveryPolicy tries all the ways in which two hosts can treat two types. The
// hosts have a SIP URI and no phone number.
func TestEveryPolicy(t *testing.T) {
	var policies []Policy
	for i := range 3 * 3 * 3 * 3 {
		p := Policy{Offer: named}
		for _, kind := range []Types{sip, TypesOf(Phone)} {
			*[]*Types{new(Types), &p.Offer, &p.Available}[i%3] |= kind
			*[]*Types{new(Types), &p.Want, &p.Require}[i/3%3] |= kind
			i /= 9
		}
		policies = append(policies, p)
	}
	shows := func(p, to Policy) Types { return (p.Offer | p.Available&(to.Want|to.Require)) & sip }
	for _, caller := range policies {
		for _, callee := range policies {
			a, b := connectedSim(t)
			a.policies[1], b.policies[2] = caller, callee
			n, x, err := roundTrips(a, byName(2))
			met := callee.Require&^shows(caller, callee) == 0 && caller.Require&^shows(callee, caller) == 0
			asked := shows(caller, callee)&^caller.Offer != 0
			if r, _ := errors.AsType[*Refusal](err); met != (err == nil) || !met && r.Reason != Missing || n > 2 || n == 2 && !asked {
				t.Fatalf("%+v calls %+v: %v after %d round trips", caller, callee, err, n)
			}
			if a.wantMirror(); !met {
				continue
			}
			y := b.mustOpen(2, byID(1))
			if x.Identities.types()&^named != shows(callee, caller) || y.Identities.types()&^named != shows(caller, callee) {
				t.Fatalf("%+v calls %+v: they show %q and %q", caller, callee, y.Identities, x.Identities)
			}
		}
	}
}

func TestMissingIdentityIsExplained(t *testing.T) {
	a, b := connectedSim(t)
	b.policies[2] = Policy{Offer: named, Require: sip | TypesOf(Phone)}
	_, _, err := roundTrips(a, byName(2))
	const want = "missing identity: the caller does not give its sip, tel"
	if fmt.Sprint(err) != want || b.counts["identity_missing"] != 1 {
		t.Errorf("got %v, with %v", err, b.counts)
	}
	for _, s := range []*simSite{a, b} {
		if r := s.Summary(s.other.zone).LastRefusal; r.Error() != want || r.ByPeer != (s == a) {
			t.Errorf("%s reports %+v", s.zone, r)
		}
	}
}

func TestServicesAreToldBothWays(t *testing.T) {
	a, b := connectedSim(t)
	a.policies[1] = Policy{Offer: named, Want: sip}
	b.policies[2] = Policy{Offer: named, Available: sip}
	a.wantErr(1, byID(2), ErrPending)
	a.deliver()
	y := b.mustOpen(2, byID(1))
	if err := b.Permit(y, nat.UDP, 5060); !errors.Is(err, ErrPending) {
		t.Errorf("before the caller knows whom it has reached: %v", err)
	}
	x := a.mustOpen(1, byID(2))
	if err := errors.Join(a.Permit(x, nat.TCP, 80), b.Permit(y, nat.TCP, 80), b.Permit(y, nat.UDP, 5060)); err != nil {
		t.Error(err)
	}
	if err := a.Permit(x, nat.UDP, 5060); fmt.Sprint(err) != "denied: the host does not admit udp/5060" {
		t.Errorf("got %v", err)
	}
}

func TestMergeLosesNoPort(t *testing.T) {
	rnd := rand.New(rand.NewPCG(1, 2))
	for _, n := range []int{0, 1, 10, 100, 5000} {
		var ranges []Range
		for range n {
			first := uint16(rnd.IntN(65530))
			ranges = append(ranges, Range{[]nat.Proto{nat.TCP, nat.UDP}[rnd.IntN(2)], first, first + uint16(rnd.IntN(6))})
		}
		merged := merge(ranges)
		for _, r := range ranges {
			for _, port := range []uint16{r.First - 1, r.First, r.Last, r.Last + 1} {
				got, want := covers(merged, r.Proto, port), covers(ranges, r.Proto, port)
				if len(merged) > maxRanges || want && !got || n <= maxRanges && got != want {
					t.Fatalf("%d ranges became %d, with port %d: %v", n, len(merged), port, got)
				}
			}
		}
	}
}

func TestAnonymousHost(t *testing.T) {
	a, b := connectedSim(t)
	a.policies[1] = Policy{}
	b.policies[2] = Policy{Offer: named, Want: named}
	a.wantErr(1, byID(2), ErrPending)
	if open := a.wire[0].appendTo(nil); bytes.Contains(open, []byte("h1")) || bytes.Contains(open, []byte{0, 4, 0, 0, 0, 1}) {
		t.Errorf("the open is %q", open)
	}
	a.mustOpen(1, byID(2))
	if y := b.mustOpen(2, byID(aliasBase+1)); y.Remote.Name != "" || y.Identities != (Identities{}) {
		t.Errorf("the peer knows %+v", y)
	}
	// Nor can the peer find out by calling it, or by blocking its guesses.
	for _, guess := range []Host{byName(1), byID(1)} {
		b.wantErr(3, guess, ErrPending)
		b.settle()
		b.wantRefusal(3, guess, NoSuchHost)
		if _, err := b.Block(*b.now, a.zone, guess, time.Hour); err != nil {
			t.Fatal(err)
		}
	}
	if b.settle(); a.Len() != 1 {
		t.Error("a block by a guess ended the session")
	}
}

func TestLifetimes(t *testing.T) {
	a, b := connectedSim(t)
	a.policies[1] = Policy{Offer: named, Limits: Limits{Idle: 10 * time.Second, Lifetime: time.Hour, Rate: 100}}
	b.policies[2] = Policy{Offer: named, Limits: Limits{Lifetime: time.Minute, Rate: 200}}
	x := a.mustOpen(1, byID(2))
	if x.Pin(); x.Limits != (Limits{10 * time.Second, time.Minute, 100}) {
		t.Errorf("agreed on %+v", x.Limits)
	}
	for second := 1; second <= 60; second++ {
		a.lastPacket = *a.now
		if a.wait(time.Second); (a.Len() == 1) != (second < 60) {
			t.Fatalf("%d sessions after %d s of traffic", a.Len(), second)
		}
	}
	a.settle()
	a.mustOpen(1, byID(2)).Pin()
	b.wait(10 * time.Second) // it enforces what the other side asked for
	b.settle()
	if a.Len() != 0 || a.counts["session_lifetime"] != 1 || b.counts["session_idle"] != 1 {
		t.Errorf("%d sessions; counted %v and %v", a.Len(), a.counts, b.counts)
	}
}

func TestSessionCaps(t *testing.T) {
	a, b := connectedSim(t)
	b.policies[1] = Policy{Offer: named, HostSessions: 1}
	b.policies[2] = Policy{Offer: named, SiteSessions: 2}
	a.mustOpen(1, byID(1))
	a.mustOpen(1, byID(2))
	for _, n := range []int{1, 2} {
		a.wantErr(2, byID(n), ErrPending)
		a.settle()
		a.wantRefusal(2, byID(n), Busy)
		b.wantRefusal(n, byID(3), Busy)
	}
}

func TestBlock(t *testing.T) {
	for _, h := range []Host{byID(1), byName(1)} {
		a, b := connectedSim(t)
		a.mustOpen(1, byID(2))
		a.mustOpen(3, byID(2))
		if n, err := b.Block(*b.now, a.zone, h, time.Minute); n != 1 || err != nil {
			t.Fatalf("ended %d, %v", n, err)
		}
		a.settle()
		a.restart() // it is told again
		a.reconnect()
		a.settle()
		before := a.sent
		if r := a.wantRefusal(1, byID(2), Blocked); a.sent != before || r.Text != "the caller, for another 1m0s" {
			t.Errorf("%q, after %d messages", r.Text, a.sent-before)
		}
		a.mustOpen(3, byID(2))

		clear(a.peer(b.zone).blocked) // a peer that pays no heed
		a.wait(time.Second)
		if _, _, err := roundTrips(a, byID(2)); !strings.HasPrefix(fmt.Sprint(err), "blocked") || b.counts["host_blocked"] != 1 {
			t.Errorf("got %v, with %v", err, b.counts)
		}
		b.wait(time.Minute)
		a.mustOpen(1, byID(2))
	}
}

func TestBlocksAreBounded(t *testing.T) {
	a, b := connectedSim(t)
	for i := range maxBlocks + 1 {
		if _, err := b.Block(*b.now, a.zone, Host{Name: fmt.Sprintf("%063d", i)}, longestBlock); (err == nil) != (i < maxBlocks) {
			t.Fatalf("block %d: %v", i, err)
		}
	}
	if _, err := b.Block(*b.now, a.zone, Host{Name: fmt.Sprintf("%063d", 0)}, 0); err != nil || b.counts["limit_blocks"] != 1 {
		t.Fatalf("got %v, with %v", err, b.counts)
	}
	if b.settle(); len(a.Summary(b.zone).Blocked) != maxBlocks-1 {
		t.Errorf("the peer has %d", len(a.Summary(b.zone).Blocked))
	}
}

func TestMadeUpSitesLeaveAPeerAlone(t *testing.T) {
	a, _ := connectedSim(t)
	var err error
	for i := range 2*maxPeers + 1 {
		_, err = a.Open(*a.now, fmt.Sprintf("site%d.test", i), host(1), byID(2))
	}
	if r, ok := errors.AsType[*Refusal](err); !ok || r.Reason != Busy || a.counts["limit_peers"] == 0 {
		t.Errorf("got %v, with %v", err, a.counts)
	}
	a.mustOpen(1, byID(2))
}

// TestMisbehavingPeer changes the messages of one side on their way.
func TestMisbehavingPeer(t *testing.T) {
	for name, tt := range map[string]struct {
		kind          kind
		change        func(*Message)
		want, counter string
	}{
		"caller from elsewhere": {kindOpen, func(m *Message) { m.terms.shown[Name] = "pc.c.test" }, "the caller pc.c.test is not a host of a.test", "host_outside_zone"},
		"callee from elsewhere": {kindAccept, func(m *Message) { m.terms.shown[Name] = "pc.c.test" }, "the callee pc.c.test is not a host of b.test", "host_outside_zone"},
		"caller only promises":  {kindOpen, func(m *Message) { m.terms.shown[SIP], m.terms.available = "", sip }, "a second query", "message_unsupported"},
		"callee only promises":  {kindAccept, func(m *Message) { m.terms.shown[SIP], m.terms.available = "", sip }, "the callee does not give its sip", "identity_missing"},
		"unknown type required": {kindOpen, func(m *Message) { m.terms.require |= 1 << 9 }, "the callee does not give its type 9", "identity_missing"},
	} {
		a, b := connectedSim(t)
		a.policies[1] = Policy{Offer: named | sip, Require: sip}
		b.policies[2] = a.policies[1]
		a.wantErr(1, byID(2), ErrPending)
		for range 4 {
			for _, s := range []*simSite{a, b} {
				if len(s.wire) > 0 && s.wire[0].kind == tt.kind {
					tt.change(&s.wire[0])
				}
				s.deliver()
			}
		}
		_, err := a.open(1, byID(2))
		if !strings.Contains(fmt.Sprint(err), tt.want) || a.counts[tt.counter]+b.counts[tt.counter] != 1 || a.Len()+b.Len() > 0 {
			t.Errorf("%s: got %v and %d sessions, with %v and %v", name, err, a.Len()+b.Len(), a.counts, b.counts)
		}
	}
}

func TestGonePeerLeavesNothing(t *testing.T) {
	a, b := connectedSim(t)
	a.mustOpen(1, byID(2))
	a.event(Event{Kind: Gone})
	_, _ = a.Open(*a.now, "made-up."+b.zone, host(1), byID(2))
	for range 2 {
		a.wait(requestTimeout)
	}
	if len(a.ended) != 1 || len(a.peers) != 0 {
		t.Errorf("%d sessions ended, and %d peers are left", len(a.ended), len(a.peers))
	}
}
