package multipath

import (
	"net"
	"net/netip"
	"time"
	"unsafe"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/conn"
)

const (
	readBatch   = 16 // datagrams, each of which may be many packets joined
	controlSize = 256
)

// A reader takes datagrams from the kernel, cuts them into packets, keeps the
// probes and hands WireGuard the rest.
type reader struct {
	socket   *Socket
	open     *openSocket
	messages []ipv6.Message
	unread   []ipv6.Message

	// The datagram being cut up.
	rest    []byte
	segment int
	origin  *origin
	arrived int64 // by the wall clock; zero if the kernel does not say
}

func newReader(s *Socket, o *openSocket) *reader {
	r := &reader{socket: s, open: o, messages: make([]ipv6.Message, readBatch), origin: new(origin)}
	for i := range r.messages {
		r.messages[i] = ipv6.Message{Buffers: [][]byte{make([]byte, 1<<16)}, OOB: make([]byte, controlSize)}
	}
	return r
}

// receive is a [conn.ReceiveFunc].
func (r *reader) receive(packets [][]byte, sizes []int, from []conn.Endpoint) (n int, err error) {
	for n < len(packets) {
		switch {
		case len(r.rest) > 0:
			packet := r.rest[:min(r.segment, len(r.rest))]
			if r.rest = r.rest[len(packet):]; isProbe(packet) {
				r.hear(packet)
				continue
			}
			sizes[n], from[n] = copy(packets[n], packet), r.origin
			n++
		case len(r.unread) > 0:
			r.begin(&r.unread[0])
			r.unread = r.unread[1:]
		case n > 0:
			packets = packets[:n]
		default:
			count, err := r.open.batch.ReadBatch(r.messages, 0)
			if err != nil {
				return 0, err
			}
			r.unread = r.messages[:count]
		}
	}
	r.socket.replays.inspect(packets, sizes)
	return n, nil
}

func (r *reader) begin(m *ipv6.Message) {
	r.rest, r.segment, r.arrived = m.Buffers[0][:m.N], m.N, 0
	to := m.Addr.(*net.UDPAddr).AddrPort()
	w := Way{To: netip.AddrPortFrom(to.Addr().Unmap(), to.Port())}
	for control := m.OOB[:m.NN]; len(control) > 0; {
		h, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if control = rest; err != nil {
			break
		}
		switch [2]int32{h.Level, h.Type} {
		case [2]int32{unix.SOL_IP, unix.IP_PKTINFO}:
			w.From = netip.AddrFrom4((*unix.Inet4Pktinfo)(unsafe.Pointer(&data[0])).Addr)
		case [2]int32{unix.SOL_IPV6, unix.IPV6_PKTINFO}:
			w.From = netip.AddrFrom16([16]byte(data)).Unmap()
		case [2]int32{unix.SOL_UDP, unix.UDP_GRO}:
			r.segment = max(int(native.Uint32(data)), 1)
		case [2]int32{unix.SOL_SOCKET, unix.SCM_TIMESTAMPNS}:
			r.arrived = (*unix.Timespec)(unsafe.Pointer(&data[0])).Nano()
		}
	}
	if w != r.origin.Way {
		r.origin = &origin{Way: w}
	}
}

func (r *reader) hear(packet []byte) {
	p := r.socket.peer(addressee(packet))
	if p == nil {
		r.socket.count("probe_unknown_peer")
		return
	}
	// The wait in the socket is our processing time, and no part of the path's. A
	// wait that makes no sense comes of the wall clock having been set.
	at := time.Now()
	if wait := time.Duration(at.UnixNano() - r.arrived); wait > 0 && wait < longestHold {
		at = at.Add(-wait)
	}
	p.hear(at, r.origin.Way, packet)
}
