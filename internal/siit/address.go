package siit

import (
	"net/netip"
	"slices"
)

// WellKnown is the prefix of RFC 6052, at which hosts expect a NAT64.
var WellKnown = netip.MustParsePrefix("64:ff9b::/96")

// PrefixLengths are those that can hold IPv4 addresses, the usual one first.
var PrefixLengths = [...]int{96, 64, 56, 48, 40, 32}

// places returns the octets of an IPv6 address that hold an IPv4 one. The ninth never does.
func places(bits int) (at [4]int) {
	const reserved = 8
	for i := range at {
		if at[i] = bits/8 + i; bits <= 8*reserved && at[i] >= reserved {
			at[i]++
		}
	}
	return at
}

// Embed writes an IPv4 address within a prefix (RFC 6052, section 2.2).
func Embed(p netip.Prefix, a netip.Addr) netip.Addr {
	long, short := p.Masked().Addr().As16(), a.As4()
	for i, at := range places(p.Bits()) {
		long[at] = short[i]
	}
	return netip.AddrFrom16(long)
}

// Extract undoes Embed, and reports whether that could have given a.
func Extract(p netip.Prefix, a netip.Addr) (netip.Addr, bool) {
	if !p.Contains(a) || !a.Is6() || !slices.Contains(PrefixLengths[:], p.Bits()) {
		return netip.Addr{}, false
	}
	var short [4]byte
	long := a.As16()
	for i, at := range places(p.Bits()) {
		short[i] = long[at]
	}
	found := netip.AddrFrom4(short)
	return found, Embed(p, found) == a
}

// IPv4Only has the addresses of ipv4only.arpa.
var IPv4Only = [2]netip.Addr{netip.AddrFrom4([4]byte{192, 0, 0, 170}), netip.AddrFrom4([4]byte{192, 0, 0, 171})}

// Discover finds a NAT64's prefix in the IPv6 addresses that a DNS64 gives for that name (RFC 7050).
// Of several it takes the least, as resolvers shuffle their answers.
func Discover(addrs []netip.Addr) (netip.Prefix, bool) {
	for _, a := range slices.SortedFunc(slices.Values(addrs), netip.Addr.Compare) {
		for _, bits := range PrefixLengths {
			p := netip.PrefixFrom(a, bits).Masked()
			if v4, ok := Extract(p, a); ok && slices.Contains(IPv4Only[:], v4) && a.IsGlobalUnicast() && !a.Is4In6() {
				return p, true
			}
		}
	}
	return netip.Prefix{}, false
}

// A Mapping gives one party an address in each family, and writes all that it talks to
// within a prefix.
type Mapping struct {
	V4, V6 netip.Addr
	Prefix netip.Prefix

	// MTU is the longest packet that is sure to arrive on the IPv6 side. A longer one is fragmented,
	// if its sender allows that.
	MTU int
	// Router is the IPv4 source of an error from an address that has no other.
	Router netip.Addr
}

// To4 returns the IPv4 form of an address, if it has one.
func (m Mapping) To4(a netip.Addr) (netip.Addr, bool) {
	if a == m.V6 {
		return m.V4, true
	}
	return Extract(m.Prefix, a)
}

// To6 returns the IPv6 form of an address.
func (m Mapping) To6(a netip.Addr) netip.Addr {
	if a == m.V4 {
		return m.V6
	}
	return Embed(m.Prefix, a)
}
