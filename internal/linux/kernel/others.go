package kernel

import (
	"encoding/binary"
	"os"
	"slices"

	"customeredge/internal/linux/mark"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
)

// others is what other people's nftables rules ask of ours.
type others struct {
	track  bool // they use conntrack or NAT
	track6 bool // for IPv6

	// Without coexist, our flows stay untracked for rules that may count on that: one that
	// asks for that state, or a flowtable, which would take a flow's packets past the engine.
	expectUntracked bool

	marks markTests
}

// surveyOthers takes a chain that it cannot read to use conntrack.
func surveyOthers(with6 bool) (o others) {
	conn, err := nftables.New(nftables.AsLasting())
	if err != nil {
		return o // writing the rules will report any fault
	}
	defer func() { _ = conn.CloseLasting() }()
	chains, _ := conn.ListChains()
	for _, c := range chains {
		family := c.Table.Family
		sees4 := family == nftables.TableFamilyIPv4 || family == nftables.TableFamilyINet
		sees6 := with6 && (family == nftables.TableFamilyIPv6 || family == nftables.TableFamilyINet)
		if c.Table.Name == TableName || c.Table.Name == fenceName || !sees4 && !sees6 {
			continue
		}
		rules, err := conn.GetRules(c.Table, c)
		tracks := err != nil || c.Type == nftables.ChainTypeNAT ||
			slices.ContainsFunc(rules, func(r *nftables.Rule) bool { return slices.ContainsFunc(r.Exprs, usesConntrack) })
		if o.track6 = o.track6 || sees6 && tracks; !sees4 {
			continue
		}
		o.track = o.track || tracks
		for _, r := range rules {
			o.expectUntracked = o.expectUntracked || expectsUntracked(conn, r)
			o.marks.note(r)
		}
	}
	return o
}

func usesConntrack(e expr.Any) bool {
	switch e := e.(type) {
	case *expr.Ct, *expr.Connlimit, *expr.FlowOffload, *expr.SynProxy:
		return true
	case *expr.Match:
		return slices.Contains([]string{"state", "conntrack", "connmark", "connlimit", "connbytes", "connlabel", "helper"}, e.Name)
	case *expr.Target:
		return e.Name == "CONNMARK"
	}
	return false
}

func expectsUntracked(conn *nftables.Conn, r *nftables.Rule) bool {
	const inConntrackMatch, inStateMatch = 1 << 8, 1 << 6
	names := func(state []byte, bit uint32) bool {
		return len(state) >= 4 && binary.NativeEndian.Uint32(state)&bit != 0
	}
	hasState := false // in the register
	return slices.ContainsFunc(r.Exprs, func(e expr.Any) bool {
		tested := hasState
		hasState = false
		switch e := e.(type) {
		case *expr.FlowOffload:
			return true
		case *expr.Ct:
			hasState = e.Key == expr.CtKeySTATE
		case *expr.Bitwise:
			return tested && names(e.Mask, expr.CtStateBitUNTRACKED)
		case *expr.Cmp:
			return tested && names(e.Data, expr.CtStateBitUNTRACKED)
		case *expr.Lookup:
			if tested {
				elements, _ := conn.GetSetElements(&nftables.Set{Table: r.Table, Name: e.SetName})
				return slices.ContainsFunc(elements, func(e nftables.SetElement) bool { return names(e.Key, expr.CtStateBitUNTRACKED) })
			}
		case *expr.Match:
			if info, ok := e.Info.(*xt.ConntrackMtinfo3); ok {
				return info.StateMask&inConntrackMatch != 0
			}
			info, ok := e.Info.(*xt.Unknown)
			return ok && e.Name == "state" && names(*info, inStateMatch)
		}
		return false
	})
}

// markTests is what rules ask of the top of a packet's mark.
type markTests struct{ forNone, forOurs bool }

func (m *markTests) note(r *nftables.Rule) {
	const top = 0xff << 24
	number := binary.NativeEndian.Uint32
	test := func(value, mask uint32) {
		m.forNone = m.forNone || mask&top != 0 && value == 0
		m.forOurs = m.forOurs || value&top == uint32(mark.Translated)
	}
	var mask uint32 // of the mark, in the register
	for _, e := range r.Exprs {
		loaded := mask
		mask = 0
		switch e := e.(type) {
		case *expr.Meta:
			if e.Key == expr.MetaKeyMARK && !e.SourceRegister {
				mask = wholeMark
			}
		case *expr.Bitwise:
			if len(e.Mask) == 4 {
				mask = loaded & number(e.Mask)
			}
		case *expr.Cmp:
			if loaded != 0 && len(e.Data) == 4 {
				test(number(e.Data), loaded)
			}
		case *expr.Match:
			if info, ok := e.Info.(*xt.Unknown); ok && e.Name == "mark" && len(*info) >= 8 {
				test(number(*info), number((*info)[4:]))
			}
		}
	}
}

// hasLegacyTables reports whether iptables-legacy is in use. Its rules are not read.
func hasLegacyTables() bool { return hasNames("ip_tables_names") }

func hasNames(file string) bool {
	names, _ := os.ReadFile("/proc/thread-self/net/" + file)
	return len(names) > 0
}

// tracking is how much conntrack has to do.
type tracking uint8

const (
	untracked  tracking = iota // no one else uses it
	othersOnly                 // our flows are kept from it
	tracked
)

// A Fit is how our rules adapt to the others that are there now.
type Fit struct {
	tracking tracking
	tracks6  bool // others use conntrack for IPv6

	// HidesMark takes our mark off before the forward chains. It is set if one of their rules tests
	// for a packet with no mark, and none tests for ours. The engine then has more to do.
	HidesMark bool
}

// Tracked reports whether our flows are in conntrack.
func (f Fit) Tracked() bool { return f.tracking == tracked }

// FitFor reads the others' rules.
func FitFor(p Plan) (f Fit) {
	o, legacy := surveyOthers(p.IPv6 != nil), hasLegacyTables()
	switch {
	case p.Coexist && (o.track || legacy), o.track && !o.expectUntracked && !legacy:
		f.tracking = tracked
	case o.track:
		f.tracking = othersOnly
	}
	f.tracks6 = o.track6 || p.IPv6 != nil && hasNames("ip6_tables_names")
	f.HidesMark = p.Coexist && o.marks.forNone && !o.marks.forOurs
	return f
}
