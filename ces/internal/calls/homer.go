package calls

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/config"
	"customeredge/internal/hep"
	"customeredge/internal/siplex"
	"customeredge/nat"
)

// homerWait is how long a full socket may hold up the measuring. Copies are then dropped for a second.
const homerWait = 10 * time.Millisecond

// homer sends copies of messages to a collector.
type homer struct {
	mu      sync.Mutex
	to      config.HEP
	conn    *net.UDPConn // not connected, so that it follows changes of address and route
	stalled time.Time
	buf     []byte
}

// SendHEP says where copies of the calls' messages go from now on.
func (m *Monitor) SendHEP(to config.HEP) {
	h := &m.homer
	h.mu.Lock()
	defer h.mu.Unlock()
	h.to = to
	if h.conn != nil && !to.Server.IsValid() {
		h.conn.Close()
		h.conn = nil
	}
}

// send reports false if a copy was due, and has not left.
func (h *homer) send(at time.Time, from, to algs.CallEnd, msg []byte) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.to.Server.IsValid() {
		return true
	}
	p := hep.Packet{
		Time: at, Source: from.Address, Destination: to.Address, TCP: from.Tuple.Proto == nat.TCP,
		Agent: h.to.ID, Password: h.to.Password, Payload: siplex.Mask(msg),
	}
	var err error
	if h.buf, err = p.Append(h.buf[:0]); err != nil || time.Since(h.stalled) < time.Second {
		return false
	}
	return h.write(h.to.Server) == nil
}

func (h *homer) write(to netip.AddrPort) (err error) {
	if h.conn == nil {
		if h.conn, err = net.ListenUDP("udp", nil); err != nil {
			return err
		}
	}
	deadline := time.Now().Add(homerWait)
	if err = h.conn.SetWriteDeadline(deadline); err == nil {
		_, err = h.conn.WriteToUDPAddrPort(h.buf, to)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		h.stalled = deadline
	}
	return err
}
