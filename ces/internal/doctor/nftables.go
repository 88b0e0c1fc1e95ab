package doctor

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"customeredge/internal/linux/kernel"
)

// readNftables reads the tables that see IPv4, which include those of iptables-nft.
func readNftables() ([]table, error) {
	conn, err := nftables.New(nftables.AsLasting())
	if err != nil {
		return nil, err
	}
	defer conn.CloseLasting() //nolint:errcheck // Nothing was written.
	chains, err := conn.ListChains()
	errs := []error{err}
	var tables []table
	for _, c := range chains {
		family := map[nftables.TableFamily]string{nftables.TableFamilyIPv4: "ip", nftables.TableFamilyINet: "inet"}[c.Table.Family]
		if family == "" || family == "ip" && c.Table.Name == kernel.TableName {
			continue
		}
		rules, err := conn.GetRules(c.Table, c)
		if err != nil {
			errs = append(errs, fmt.Errorf("chain %s: %w", c.Name, err))
			continue
		}
		read := &chain{
			forward: c.Hooknum != nil && *c.Hooknum == *nftables.ChainHookForward,
			drops:   c.Policy != nil && *c.Policy == nftables.ChainPolicyDrop,
			admit:   fmt.Sprintf("nft insert rule %s %s %s '%s'", family, shellWord(c.Table.Name), shellWord(c.Name), nftAdmit),
		}
		if family == "ip" && c.Name == "FORWARD" {
			read.admit = fmt.Sprintf("iptables-nft -t %s -I FORWARD %s", shellWord(c.Table.Name), xtAdmit)
		}
		for _, r := range rules {
			read.rules = append(read.rules, reduce(r.Exprs, func(l *expr.Lookup) []nftables.SetElement {
				elements, _ := conn.GetSetElements(&nftables.Set{Table: c.Table, Name: l.SetName}) // none match
				return elements
			}))
		}
		name := fmt.Sprintf("table %s %s", family, c.Table.Name)
		if !slices.ContainsFunc(tables, func(t table) bool { return t.name == name }) {
			tables = append(tables, table{name, make(map[string]*chain)})
		}
		tables[slices.IndexFunc(tables, func(t table) bool { return t.name == name })].chains[c.Name] = read
	}
	return tables, errors.Join(errs...)
}

// reduce runs a rule on what all our packets have in common: their family, the
// top of their mark, and that they are untracked.
func reduce(exprs []expr.Any, elements func(*expr.Lookup) []nftables.SetElement) rule {
	r := rule{applies: true}
	var loaded []byte // nil if it depends on the packet
	require := func(holds bool) { r.applies, loaded = r.applies && holds, nil }
	for _, e := range exprs {
		switch e := e.(type) {
		case *expr.Counter, *expr.Log:
		case *expr.Meta, *expr.Ct:
			loaded = commonValue(e)
		case *expr.Bitwise:
			for i := range min(len(loaded), len(e.Mask), len(e.Xor)) {
				loaded[i] = loaded[i]&e.Mask[i] ^ e.Xor[i]
			}
		case *expr.Cmp:
			equal := bytes.Equal(loaded, e.Data)
			require(loaded != nil && (e.Op == expr.CmpOpEq && equal || e.Op == expr.CmpOpNeq && !equal))
		case *expr.Lookup:
			require(loaded != nil && r.lookUp(e, loaded, elements(e)))
		case *expr.Match:
			require(matchApplies(e))
		case *expr.Verdict:
			r.action, r.target = actionOf(e.Kind), e.Chain
		case *expr.Reject:
			r.action = drop
		case *expr.Target:
			r.noteTarget(e)
		case *expr.Objref:
			if e.Type == unix.NFT_OBJECT_CT_HELPER {
				r.helper = e.Name
			}
		default:
			require(false)
		}
	}
	return r
}

func commonValue(load expr.Any) []byte {
	meta, _ := load.(*expr.Meta)
	ct, _ := load.(*expr.Ct)
	switch {
	case meta != nil && meta.Key == expr.MetaKeyMARK:
		return binary.NativeEndian.AppendUint32(nil, ourMark)
	case meta != nil && meta.Key == expr.MetaKeyNFPROTO:
		return []byte{unix.NFPROTO_IPV4}
	case ct != nil && ct.Key == expr.CtKeySTATE:
		return binary.NativeEndian.AppendUint32(nil, expr.CtStateBitUNTRACKED)
	}
	return nil
}

func actionOf(kind expr.VerdictKind) action {
	return map[expr.VerdictKind]action{
		expr.VerdictAccept: accept, expr.VerdictDrop: drop, expr.VerdictJump: jump, expr.VerdictGoto: goTo, expr.VerdictReturn: leave,
	}[kind]
}

// lookUp reports whether a set or a verdict map lets the rule go on.
func (r *rule) lookUp(l *expr.Lookup, key []byte, elements []nftables.SetElement) bool {
	i := slices.IndexFunc(elements, func(e nftables.SetElement) bool { return bytes.Equal(e.Key, key) })
	if i >= 0 && l.IsDestRegSet && l.DestRegister == unix.NFT_REG_VERDICT {
		r.action, r.target = mappedVerdict(elements[i].Val)
	}
	return (i >= 0) != l.Invert
}

// mappedVerdict decodes the attributes that the library leaves as they came.
func mappedVerdict(attributes []byte) (a action, target string) {
	d, err := netlink.NewAttributeDecoder(attributes)
	if err != nil {
		return carryOn, ""
	}
	d.ByteOrder = binary.BigEndian
	for d.Next() {
		switch d.Type() {
		case unix.NFTA_VERDICT_CODE:
			a = actionOf(expr.VerdictKind(d.Int32()))
		case unix.NFTA_VERDICT_CHAIN:
			target = d.String()
		}
	}
	return a, target
}

// matchApplies judges a match that iptables-nft has left in the old form.
func matchApplies(m *expr.Match) bool {
	switch info := m.Info.(type) {
	case *xt.ConntrackMtinfo3:
		const untracked = 1 << 8 // XT_CONNTRACK_STATE_UNTRACKED
		state := uint16(xt.ConntrackState)
		return info.MatchFlags == state && (info.StateMask&untracked != 0) != (info.InvertFlags&state != 0)
	case *xt.Unknown:
		if b := *info; m.Name == "mark" && len(b) > 8 { // value, mask, invert
			return (ourMark&binary.NativeEndian.Uint32(b[4:]) == binary.NativeEndian.Uint32(b)) != (b[8] != 0)
		}
	}
	return m.Name == "comment"
}

func (r *rule) noteTarget(t *expr.Target) {
	const helperAt, helperLen = 12, 16 // in struct xt_ct_target_info
	switch info, _ := t.Info.(*xt.Unknown); {
	case t.Name == "REJECT":
		r.action = drop
	case t.Name == "CT" && info != nil && len(*info) >= helperAt+helperLen:
		r.helper = unix.ByteSliceToString((*info)[helperAt:][:helperLen])
	}
}
