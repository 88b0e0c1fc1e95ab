package kernel

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mark"
	"customeredge/nat"
)

// This file is the vocabulary that rules.go is written in.

// A builder collects one transaction that replaces our table.
type builder struct {
	conn  *nftables.Conn
	table *nftables.Table
	err   error
}

func newBuilder(table *nftables.Table) (*builder, error) {
	// The kernel acknowledges every rule before we read any answer.
	const buffer = 8 << 20
	conn, err := nftables.New(nftables.WithSockOptions(func(c *netlink.Conn) error {
		return errors.Join(c.SetReadBuffer(buffer), c.SetWriteBuffer(buffer))
	}))
	if err != nil {
		return nil, err
	}
	return &builder{conn: conn, table: table}, nil
}

// renew starts from a new table.
func (b *builder) renew() {
	b.conn.DelTable(b.conn.AddTable(b.table))
	b.conn.AddTable(b.table)
}

// empty starts from the table as it is, with nothing left in it but its hooks.
// The kernel drops every packet in NFQUEUE when a hook goes.
func (b *builder) empty() {
	chains, chainsErr := b.conn.ListChainsOfTableFamily(b.table.Family)
	sets, setsErr := b.conn.GetSets(b.table)
	b.err = errors.Join(chainsErr, setsErr)
	b.conn.FlushTable(b.table)
	for _, c := range chains {
		if c.Table.Name == b.table.Name && c.Hooknum == nil {
			b.conn.DelChain(c)
		}
	}
	for _, s := range sets {
		b.conn.DelSet(s)
	}
}

func (b *builder) commit() error {
	if b.err != nil {
		return b.err
	}
	return b.conn.Flush()
}

func (b *builder) set(name string, addrs []netip.Addr) *nftables.Set {
	const perMessage = 1024 // an attribute holds under 64 KiB
	s := &nftables.Set{Table: b.table, Name: name, KeyType: nftables.TypeIPAddr}
	b.err = errors.Join(b.err, b.conn.AddSet(s, nil))
	for chunk := range slices.Chunk(addrs, perMessage) {
		var elements []nftables.SetElement
		for _, a := range chunk {
			elements = append(elements, nftables.SetElement{Key: a.AsSlice()})
		}
		b.err = errors.Join(b.err, b.conn.SetAddElements(s, elements))
	}
	return s
}

type chain struct {
	*nftables.Chain
	conn *nftables.Conn
}

func (b *builder) chain(name string) chain {
	return chain{b.conn.AddChain(&nftables.Chain{Table: b.table, Name: name}), b.conn}
}

func (b *builder) hook(name string, hook *nftables.ChainHook, priority nftables.ChainPriority) chain {
	c := &nftables.Chain{Table: b.table, Name: name, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: &priority}
	return chain{b.conn.AddChain(c), b.conn}
}

func (b *builder) natHook(name string, hook *nftables.ChainHook, priority nftables.ChainPriority) chain {
	c := &nftables.Chain{Table: b.table, Name: name, Type: nftables.ChainTypeNAT, Hooknum: hook, Priority: &priority}
	return chain{b.conn.AddChain(c), b.conn}
}

// A term is one match or statement of a rule.
type term []expr.Any

func (c chain) add(terms ...term) {
	c.conn.AddRule(&nftables.Rule{Table: c.Table, Chain: c.Chain, Exprs: slices.Concat(terms...)})
}

const reg = 1

func word(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }

func compare(load expr.Any, op expr.CmpOp, data []byte) term {
	return term{load, &expr.Cmp{Op: op, Register: reg, Data: data}}
}

func equal(load expr.Any, data []byte) term { return compare(load, expr.CmpOpEq, data) }

func masked(load expr.Any, mask []byte, op expr.CmpOp, data []byte) term {
	and := &expr.Bitwise{SourceRegister: reg, DestRegister: reg, Len: uint32(len(mask)), Mask: mask, Xor: make([]byte, len(mask))}
	return append(term{load}, compare(and, op, data)...)
}

func meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: reg} }

func ipField(offset, size uint32) expr.Any {
	return &expr.Payload{DestRegister: reg, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: size}
}

func transportField(offset, size uint32) expr.Any {
	return &expr.Payload{DestRegister: reg, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: size}
}

func srcAddr() expr.Any { return ipField(12, 4) }
func dstAddr() expr.Any { return ipField(16, 4) }

func within(addr expr.Any, p netip.Prefix) term {
	return masked(addr, net.CIDRMask(p.Bits(), 32), expr.CmpOpEq, p.Masked().Addr().AsSlice())
}

func srcWithin(p netip.Prefix) term { return within(srcAddr(), p) }
func dstWithin(p netip.Prefix) term { return within(dstAddr(), p) }

func srcIn(s *nftables.Set) term {
	return term{srcAddr(), &expr.Lookup{SourceRegister: reg, SetName: s.Name, SetID: s.ID}}
}

