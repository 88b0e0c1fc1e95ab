package packet

// SYNOptions are the options of a SYN that a gateway can pass from one
// connection to another.
type SYNOptions struct {
	MSS   uint16
	Scale int8 // of the window, or NoScale
	SACK  bool
}

// NoScale means that the sender does not scale windows.
const NoScale = -1

// SYNOptions reads the options of a SYN or a SYN-ACK.
func (s Segment) SYNOptions() SYNOptions {
	const defaultMSS, maxScale = 536, 14
	o := SYNOptions{MSS: defaultMSS, Scale: NoScale}
	for kind, value := range options(s.Options) {
		switch {
		case kind == optionMSS && len(value) == 2:
			o.MSS = be.Uint16(value)
		case kind == optionScale && len(value) == 1:
			o.Scale = int8(min(value[0], maxScale))
		case kind == optionSACKPermitted:
			o.SACK = true
		}
	}
	return o
}

// Bytes returns the options as they go in a segment.
func (o SYNOptions) Bytes() []byte {
	b := be.AppendUint16([]byte{optionMSS, 4}, o.MSS)
	if o.Scale != NoScale {
		b = append(b, optionScale, 3, byte(o.Scale))
	}
	if o.SACK {
		b = append(b, optionSACKPermitted, 2)
	}
	return b
}
