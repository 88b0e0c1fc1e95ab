package voice

import (
	"fmt"

	"customeredge/voice/internal/capture"
)

// takeMessage takes a datagram that looks like SIP.
func (a *analyzer) takeMessage(p *capture.Packet) {
	a.noteSnapped(p)
	if leg := a.calls.Message(p.Time, p.Source, p.Destination, p.Payload); leg.Call != 0 {
		give(a, a.Packet, a.describe(p, KindSIP, leg))
	}
}

func (a *analyzer) noteSnapped(p *capture.Packet) {
	if len(p.Payload) < p.Size {
		a.snapped++
	}
}

func (a *analyzer) closeCalls() {
	a.calls.Close()
	if a.snapped > 0 {
		a.warn(fmt.Sprintf("%d packets of SIP are cut off by the snap length, so calls may be missing or lack their streams", a.snapped))
	}
	if n := a.calls.refused; n > 0 {
		a.warn(fmt.Sprintf("%d INVITEs were ignored, as %d calls were in progress", n, maxCalls))
	}
	if n := a.calls.crowded; n > 0 {
		a.warn(fmt.Sprintf("%d unanswered calls were reported early, as %d more had begun since each: a flood of INVITEs?", n, maxOvertaking))
	}
	if n := a.tcp.refused; n > 0 {
		a.warn(fmt.Sprintf("%d parts of SIP messages over TCP were dropped, past the limit of %d connections or %d MiB", n, maxConnections, maxHeldBytes>>20))
	}
}
