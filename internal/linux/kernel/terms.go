package kernel

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mark"
	"customeredge/nat"
)

// This file is the vocabulary that our nftables rules are written in.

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

// quotedDst is of the packet in an ICMP error.
func quotedDst() expr.Any { return transportField(8+16, 4) }

func within(addr expr.Any, p netip.Prefix) term {
	return masked(addr, net.CIDRMask(p.Bits(), p.Addr().BitLen()), expr.CmpOpEq, p.Masked().Addr().AsSlice())
}

func srcWithin(p netip.Prefix) term { return within(srcAddr(), p) }
func dstWithin(p netip.Prefix) term { return within(dstAddr(), p) }

func member(load expr.Any, s *nftables.Set, is bool) term {
	return term{load, &expr.Lookup{SourceRegister: reg, SetName: s.Name, SetID: s.ID, Invert: !is}}
}

func srcIn(s *nftables.Set) term     { return member(srcAddr(), s, true) }
func srcNotIn(s *nftables.Set) term  { return member(srcAddr(), s, false) }
func dstIn(s *nftables.Set) term     { return member(dstAddr(), s, true) }
func dstNotIn(s *nftables.Set) term  { return member(dstAddr(), s, false) }
func inAny(s *nftables.Set) term     { return member(meta(expr.MetaKeyIIFNAME), s, true) }
func notInAny(s *nftables.Set) term  { return member(meta(expr.MetaKeyIIFNAME), s, false) }
func outAny(s *nftables.Set) term    { return member(meta(expr.MetaKeyOIFNAME), s, true) }
func notOutAny(s *nftables.Set) term { return member(meta(expr.MetaKeyOIFNAME), s, false) }

func routedToAny(s *nftables.Set) term {
	return member(&expr.Fib{Register: reg, FlagDADDR: true, ResultOIFNAME: true}, s, true)
}

// A flowKey is the fields of a packet that follow its protocol in the key of a flowSet.
type flowKey []expr.Payload

var (
	srcAddrField = expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: 12, Len: 4}
	dstAddrField = expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: 16, Len: 4}
	srcPortField = expr.Payload{Base: expr.PayloadBaseTransportHeader, Offset: 0, Len: 2}
	dstPortField = expr.Payload{Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2}

	arrival         = flowKey{srcAddrField, srcPortField, dstAddrField, dstPortField}
	arrivalOfAnswer = flowKey{dstAddrField, dstPortField, srcAddrField, srcPortField}
	departure       = arrivalOfAnswer.without(srcAddrField) // as it is before NAT and after, if that keeps the port
)

func (k flowKey) without(f expr.Payload) flowKey {
	return slices.DeleteFunc(slices.Clone(k), func(other expr.Payload) bool { return other == f })
}

func (k flowKey) load() term {
	t := term{meta(expr.MetaKeyL4PROTO)}
	for i, field := range k {
		field.DestRegister = unix.NFT_REG32_01 + uint32(i)
		t = append(t, &field)
	}
	return t
}

func (k flowKey) in(s *nftables.Set) term {
	return append(k.load(), &expr.Lookup{SourceRegister: reg, SetName: s.Name, SetID: s.ID})
}

func (k flowKey) addTo(s *nftables.Set) term {
	return append(k.load(), &expr.Dynset{SrcRegKey: reg, SetName: s.Name, SetID: s.ID, Operation: unix.NFT_DYNSET_OP_UPDATE})
}

func ifName(name string) []byte {
	return append([]byte(name), make([]byte, unix.IFNAMSIZ-len(name))...)
}

func inName(name string) term  { return equal(meta(expr.MetaKeyIIFNAME), ifName(name)) }
func outName(name string) term { return equal(meta(expr.MetaKeyOIFNAME), ifName(name)) }
func inIndex(l nat.Link) term  { return equal(meta(expr.MetaKeyIIF), word(uint32(l))) }
func outIndex(l nat.Link) term { return equal(meta(expr.MetaKeyOIF), word(uint32(l))) }
func proto(p byte) term        { return equal(meta(expr.MetaKeyL4PROTO), []byte{p}) }

// isOtherProto matches the protocols that the engine does not translate.
func isOtherProto() (t term) {
	for _, p := range []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_ICMP} {
		t = append(t, compare(meta(expr.MetaKeyL4PROTO), expr.CmpOpNeq, []byte{p})...)
	}
	return t
}

func dstPort(port uint16) term {
	return equal(transportField(2, 2), binary.BigEndian.AppendUint16(nil, port))
}

func srcPortOutside(r [2]uint16) term {
	port := func(p uint16) []byte { return binary.BigEndian.AppendUint16(nil, p) }
	return term{transportField(0, 2), &expr.Range{Op: expr.CmpOpNeq, Register: reg, FromData: port(r[0]), ToData: port(r[1])}}
}

func icmpType(typ byte) term {
	return append(proto(unix.IPPROTO_ICMP), equal(transportField(0, 1), []byte{typ})...)
}

func isReset() term {
	const flags, rst = 13, 0x04
	return append(proto(unix.IPPROTO_TCP), masked(transportField(flags, 1), []byte{rst}, expr.CmpOpNeq, []byte{0})...)
}

func isFragment() term { return masked(ipField(6, 2), []byte{0x3f, 0xff}, expr.CmpOpNeq, []byte{0, 0}) }

// The library has no names for these two keys.
func wasDecrypted() term    { return equal(meta(metaSecpath), []byte{1}) }
func willBeEncrypted() term { return equal(&expr.Rt{Key: rtXfrm, Register: reg}, []byte{1}) }

