package voice

import (
	"math"
	"strconv"
	"strings"
	"time"
)

const videoClock = 90000

// staticFormat gives the payload types of RFC 3551.
func staticFormat(payloadType uint8) (name string, clockRate int) {
	formats := [...]struct {
		name string
		rate int
	}{
		0: {"PCMU", 8000}, 3: {"GSM", 8000}, 4: {"G723", 8000}, 5: {"DVI4", 8000}, 6: {"DVI4", 16000},
		7: {"LPC", 8000}, 8: {"PCMA", 8000}, 9: {"G722", 8000}, 10: {"L16", 44100}, 11: {"L16", 44100},
		12: {"QCELP", 8000}, 13: {"CN", 8000}, 14: {"MPA", videoClock}, 15: {"G728", 8000}, 16: {"DVI4", 11025},
		17: {"DVI4", 22050}, 18: {"G729", 8000}, 25: {"CelB", videoClock}, 26: {"JPEG", videoClock},
		28: {"nv", videoClock}, 31: {"H261", videoClock}, 32: {"MPV", videoClock}, 33: {"MP2T", videoClock},
		34: {"H263", videoClock},
	}
	if int(payloadType) >= len(formats) {
		return "", 0
	}
	return formats[payloadType].name, formats[payloadType].rate
}

// A role is what a payload type carries.
type role uint8

const (
	roleMedia role = iota
	roleEvent
	roleNoise
)

// A codec is what a Meter knows about one payload type.
type codec struct {
	Format
	payloadType uint8
	role        role
	packets     int64

	// A packet from which to infer the clock rate.
	anchored  bool
	at        time.Duration
	timestamp uint32
}

// describe takes what the signalling says of the payload type, if anything.
func (c *codec) describe(f Format) {
	c.Encrypted = f.Encrypted
	if f.Name == "" && c.Name == "" {
		f.Name, f.ClockRate = staticFormat(c.payloadType)
	}
	if f.Name == "" {
		return
	}
	c.Name = f.Name
	if f.ClockRate > 0 {
		c.ClockRate = f.ClockRate
	}
	switch {
	case strings.EqualFold(f.Name, "telephone-event"):
		c.role = roleEvent
	case strings.EqualFold(f.Name, "CN"):
		c.role = roleNoise
	default:
		c.role = roleMedia
	}
}

// guessRole takes an unnamed type for telephone events for as long as each
// packet has an event's four bytes, alone or with an SRTP tag.
func (c *codec) guessRole(size int) {
	switch size - rtpHeader {
	case 4, 4 + 4, 4 + 10:
		if c.packets == 0 {
			c.role = roleEvent
		}
	default:
		c.role = roleMedia
	}
}

// inferClock compares the timestamps with the time, over two seconds or more,
// and settles on a usual rate within 3% of their ratio.
func (c *codec) inferClock(timestamp uint32, at time.Duration) {
	span := at - c.at
	if !c.anchored || span > 20*time.Second {
		c.anchored, c.at, c.timestamp = true, at, timestamp
		return
	}
	if span < 2*time.Second {
		return
	}
	measured := float64(timestamp-c.timestamp) / span.Seconds()
	for _, rate := range [...]int{8000, 16000, 24000, 32000, 44100, 48000, videoClock} {
		// Over a short time, a little delay makes 48 kHz look like 44.1.
		if math.Abs(measured/float64(rate)-1) < 0.03 && (rate != 44100 || span >= 10*time.Second) {
			c.ClockRate = rate
		}
	}
}

// isVoice reports whether silence and a MOS mean anything for the codec.
func (c *codec) isVoice() bool {
	return c.role == roleMedia && c.ClockRate >= 8000 && c.ClockRate != videoClock
}

func (c *codec) label() string {
	if c.Name == "" {
		return "PT " + strconv.Itoa(int(c.payloadType))
	}
	return c.Name
}

func (c *codec) duration(ticks int64) time.Duration {
	return time.Duration(ticks * int64(time.Second) / int64(c.ClockRate))
}
