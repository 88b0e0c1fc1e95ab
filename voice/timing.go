package voice

import "time"

const (
	// bufferDepth is the jitter buffer that a receiver is assumed to have.
	bufferDepth = 60 * time.Millisecond
	// maxSwing is the most by which one packet's transit time can differ from
	// the last one's. Beyond it, the sender's timestamps have jumped.
	maxSwing = 2 * time.Second
)

// A transit follows the time that packets take to arrive, less a constant.
type transit struct {
	clockRate int // zero until there is a packet to compare with
	at        time.Duration
	timestamp uint32
	jitter    float64 // in nanoseconds, as is lag
	lag       float64 // of the last packet behind the running mean
	marked    bool

	// A backlog is the delay that a stall has left. A pause in which the timestamps
	// stood still looks the same, until packets come that were held up.
	backlog time.Duration
	heldUp  bool
}

// add updates the jitter as in RFC 3550, section 6.4.1. It reports false if
// the packet cannot be compared with the last.
func (t *transit) add(h *Header, at time.Duration, c *codec, overtaken bool) bool {
	step := c.duration(int64(int32(h.Timestamp - t.timestamp)))
	swing, sameClock := at-t.at-step, t.clockRate == c.ClockRate
	ok := sameClock && swing.Abs() <= maxSwing
	spurt := h.Marker && !t.marked // some senders mark every packet
	t.clockRate, t.at, t.timestamp, t.marked = c.ClockRate, at, h.Timestamp, h.Marker
	if ok {
		t.jitter += (float64(swing.Abs()) - t.jitter) / 16
		t.lag = t.lag*15/16 + float64(swing)
	}
	if !ok || spurt { // a buffer starts afresh with each talk spurt
		t.lag = 0
	}
	switch {
	case !sameClock || spurt || step <= 0 && !overtaken:
		t.backlog = 0
	case swing > bufferDepth:
		t.backlog, t.heldUp = swing, overtaken
	case t.backlog > 0 && swing < -step/2:
		t.backlog, t.heldUp = t.backlog+swing, true
	default:
		t.backlog = 0
	}
	return ok
}

func (t *transit) late() bool {
	return t.lag > float64(bufferDepth) || t.heldUp && t.backlog > bufferDepth
}

// A cadence learns how much sound a packet holds, and so finds the pauses in
// which the timestamps went on and the sequence numbers did not.
type cadence struct {
	index     int64 // of the last voice packet
	timestamp uint32
	noise     int64 // packets of comfort noise since
	event     bool  // a telephone event has come since

	step, packetTime time.Duration // the last step, and the last that came twice running

	silences int64
	silence  time.Duration
}

// add takes a voice packet that came in order. It is continuous if its
// timestamp is on the same clock as the last one's.
func (k *cadence) add(h *Header, index int64, c *codec, continuous bool) {
	step, packets := c.duration(int64(int32(h.Timestamp-k.timestamp))), index-k.index-k.noise
	if continuous && !k.event && step > 0 {
		if packets == 1 && k.noise == 0 && !h.Marker && step == k.step {
			k.packetTime = step
		}
		// With no sign of a pause, a step of two packets is a new packet time.
		pause := step - time.Duration(packets)*k.packetTime
		if k.packetTime > 0 && pause >= k.packetTime && (h.Marker || k.noise > 0 || pause > 2*k.packetTime) {
			k.silences++
			k.silence += pause
		}
	}
	k.index, k.timestamp, k.step, k.noise, k.event = index, h.Timestamp, step, 0, false
}
