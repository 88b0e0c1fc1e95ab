package firewall

import (
	"encoding/binary"
	"net/netip"
	"strings"

	"go4.org/netipx"
	"golang.org/x/sys/unix"
)

// A Link is an interface. The zero Link stands for none, or any.
type Link struct {
	Name  string
	Index int
}

// A Packet describes a class of packets whose destination no NAT has changed.
// What is left zero may be anything.
type Packet struct {
	In, Out     Link
	Src, Dst    []netipx.IPRange
	Proto       uint8
	Ports       [2]uint16 // the first and last destination port
	Established bool      // or else it opens a connection
	Untracked   bool
	Local       bool // it is for the machine itself
	Ours        bool // it has a mark of the gateway's
	Unmarked    bool // it has no mark, even if the operator's rules set some
}

// Within returns the addresses of some prefixes, for a [Packet].
func Within(prefixes ...netip.Prefix) (ranges []netipx.IPRange) {
	for _, p := range prefixes {
		ranges = append(ranges, netipx.RangeOfPrefix(p.Masked()))
	}
	return ranges
}

// At is Within for one address.
func At(a netip.Addr) []netipx.IPRange { return []netipx.IPRange{netipx.IPRangeFrom(a, a)} }

// Internet is most of the public addresses, and none of the private ones.
func Internet() (ranges []netipx.IPRange) {
	for _, r := range [][2]byte{{1, 9}, {11, 99}, {101, 126}, {128, 168}, {173, 191}, {193, 197}, {199, 223}} {
		ranges = append(ranges, netipx.IPRangeFrom(netip.AddrFrom4([4]byte{r[0]}), netip.AddrFrom4([4]byte{r[1], 255, 255, 255})))
	}
	return ranges
}

// A field is something that a rule can test.
type field uint8

const (
	opaque field = iota
	family
	etherType
	inName
	outName
	inIndex
	outIndex
	source
	destination
	destinationType
	protocol
	port
	tcpFlags
	state
	status
	mark
	fieldCount
)

var widths = [fieldCount]int{
	family: 1, etherType: 2, inName: unix.IFNAMSIZ, outName: unix.IFNAMSIZ, inIndex: 4, outIndex: 4, source: 4, destination: 4,
	destinationType: 4, protocol: 1, port: 2, tcpFlags: 1, state: 4, status: 4, mark: 4,
}

// The bits of those fields.
const (
	stateInvalid, stateEstablished, stateRelated, stateNew, stateUntracked = 1, 2, 4, 8, 64

	statusDNAT = 0x20

	flagSYN, flagPSH, flagACK = 0x02, 0x08, 0x10

	firstOurs, lastOurs = 0xce000000, 0xceffffff
)

// A span is a range of a field's values. They are big-endian, and so compare as strings.
type span struct{ first, last string }

func only(value string) span { return span{value, value} }

func (f field) value(n uint32) string {
	return string(binary.BigEndian.AppendUint32(nil, n)[4-widths[f]:])
}

func (f field) span(first, last uint32) span { return span{f.value(first), f.value(last)} }

func padded(s string, width int) string {
	return (s + strings.Repeat("\x00", width))[:width]
}

// values are what each field can be in a class of packets. None means anything.
type values [fieldCount][]span

// values takes whether the operator's rules may have marked the packet.
func (p Packet) values(marked bool) (v values) {
	is := func(f field, numbers ...uint32) {
		v[f] = nil
		for _, n := range numbers {
			v[f] = append(v[f], f.span(n, n))
		}
	}
	is(family, unix.NFPROTO_IPV4)
	is(etherType, unix.ETH_P_IP)
	for name, l := range map[field]Link{inName: p.In, outName: p.Out} {
		if l.Name != "" {
			v[name] = []span{only(padded(l.Name, unix.IFNAMSIZ))}
			is(name+inIndex-inName, uint32(l.Index))
		}
	}
	for f, ranges := range map[field][]netipx.IPRange{source: p.Src, destination: p.Dst} {
		for _, r := range ranges {
			v[f] = append(v[f], span{string(r.From().AsSlice()), string(r.To().AsSlice())})
		}
	}
	if is(destinationType, unix.RTN_UNICAST); p.Local {
		is(destinationType, unix.RTN_LOCAL)
	}
	if p.Proto != 0 {
		is(protocol, uint32(p.Proto))
	}
	if p.Ports[1] != 0 {
		v[port] = []span{port.span(uint32(p.Ports[0]), uint32(p.Ports[1]))}
	}
	is(state, stateNew)
	is(tcpFlags, flagSYN)
	if p.Established {
		is(state, stateEstablished)
		is(tcpFlags, flagACK, flagACK|flagPSH)
	}
	v[status] = []span{status.span(0, statusDNAT-1)}
	switch {
	case p.Ours:
		v[mark] = []span{mark.span(firstOurs, lastOurs)}
	case marked:
		v[mark] = []span{mark.span(0, firstOurs-1)}
	default:
		is(mark, 0)
	}
	return v
}