func dstIn(s *nftables.Set) term {
	return term{dstAddr(), &expr.Lookup{SourceRegister: reg, SetName: s.Name, SetID: s.ID}}
}

func dstNotIn(s *nftables.Set) term {
	return term{dstAddr(), &expr.Lookup{SourceRegister: reg, SetName: s.Name, SetID: s.ID, Invert: true}}
}

func ifName(name string) []byte {
	return append([]byte(name), make([]byte, unix.IFNAMSIZ-len(name))...)
}

func inName(name string) term  { return equal(meta(expr.MetaKeyIIFNAME), ifName(name)) }
func outName(name string) term { return equal(meta(expr.MetaKeyOIFNAME), ifName(name)) }
func inIndex(l nat.Link) term  { return equal(meta(expr.MetaKeyIIF), word(uint32(l))) }
func outIndex(l nat.Link) term { return equal(meta(expr.MetaKeyOIF), word(uint32(l))) }
func proto(p byte) term        { return equal(meta(expr.MetaKeyL4PROTO), []byte{p}) }

func dstPort(port uint16) term {
	return equal(transportField(2, 2), binary.BigEndian.AppendUint16(nil, port))
}

func icmpType(typ byte) term {
	return append(proto(unix.IPPROTO_ICMP), equal(transportField(0, 1), []byte{typ})...)
}

func isFragment() term { return masked(ipField(6, 2), []byte{0x3f, 0xff}, expr.CmpOpNeq, []byte{0, 0}) }

func dstKind() expr.Any     { return &expr.Fib{Register: reg, FlagDADDR: true, ResultADDRTYPE: true} }
func dstType(t uint32) term { return equal(dstKind(), word(t)) }
func notLocalDst() term     { return compare(dstKind(), expr.CmpOpNeq, word(unix.RTN_LOCAL)) }

func localSrc() term {
	return equal(&expr.Fib{Register: reg, FlagSADDR: true, ResultADDRTYPE: true}, word(unix.RTN_LOCAL))
}

// routedBack matches if a reply would leave by the interface it came in on.
func routedBack() term {
	return compare(&expr.Fib{Register: reg, FlagSADDR: true, FlagIIF: true, ResultOIF: true}, expr.CmpOpNeq, word(0))
}

// hasSocket asks whether the socket is transparent, as that is the one question
// that a half-open or closing socket can answer. Any answer will do.
func hasSocket() term {
	return compare(&expr.Socket{Key: expr.SocketKeyTransparent, Register: reg}, expr.CmpOpLte, []byte{1})
}

func socketMark(m uint32) term {
	return equal(&expr.Socket{Key: expr.SocketKeyMark, Register: reg}, word(m))
}

func markKind(k mark.Kind) term {
	return masked(meta(expr.MetaKeyMARK), word(mark.KindMask), expr.CmpOpEq, word(uint32(k)))
}

// markedFor matches every mark that is routed to a link.
func markedFor(l nat.Link) term {
	return masked(meta(expr.MetaKeyMARK), word(mark.RouteMask), expr.CmpOpEq, word(mark.Translated.On(l)))
}

func storeMark() expr.Any {
	return &expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: reg}
}

func setMark(m uint32) term { return term{&expr.Immediate{Register: reg, Data: word(m)}, storeMark()} }

// setKind keeps the link in the mark.
func setKind(k mark.Kind) term {
	change := &expr.Bitwise{SourceRegister: reg, DestRegister: reg, Len: 4, Mask: word(mark.LinkMask), Xor: word(uint32(k))}
	return term{meta(expr.MetaKeyMARK), change, storeMark()}
}

func snatToItself() term {
	return term{srcAddr(), &expr.NAT{Type: expr.NATTypeSourceNAT, Family: unix.NFPROTO_IPV4, RegAddrMin: reg}}
}

func accept() term           { return term{&expr.Verdict{Kind: expr.VerdictAccept}} }
func countAndDrop() term     { return term{&expr.Counter{}, &expr.Verdict{Kind: expr.VerdictDrop}} }
func goTo(chain string) term { return term{&expr.Verdict{Kind: expr.VerdictGoto, Chain: chain}} }
func notrack() term          { return term{&expr.Notrack{}} }

// A queueStatement sends packets to a queue. If no one has it open, they are
// dropped, or with bypass accepted.
type queueStatement func(number uint16, bypass bool) term

func nativeQueue(number uint16, bypass bool) term {
	q := &expr.Queue{Num: number}
	if bypass {
		q.Flag = expr.QueueFlagBypass
	}
	return term{q}
}

func xtablesQueue(number uint16, bypass bool) term {
	info := make(xt.Unknown, 8) // first queue, count and flags, padded
	binary.NativeEndian.PutUint16(info, number)
	binary.NativeEndian.PutUint16(info[2:], 1)
	if bypass {
		binary.NativeEndian.PutUint16(info[4:], unix.NFT_QUEUE_FLAG_BYPASS)
	}
	return term{&expr.Target{Name: "NFQUEUE", Rev: 3, Info: &info}}
}
