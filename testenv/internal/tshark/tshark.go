// Package tshark reads Wireshark's view of the RTP in a capture.
package tshark

import (
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// A Stream is a row of "tshark -z rtp,streams". Its jitter is zero if tshark
// does not know the clock rate.
type Stream struct {
	Source, Destination   netip.AddrPort
	SSRC                  uint32
	Packets, Lost         int64
	JitterMs, MaxJitterMs float64
}

// Args make tshark print the streams of a file, and nothing else.
func Args(file string) []string { return []string{"-n", "-q", "-r", file, "-z", "rtp,streams"} }

// The list of codecs, after the SSRC, has any number of words.
var row = regexp.MustCompile(`^\s*\S+\s+\S+\s+(\S+)\s+(\d+)\s+(\S+)\s+(\d+) (0x\S+) .*?(\d+)\s+(-?\d+) \(\S+%\)(?:\s+\S+){4}\s+(\S+)\s+(\S+)`)

// Parse reads what tshark printed for Args.
func Parse(output string) (streams []Stream, err error) {
	if !strings.Contains(output, "RTP Streams") {
		return nil, fmt.Errorf("tshark printed no table: %q", output)
	}
	for line := range strings.Lines(output) {
		if !strings.Contains(line, " 0x") {
			continue
		}
		m := row.FindStringSubmatch(line)
		if m == nil {
			return nil, fmt.Errorf("tshark printed an unknown row: %q", line)
		}
		s := Stream{Source: endpoint(m[1], m[2]), Destination: endpoint(m[3], m[4])}
		if _, err := fmt.Sscan(strings.Join(m[5:], " "), &s.SSRC, &s.Packets, &s.Lost, &s.JitterMs, &s.MaxJitterMs); err != nil {
			return nil, fmt.Errorf("tshark's row %q: %w", line, err)
		}
		streams = append(streams, s)
	}
	return streams, nil
}

// endpoint is invalid, and so matches no stream, if the text is.
func endpoint(addr, port string) netip.AddrPort {
	a, _ := netip.ParseAddr(addr)
	p, _ := strconv.ParseUint(port, 10, 16)
	return netip.AddrPortFrom(a, uint16(p))
}
