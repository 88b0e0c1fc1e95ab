package multipath

import (
	"net"
	"net/netip"
	"unsafe"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/conn"
)

const (
	readBatch   = 16 // datagrams, each of which may be many packets joined
	controlSize = 256
)

// A reader takes datagrams from the kernel, and cuts them into packets for its intake.
type reader struct {
	intake
	open     *openSocket
	messages []ipv6.Message
	unread   []ipv6.Message
	pace     pacer

	// The datagram being cut up.
	rest    []byte
	segment int
	origin  *origin
	arrival arrival
}

func newReader(s *Socket, o *openSocket) *reader {
	r := &reader{intake: intake{forwarder: forwarder{socket: s}}, open: o, messages: make([]ipv6.Message, readBatch), origin: new(origin)}
	for i := range r.messages {
		r.messages[i] = ipv6.Message{Buffers: [][]byte{make([]byte, 1<<16)}, OOB: make([]byte, controlSize)}
	}
	return r
}

// receive is a [conn.ReceiveFunc].
func (r *reader) receive(packets [][]byte, sizes []int, from []conn.Endpoint) (int, error) {
	r.pace.giveWay()
	defer func() { r.pace.note(sizes[:r.n]) }()
	for r.begin(packets, sizes, from); !r.full(); {
		switch {
		case len(r.rest) > 0:
			packet := r.rest[:min(r.segment, len(r.rest))]
			r.rest = r.rest[len(packet):]
			r.take(packet, &r.arrival, r.origin)
		case len(r.unread) > 0:
			r.unpack(&r.unread[0])
			r.unread = r.unread[1:]
		case r.n > 0:
			return r.end(), nil
		default:
			r.flush()
			count, err := r.open.batch.ReadBatch(r.messages, 0)
			if err != nil {
				return 0, err
			}
			r.unread = r.messages[:count]
		}
	}
	return r.end(), nil
}

func (r *reader) unpack(m *ipv6.Message) {
	r.rest, r.segment, r.arrival = m.Buffers[0][:m.N], m.N, arrival{}
	to := m.Addr.(*net.UDPAddr).AddrPort()
	w := Way{To: netip.AddrPortFrom(to.Addr().Unmap(), to.Port())}
	for control := m.OOB[:m.NN]; len(control) > 0; {
		h, data, rest, err := unix.ParseOneSocketControlMessage(control)
		control = rest
		if err != nil {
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
			r.arrival.stamp = (*unix.Timespec)(unsafe.Pointer(&data[0])).Nano()
		case [2]int32{unix.SOL_IP, unix.IP_TOS}:
			r.arrival.class = class(data[0])
		case [2]int32{unix.SOL_IPV6, unix.IPV6_TCLASS}:
			r.arrival.class = class(native.Uint32(data))
		}
	}
	r.arrival.Way = w
	if w != r.origin.Way {
		r.origin = &origin{Way: w}
	}
}
