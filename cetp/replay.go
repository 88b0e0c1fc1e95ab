package cetp

import (
	"encoding/binary"
	"sync"
	"time"

	wgconn "golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/replay"
)

// A replayCounter is WireGuard's socket, watched for replayed packets, which
// WireGuard drops without a word. It sees them before they are authenticated, so
// it only counts, and leaves the dropping to WireGuard.
type replayCounter struct {
	wgconn.Bind
	count func(event string)

	mu sync.Mutex
	// A window for each receiver index that we have given out. One moves from young
	// to old, and is dropped when its keys have expired.
	young, old map[uint32]*replay.Filter
	aged       time.Time
}

var le = binary.LittleEndian

func (r *replayCounter) Open(port uint16) ([]wgconn.ReceiveFunc, uint16, error) {
	receivers, port, err := r.Bind.Open(port)
	for i, receive := range receivers {
		receivers[i] = func(packets [][]byte, sizes []int, from []wgconn.Endpoint) (int, error) {
			n, err := receive(packets, sizes, from)
			r.inspect(packets[:n], sizes)
			return n, err
		}
	}
	return receivers, port, err
}

func (r *replayCounter) inspect(packets [][]byte, sizes []int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, p := range packets {
		if sizes[i] < device.MessageTransportSize || le.Uint32(p) != device.MessageTransportType {
			continue
		}
		index := le.Uint32(p[device.MessageTransportOffsetReceiver:])
		window := r.young[index]
		if window == nil {
			window = r.old[index]
		}
		if window == nil {
			r.count("tunnel_unknown_key")
		} else if !window.ValidateCounter(le.Uint64(p[device.MessageTransportOffsetCounter:]), device.RejectAfterMessages) {
			r.count("tunnel_replay")
		}
	}
}

// Send notes the index in each handshake message, which comes in a batch of its own.
func (r *replayCounter) Send(packets [][]byte, to wgconn.Endpoint) error {
	if len(packets) == 1 && (packets[0][0] == device.MessageInitiationType || packets[0][0] == device.MessageResponseType) {
		r.mu.Lock()
		if time.Since(r.aged) > device.RejectAfterTime {
			r.young, r.old, r.aged = make(map[uint32]*replay.Filter), r.young, time.Now()
		}
		r.young[le.Uint32(packets[0][4:])] = new(replay.Filter)
		r.mu.Unlock()
	}
	return r.Bind.Send(packets, to)
}
