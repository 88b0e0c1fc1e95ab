package packet

import (
	"time"

	"customeredge/nat"
)

// A Summary stands for one RTP or RTCP packet of a call, and has none of its audio.
type Summary struct {
	At     time.Time
	From   nat.Tuple
	Size   int    // of the UDP payload
	Missed int    // RTP packets from the same end that passed since the last summary, and got none
	Head   []byte // see MediaHead
}

const (
	rtpHead   = 12
	rtcpLeast = 8
	rtcpHead  = 256 // holds a report on nine streams
)

// MediaHead returns the part of a UDP payload that metering may copy: the fixed
// header of RTP, the start of RTCP that opens with a report, or else nothing.
func MediaHead(payload []byte) []byte {
	const senderReport, receiverReport = 200, 201
	switch {
	case len(payload) < rtcpLeast || payload[0]>>6 != 2:
		return nil
	case payload[1] == senderReport || payload[1] == receiverReport:
		return payload[:min(len(payload), rtcpHead)]
	case len(payload) < rtpHead || isRTCP(payload):
		return nil
	}
	return payload[:rtpHead]
}

// IsRTCP tells the two kinds of summary apart.
func (s *Summary) IsRTCP() bool { return isRTCP(s.Head) }

// isRTCP looks for a packet type from 192 to 223, as in RFC 5761, section 4.
func isRTCP(b []byte) bool { return b[1]>>5 == 6 }
