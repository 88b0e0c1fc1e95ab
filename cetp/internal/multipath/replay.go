package multipath

import (
	"encoding/binary"
	"sync"
	"time"

	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/replay"
)

// A replayCounter watches for repeated packets, which WireGuard drops without a
// word. It sees them before they are authenticated, so it only counts, and leaves
// the dropping to WireGuard.
type replayCounter struct {
	count func(event string)

	mu sync.Mutex
	// A window for each receiver index that we have given out. One moves from young
	// to old, and is dropped when its keys have expired.
	young, old map[uint32]*replay.Filter
	aged       time.Time
}

var le = binary.LittleEndian

// inspect also takes the twin mark off each packet.
func (r *replayCounter) inspect(packets [][]byte, sizes []int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, p := range packets {
		if sizes[i] < device.MessageTransportSize || p[0] != device.MessageTransportType {
			continue
		}
		repeat := "tunnel_replay"
		if p[twinOffset] == twin {
			p[twinOffset], repeat = 0, "tunnel_duplicate"
		}
		index := le.Uint32(p[device.MessageTransportOffsetReceiver:])
		window := r.young[index]
		if window == nil {
			window = r.old[index]
		}
		if window == nil {
			r.count("tunnel_unknown_key")
		} else if !window.ValidateCounter(le.Uint64(p[device.MessageTransportOffsetCounter:]), device.RejectAfterMessages) {
			r.count(repeat)
		}
	}
}

// noteHandshake notes the index in a handshake message, which is sent on its own.
func (r *replayCounter) noteHandshake(packet []byte) {
	if packet[0] != device.MessageInitiationType && packet[0] != device.MessageResponseType {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.aged) > device.RejectAfterTime {
		r.young, r.old, r.aged = make(map[uint32]*replay.Filter), r.young, time.Now()
	}
	r.young[le.Uint32(packet[4:])] = new(replay.Filter)
}
