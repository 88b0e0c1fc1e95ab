package config

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
)

// Bounds on the prefix length of proxy_pool.
const widestProxyPool, narrowestProxyPool = 12, 28

// special holds the IPv4 ranges in which no host can be.
var special = [...]struct {
	prefix netip.Prefix
	name   string
}{
	{netip.MustParsePrefix("0.0.0.0/8"), "reserved"},
	{netip.MustParsePrefix("127.0.0.0/8"), "loopback"},
	{netip.MustParsePrefix("169.254.0.0/16"), "link-local"},
	{netip.MustParsePrefix("224.0.0.0/4"), "multicast"},
	{netip.MustParsePrefix("240.0.0.0/4"), "reserved"},
}

func checkOrdinary(p netip.Prefix) error {
	for _, s := range special {
		if s.prefix.Overlaps(p) {
			return fmt.Errorf("reaches into the %s range %s; choose ordinary unicast addresses", s.name, s.prefix)
		}
	}
	return nil
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

func parseIPv4(s string) (netip.Addr, error) {
	a, err := netip.ParseAddr(strings.TrimSpace(s))
	switch {
	case strings.Contains(s, "/"):
		return a, errors.New("has a prefix length; write the address alone")
	case err != nil || !a.Is4():
		return a, errors.New("is not an IPv4 address; write four numbers up to 255 with no leading zeros, as in 192.0.2.10")
	}
	return a, nil
}

func parseHostAddr(s string) (netip.Addr, error) {
	a, err := parseIPv4(s)
	if err != nil {
		return a, err
	}
	return a, checkOrdinary(single(a))
}

// parsePrefix takes a lone address as a /32.
func parsePrefix(s string) (netip.Prefix, error) {
	if !strings.Contains(s, "/") {
		a, err := parseIPv4(s)
		return single(a), err
	}
	p, err := netip.ParsePrefix(s)
	switch {
	case err != nil || !p.Addr().Is4():
		return p, errors.New("is not an IPv4 prefix; write it as in 192.0.2.0/24")
	case p != p.Masked():
		return p, fmt.Errorf("has bits set beyond its length; write %s if you mean that whole network", p.Masked())
	}
	return p, nil
}

func parseProxyPool(s string) (netip.Prefix, error) {
	p, err := parsePrefix(s)
	if err != nil {
		return p, err
	}
	if p.Bits() < widestProxyPool || p.Bits() > narrowestProxyPool {
		return p, fmt.Errorf("is a /%d; choose a length from /%d to /%d", p.Bits(), widestProxyPool, narrowestProxyPool)
	}
	return p, checkOrdinary(p)
}

// parsePoolItem expands an address, a range or a prefix.
func parsePoolItem(s string) ([]netip.Addr, error) {
	first, last, err := parseSpan(s)
	if err != nil {
		return nil, err
	}
	var addrs []netip.Addr
	for a := first; a.Compare(last) <= 0; a = a.Next() {
		if err := checkOrdinary(single(a)); err != nil {
			return nil, err
		}
		if len(addrs) == maxPool {
			return nil, fmt.Errorf("has too many addresses; keep a pool to %d", maxPool)
		}
		addrs = append(addrs, a)
	}
	return addrs, nil
}

func parseSpan(s string) (first, last netip.Addr, err error) {
	from, to, isRange := strings.Cut(s, "-")
	if !isRange {
		p, err := parsePrefix(s)
		if err != nil {
			return first, last, err
		}
		return p.Addr(), lastAddr(p), nil
	}
	first, err1 := parseIPv4(from)
	last, err2 := parseIPv4(to)
	switch {
	case err1 != nil || err2 != nil:
		err = errors.New("is not a range of IPv4 addresses; write both ends in full, as in 192.0.2.20-192.0.2.22")
	case last.Less(first):
		err = fmt.Errorf("runs backwards; write %s-%s", last, first)
	}
	return first, last, err
}

// lastAddr returns the highest address of an IPv4 prefix.
func lastAddr(p netip.Prefix) netip.Addr {
	b := p.Addr().As4()
	for bit := p.Bits(); bit < 32; bit++ {
		b[bit/8] |= 0x80 >> (bit % 8)
	}
	return netip.AddrFrom4(b)
}

// withPort returns a parser of a server's IPv4 or IPv6 address, with an optional port.
func withPort(port uint16) func(string) (netip.AddrPort, error) {
	return func(s string) (netip.AddrPort, error) {
		ap, err := netip.ParseAddrPort(s)
		if err != nil {
			ap, err = netip.ParseAddrPort(fmt.Sprintf("%s:%d", s, port))
		}
		if a, bare := netip.ParseAddr(s); bare == nil {
			ap, err = netip.AddrPortFrom(a, port), nil
		}
		a := ap.Addr().Unmap()
		if a.Zone() != "" {
			_, err = parseInterface(a.Zone())
		}
		switch {
		case err != nil || ap.Port() == 0:
			return ap, fmt.Errorf(`is not an IP address with an optional port; write it as in 192.0.2.1, 192.0.2.1:%d or "[2001:db8::1]:%[1]d"`, port)
		case a.IsUnspecified() || a.IsMulticast() || a == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
			return ap, errors.New("is not the address of one machine; write a unicast address")
		}
		return netip.AddrPortFrom(a, ap.Port()), nil
	}
}
