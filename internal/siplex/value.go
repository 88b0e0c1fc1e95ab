package siplex

import (
	"math"
	"net/netip"
	"strings"
)

const (
	maxDigits = 10  // enough for 32 bits
	maxName   = 254 // with its final dot
)

// EqualFold compares s with ASCII text, in any case. Comparing lengths first is
// quicker, and keeps out the Unicode letters that fold to ASCII ones.
func EqualFold(s, ascii string) bool { return len(s) == len(ascii) && strings.EqualFold(s, ascii) }

func hasPrefixFold(s, ascii string) bool {
	return len(s) >= len(ascii) && strings.EqualFold(s[:len(ascii)], ascii)
}

func containsFold(s, ascii string) bool {
	for ; len(s) >= len(ascii); s = s[1:] {
		if hasPrefixFold(s, ascii) {
			return true
		}
	}
	return false
}

// A lowered holds a token in lower case, to switch on. It has room for the longest name that we know.
type lowered [len("content-transfer-encoding")]byte

// of returns token in lower case, or nothing if it is too long to be known.
func (l *lowered) of(token string) []byte {
	if len(token) > len(l) {
		return nil
	}
	for i := range len(token) {
		l[i] = token[i] | 0x20 // turns no other token byte into a letter, digit or hyphen
	}
	return l[:len(token)]
}

// Number reads up to ten decimal digits.
func Number(s string) (n int64, ok bool) {
	if s == "" || len(s) > maxDigits {
		return 0, false
	}
	for i := range len(s) {
		if !digit.has(s[i]) {
			return 0, false
		}
		n = n*10 + int64(s[i]-'0')
	}
	return n, true
}

// Port reads a port number.
func Port(s string) (port uint16, ok bool) {
	n, ok := Number(s)
	if !ok || n > math.MaxUint16 {
		return 0, false
	}
	return uint16(n), true
}

// IPv4 differs from netip in taking leading zeros, as SIP's grammar does.
func IPv4(s string) (netip.Addr, bool) {
	var ip [4]byte
	for i := range ip {
		part, rest, more := strings.Cut(s, ".")
		n, ok := Number(part)
		if !ok || len(part) > 3 || n > math.MaxUint8 || more != (i < len(ip)-1) {
			return netip.Addr{}, false
		}
		ip[i], s = byte(n), rest
	}
	return netip.AddrFrom4(ip), true
}

// IP reads an address of either family, with or without brackets. For anything
// else, such as a name, it returns the zero Addr.
func IP(s string) netip.Addr {
	s = strings.Trim(s, "[]")
	if !strings.Contains(s, ":") {
		ip, _ := IPv4(s)
		return ip
	}
	ip, _ := netip.ParseAddr(s)
	return ip.WithZone("")
}

// IsName reports whether s could be a host's name.
func IsName(s string) bool {
	name := Scan(s, Whole(s))
	return s != "" && len(s) <= maxName && name.while(hostByte).Len() == len(s)
}
