package ftp

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"customeredge/alg"
)

// PORT and PASV cannot name an IPv6 address, and an IPv4 server may not know EPRT and EPSV.
// So where either party speaks IPv6, the server gets the commands of its own family, and the
// client the reply to the command that it gave (RFC 6384).

// crosses reports whether either party speaks IPv6.
func (s *session) crosses() bool {
	return alg.IsIPv6(s.flow, alg.Client) || alg.IsIPv6(s.flow, alg.Server)
}

// mayStartEdited reports whether data starts a command that is replaced, or may once more has come.
func mayStartEdited(data []byte) bool {
	data = skipNoise(data)
	start := strings.ToUpper(string(data[:min(len(data), len("PASV"))]))
	return slices.ContainsFunc([]string{"PASV", "EPSV", "PORT", "EPRT"}, func(verb string) bool { return strings.HasPrefix(verb, start) })
}

// askPassive returns what the server is to get for PASV or EPSV, and the code that the client expects.
func (s *session) askPassive(c command) (text string, expects int) {
	switch {
	case c.kind() != passive: // EPSV ALL, after which a server would refuse our PASV
		return "NOOP", 0
	case c.verb == "PASV":
		expects = codePassive
	default:
		expects = codeExtended
	}
	if alg.IsIPv6(s.flow, alg.Server) {
		return "EPSV", expects
	}
	return "PASV", expects
}

// askActive returns the command that gives the server an address.
func askActive(a alg.Addr) string {
	if a.IP.Is6() {
		return "EPRT " + formatExtended(a)
	}
	return "PORT " + formatHostPort(a)
}

// answerPassive returns the reply that the client expects, for the port of a 227 or a 229. A 229
// cannot name a third party, so the port is taken for the server's own.
func (s *session) answerPassive(expects, code int, text string) (string, error) {
	written, ok := parseHostPort(text)
	if code == codeExtended {
		_, _, written.Port, ok = splitExtended(text)
	}
	if !ok {
		return "", alg.ErrRefused
	}
	a, err := s.announce(alg.Target{Endpoint: s.flow.Party(alg.Server).Endpoint, Port: written.Port})
	switch {
	case err != nil:
		return "", err
	case expects == codeExtended:
		return fmt.Sprintf("%d Entering Extended Passive Mode (|||%d|)\r\n", expects, a.Port), nil
	}
	// A client that asks so over IPv6 has a translator of its own.
	long := cmp.Or(a.IP, netip.IPv4Unspecified()).As16()
	a.IP = netip.AddrFrom4([4]byte(long[12:]))
	return fmt.Sprintf("%d Entering Passive Mode (%s).\r\n", expects, formatHostPort(a)), nil
}