const metaSecpath, rtXfrm = 25, 4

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
	return masked(meta(expr.MetaKeyMARK), word(k.Mask()), expr.CmpOpEq, word(uint32(k)))
}

func notMarkKind(k mark.Kind) term {
	return masked(meta(expr.MetaKeyMARK), word(k.Mask()), expr.CmpOpNeq, word(uint32(k)))
}

// isSteered matches every mark that is routed to some link.
func isSteered() term {
	return masked(meta(expr.MetaKeyMARK), word(mark.RouteMask&mark.KindMask), expr.CmpOpEq, word(uint32(mark.Translated)))
}

// markFamily matches a kind, loose or not.
func markFamily(k mark.Kind) term {
	return masked(meta(expr.MetaKeyMARK), word(k.Mask()&^uint32(mark.Loose)), expr.CmpOpEq, word(uint32(k)))
}

func markIs(m uint32) term { return equal(meta(expr.MetaKeyMARK), word(m)) }
func isMarked() term       { return compare(meta(expr.MetaKeyMARK), expr.CmpOpNeq, word(0)) }

// markedFor matches every mark that is routed to a link.
func markedFor(l nat.Link) term {
	return masked(meta(expr.MetaKeyMARK), word(mark.RouteMask), expr.CmpOpEq, word(mark.Translated.On(l)))
}

func storeMark() expr.Any {
	return &expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: reg}
}

func setMark(m uint32) term { return term{&expr.Immediate{Register: reg, Data: word(m)}, storeMark()} }

func andXor(and, xor uint32) expr.Any {
	return &expr.Bitwise{SourceRegister: reg, DestRegister: reg, Len: 4, Mask: word(and), Xor: word(xor)}
}

// setKind keeps the rest of the mark.
func setKind(k mark.Kind) term {
	return term{meta(expr.MetaKeyMARK), andXor(mark.LinkMask, uint32(k)), storeMark()}
}

func maskMark(keep uint32) term { return term{meta(expr.MetaKeyMARK), andXor(keep, 0), storeMark()} }

func ct(key expr.CtKey) expr.Any { return &expr.Ct{Key: key, Register: reg} }

func ctMark(mask, value uint32) term {
	return masked(ct(expr.CtKeyMARK), word(mask), expr.CmpOpEq, word(value))
}

func maskCtMark(keep uint32) term {
	return term{ct(expr.CtKeyMARK), andXor(keep, 0), &expr.Ct{Key: expr.CtKeyMARK, SourceRegister: true, Register: reg}}
}

// The bits of a connection's status and state.
const (
	confirmed        = 1 << 3
	snatted, dnatted = 1 << 4, 1 << 5
	established      = expr.CtStateBitESTABLISHED | expr.CtStateBitRELATED
)

func ctBits(key expr.CtKey, bits uint32, op expr.CmpOp) term {
	return masked(ct(key), word(bits), op, word(0))
}

func isUnconfirmed() term  { return ctBits(expr.CtKeySTATUS, confirmed, expr.CmpOpEq) }
func isAnswer() term       { return append(isEstablished(), equal(ct(expr.CtKeyDIRECTION), []byte{1})...) }
func isNATed() term        { return ctBits(expr.CtKeySTATUS, snatted|dnatted, expr.CmpOpNeq) }
func isDNATed() term       { return ctBits(expr.CtKeySTATUS, dnatted, expr.CmpOpNeq) }
func notNATed() term       { return ctBits(expr.CtKeySTATUS, snatted|dnatted, expr.CmpOpEq) }
func isEstablished() term  { return ctBits(expr.CtKeySTATE, established, expr.CmpOpNeq) }
func notEstablished() term { return ctBits(expr.CtKeySTATE, established, expr.CmpOpEq) }

func translate(kind expr.NATType, to expr.Any) term {
	return term{to, &expr.NAT{Type: kind, Family: unix.NFPROTO_IPV4, RegAddrMin: reg}}
}

// snatToItself binds a connection to its own source, so that no later NAT rule can change that.
// It asks conntrack for the address, as the engine may have changed the packet since.
//
// Package nftables writes the direction of that question in four bytes, and not one. The kernel
// logs "attribute type 3 has an invalid length", and reads the first byte. That is zero, as it
// should be. Version 0.3.0 of the package has no other way to ask.
func snatToItself() term { return translate(expr.NATTypeSourceNAT, ct(expr.CtKeySRC)) }
func dnatToItself() term { return translate(expr.NATTypeDestNAT, dstAddr()) }
func redirect() term     { return term{&expr.Redir{}} }
func masquerade() term   { return term{&expr.Masq{}} }

func snatToPorts(a netip.Addr, ports [2]uint16) term {
	return term{
		&expr.Immediate{Register: reg, Data: a.AsSlice()},
		&expr.Immediate{Register: reg + 1, Data: binary.BigEndian.AppendUint16(nil, ports[0])},
		&expr.Immediate{Register: reg + 2, Data: binary.BigEndian.AppendUint16(nil, ports[1])},
		&expr.NAT{Type: expr.NATTypeSourceNAT, Family: unix.NFPROTO_IPV4, RegAddrMin: reg, RegProtoMin: reg + 1, RegProtoMax: reg + 2},
	}
}

func snatTo(a netip.Addr) term {
	return translate(expr.NATTypeSourceNAT, &expr.Immediate{Register: reg, Data: a.AsSlice()})
}

func accept() term           { return term{&expr.Verdict{Kind: expr.VerdictAccept}} }
func drop() term             { return term{&expr.Verdict{Kind: expr.VerdictDrop}} }
func sendCopy() term         { return term{dstAddr(), &expr.Dup{RegAddr: reg}} }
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
