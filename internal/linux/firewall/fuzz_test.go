package firewall

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
)

// examine uses all that a caller can of some chains.
func examine(t *testing.T, chains []*Chain) {
	o := Ruleset{chains: chains}.Walk(web, Forward)
	if !o.MayPass && !o.MayDrop || len(o.Barriers) > 0 && !o.MayDrop {
		t.Errorf("the outcome contradicts itself: %+v", o)
	}
	for _, r := range o.Reached {
		for _, addrs := range slices.Concat(r.Sources(), r.Destinations()) {
			if !addrs.IsValid() {
				t.Errorf("%v names %v", r, addrs)
			}
		}
		r.Ports()
	}
	for _, b := range o.Barriers {
		b.Opening("a", "b")
	}
}

func FuzzSavedRules(f *testing.F) {
	for _, m := range matches {
		f.Add("-A FORWARD " + m.iptables + " -j x\n-A x -j x\n-A x -g FORWARD")
	}
	f.Add("-A FORWARD -j SNAT --to-source 192.0.2.1:5 --random")
	f.Fuzz(func(t *testing.T, rules string) {
		examine(t, parseSaved("*filter\n:FORWARD DROP [0:0]\n:x - [0:0]\n"+rules))
	})
}

// script deals out a fuzzer's bytes as expressions and the elements of sets.
type script []byte

func (s *script) take(n int) []byte {
	b := make([]byte, n)
	*s = (*s)[copy(b, *s):]
	return b
}

func (s *script) upTo(n uint32) uint32 { return uint32(s.take(1)[0]) % n }
func (s *script) data() []byte         { return s.take(int(s.upTo(70))) }

func (s *script) devices(string) []string { return nil }

func (s *script) elements(string) (elements []nftables.SetElement, ok bool) {
	for range s.upTo(4) {
		e := nftables.SetElement{Key: s.data(), Val: s.data(), IntervalEnd: s.upTo(3) == 0}
		if s.upTo(2) == 0 {
			e.KeyEnd = s.data()
		}
		elements = append(elements, e)
	}
	return elements, true
}

func (s *script) expression() expr.Any {
	switch register := s.upTo(25); s.upTo(9) {
	case 0:
		return &expr.Meta{Register: register, Key: expr.MetaKey(s.upTo(20))}
	case 1:
		return &expr.Payload{DestRegister: register, Base: expr.PayloadBase(s.upTo(3)), Offset: s.upTo(20), Len: s.upTo(20)}
	case 2:
		return &expr.Bitwise{SourceRegister: register, DestRegister: s.upTo(25), Len: s.upTo(20), Mask: s.data(), Xor: s.data()}
	case 3:
		return &expr.Cmp{Register: register, Op: expr.CmpOp(s.upTo(6)), Data: s.data()}
	case 4:
		return &expr.Range{Register: register, FromData: s.data(), ToData: s.data()}
	case 5:
		return &expr.Lookup{SourceRegister: register, IsDestRegSet: s.upTo(2) == 0}
	case 6:
		return &expr.Match{Name: []string{"mark", "state", "multiport"}[s.upTo(3)], Info: new(xt.Unknown(s.data()))}
	case 7:
		return &expr.Target{Name: []string{"CT", "CONNMARK", "REJECT"}[s.upTo(3)], Info: new(xt.Unknown(s.data()))}
	}
	return &expr.Verdict{Kind: expr.VerdictAccept}
}

func FuzzExpressions(f *testing.F) {
	f.Add([]byte{1, 1, 1, 12, 4, 1, 3, 0, 4, 10, 1, 0, 5, 0, 8})
	f.Fuzz(func(t *testing.T, data []byte) {
		s := script(data)
		var exprs []expr.Any
		for len(exprs) < 4 {
			exprs = append(exprs, s.expression())
		}
		c := &Chain{table: new(table), hook: Forward, policy: Drop}
		c.rules = decode(Rule{chain: c}, exprs, &s)
		examine(t, []*Chain{c})
	})
}

// A test may say "sometimes" too readily, but "always" and "never" must hold for each value.
func TestAnswersAgainstEachValue(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	between := func() (uint32, uint32) {
		a, b := random.Uint32N(1024), random.Uint32N(1024)
		return min(a, b), max(a, b)
	}
	seen := make(map[answer]int)
	for range 5000 {
		first, last := between()
		from, to := between()
		mask, negated := []uint32{0xffff, 0xff00, 0xffe0, 0xfdff, random.Uint32N(1024)}[random.IntN(5)], random.IntN(2) == 0
		var v values
		v[port] = []span{port.span(first, last)}
		got := newTest(load{port, port.value(mask)}, negated, port.span(from, to)).holds(&v)
		seen[got]++
		for n := first; n <= last && got != sometimes; n++ {
			if holds := (from <= n&mask && n&mask <= to) != negated; holds != (got == always) {
				t.Fatalf("%d-%d under %#x in %d-%d, negated %v: got %v, but for %d it is %v", first, last, mask, from, to, negated, got, n, holds)
			}
		}
	}
	if seen[always] < 500 || seen[never] < 500 {
		t.Errorf("the answers were %v", seen)
	}
}
