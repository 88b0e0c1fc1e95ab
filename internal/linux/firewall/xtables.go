package firewall

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"
)

// This file reads the matches and targets that iptables-nft leaves in the old form,
// as the kernel's structs.

// states converts a match's bits, of which the first four are as in nftables. No [Packet]
// is in those that are left out.
func states(bits, untracked uint32) uint32 {
	converted := bits & (stateInvalid | stateEstablished | stateRelated | stateNew)
	if bits&untracked != 0 {
		converted |= stateUntracked
	}
	return converted
}

func (r *Rule) match(name string, info xt.InfoAny) {
	add := func(t test) { r.tests = append(r.tests, t) }
	switch info := info.(type) {
	case *xt.Comment:
	case *xt.ConntrackMtinfo3:
		byState := uint16(xt.ConntrackState)
		if info.MatchFlags&byState != 0 {
			const untracked = 1 << 8 // XT_CONNTRACK_STATE_UNTRACKED
			add(anyBit(state, states(uint32(info.StateMask), untracked), info.InvertFlags&byState != 0))
		}
		if info.MatchFlags&^(byState|uint16(xt.ConntrackStateAlias)) != 0 {
			add(unknown)
		}
	case *xt.Tcp:
		r.matchPorts(info.SrcPorts, info.DstPorts, info.InvFlags&xt.TcpInvDestPorts != 0)
		add(newTest(load{tcpFlags, tcpFlags.value(uint32(info.FlagsMask))}, info.InvFlags&xt.TcpInvFlags != 0, only(tcpFlags.value(uint32(info.FlagsCmp)))))
	case *xt.Udp:
		r.matchPorts(info.SrcPorts, info.DstPorts, info.InvFlags&xt.UdpInvDestPorts != 0)
	case *xt.AddrTypeV1:
		if info.Source == 0 && info.Flags == 0 && info.Dest == 1<<unix.RTN_LOCAL {
			add(toLocal(false))
		} else {
			add(unknown)
		}
	case *xt.Unknown:
		r.matchBytes(name, *info)
	default:
		add(unknown)
	}
}

func toLocal(negated bool) test {
	return newTest(destinationType.whole(), negated, only(destinationType.value(unix.RTN_LOCAL)))
}

func (r *Rule) matchPorts(src, dst [2]uint16, notDst bool) {
	if src != [2]uint16{0, 0xffff} {
		r.tests = append(r.tests, unknown)
	}
	if dst != [2]uint16{0, 0xffff} {
		r.tests = append(r.tests, newTest(port.whole(), notDst, port.span(uint32(dst[0]), uint32(dst[1]))))
	}
}

func (r *Rule) matchBytes(name string, b []byte) {
	t := unknown
	switch word := binary.NativeEndian.Uint32; {
	case name == "mark" && len(b) > 8: // value, mask, invert
		t = newTest(load{mark, mark.value(word(b[4:]))}, b[8] != 0, only(mark.value(word(b))))
	case name == "state" && len(b) >= 4:
		t = anyBit(state, states(word(b), stateUntracked), false)
	case name == "multiport":
		t = multiport(b)
	case r.matchByName(name):
		return
	}
	r.tests = append(r.tests, t)
}

// matchByName reports whether a match needs no reading of its options.
func (r *Rule) matchByName(name string) bool {
	switch name {
	case "limit", "quota":
		r.limit(false)
	case "hashlimit":
		r.limit(true) // or perhaps not
	case "nfacct":
		r.hasNamedCounter = true
	case "physdev":
		r.Bridged, r.tests = true, append(r.tests, unknown)
	default:
		return name == "comment"
	}
	return true
}

// multiport reads struct xt_multiport_v1.
func multiport(b []byte) test {
	const (
		most                       = 15
		byDestination              = 1
		portsAt, flagsAt, invertAt = 2, 2 + 2*most, 2 + 3*most
	)
	if len(b) <= invertAt || b[0] != byDestination || b[1] > most {
		return unknown
	}
	at := func(i int) uint32 { return uint32(binary.NativeEndian.Uint16(b[portsAt+2*i:])) }
	var spans []span
	for i := 0; i < int(b[1]); i++ {
		first := at(i)
		if startsRange := b[flagsAt+i] != 0; startsRange {
			i++
		}
		spans = append(spans, port.span(first, at(i)))
	}
	return newTest(port.whole(), b[invertAt] != 0, spans...)
}

func (r *Rule) aim(name string, info xt.InfoAny) {
	const (
		helperAt, helperLen = 12, 16 // in struct xt_ct_target_info, which starts with its flags
		notrack             = 1
	)
	r.aimByName(name)
	switch info := info.(type) {
	case *xt.NatIPv4MultiRangeCompat:
		for _, to := range *info {
			r.Random = to.Flags&uint(xt.NatRangeProtoRandomAll) != 0
			if r.Action == SNAT && slices.Equal(to.MinIP, to.MaxIP) {
				r.To, _ = netip.AddrFromSlice(to.MinIP)
			}
		}
	case *xt.Unknown:
		if b := *info; name == "CT" && len(b) >= helperAt+helperLen {
			r.Untracks = binary.NativeEndian.Uint16(b)&notrack != 0
			r.Helper = unix.ByteSliceToString(b[helperAt:][:helperLen])
		} else if name == "CONNMARK" {
			r.SetsMark = restoresMark(b)
		}
	}
}

// restoresMark reads struct xt_connmark_tginfo1 or 2. Each has its mode last.
func restoresMark(b []byte) bool {
	const restore, firstModeAt, secondModeAt = 2, 12, 14
	return len(b) > secondModeAt && (b[firstModeAt] == restore || b[secondModeAt] == restore)
}

var targets = map[string]Action{
	"ACCEPT": Accept, "NFQUEUE": Accept, "DROP": Drop, "REJECT": Drop, "RETURN": Return,
	"MASQUERADE": Masquerade, "SNAT": SNAT, "DNAT": DNAT, "REDIRECT": DNAT,
}

func (r *Rule) aimByName(name string) {
	r.Action, r.alters = targets[name], true
	switch name {
	case "NETMAP":
		r.Action = DNAT
		if r.chain.hook == Postrouting {
			r.Action = SNAT
		}
	case "MARK", "HMARK":
		r.SetsMark = true
	case "NOTRACK":
		r.Untracks = true
	case "LOG", "NFLOG":
		r.logs = true
	}
}
