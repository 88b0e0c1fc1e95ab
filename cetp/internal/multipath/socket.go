package multipath

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
)

// bufferSize is for each direction of the socket: a gigabit for about 50 ms.
const bufferSize = 7 << 20

// A Way is the two addresses of a path.
type Way struct {
	From netip.Addr     // ours
	To   netip.AddrPort // the peer's
}

// origin is the [conn.Endpoint] of a packet that has arrived. WireGuard sends to
// one only to ask a stranger for a cookie.
type origin struct {
	endpoint
	Way
}

func (o *origin) DstToString() string { return o.To.String() }
func (o *origin) DstIP() netip.Addr   { return o.To.Addr() }

func (o *origin) DstToBytes() []byte {
	b, _ := o.To.MarshalBinary() // it cannot fail
	return b
}

// A Socket is a [conn.Bind] whose endpoints are Peers.
type Socket struct {
	count       func(event string)
	replays     replayCounter
	open        atomic.Pointer[openSocket]
	duplicating atomic.Int32 // how many peers get media on two paths
	noSegments  atomic.Bool  // an interface cannot cut up a datagram for us
	batches     sync.Pool    // of *batch

	mu      sync.Mutex
	port    uint16
	mark    uint32
	uplinks []Uplink
	peers   map[peerID]*Peer
}

type openSocket struct {
	*net.UDPConn
	batch *ipv6.PacketConn // for its batch calls, which serve IPv4 too
}

// NewSocket returns a socket that is not open yet. It notes events with count.
func NewSocket(count func(event string)) *Socket {
	return &Socket{
		count:   count,
		replays: replayCounter{count: count},
		batches: sync.Pool{New: func() any { return new(batch) }},
		peers:   make(map[peerID]*Peer),
	}
}

// SetUplinks replaces the uplinks, which are in order of preference. Call it when
// the routes change too: each path that is not up is tried again.
func (s *Socket) SetUplinks(uplinks []Uplink) {
	uplinks = uplinks[:min(len(uplinks), MaxUplinks)]
	s.mu.Lock()
	s.uplinks = uplinks
	peers := slices.Collect(maps.Values(s.peers))
	s.mu.Unlock()
	for _, p := range peers {
		p.update(func(now time.Time) { p.set.setUplinks(now, uplinks) })
		signal(p.wake)
	}
}

// Uplinks returns what SetUplinks was last given.
func (s *Socket) Uplinks() []Uplink {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.uplinks
}

// SlotOf returns the slot of one of our addresses.
func (s *Socket) SlotOf(a netip.Addr) Slot { return slotOf(s.Uplinks(), a) }

func (s *Socket) peer(id peerID) *Peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.peers[id]
}

func (s *Socket) remove(p *Peer) {
	s.mu.Lock()
	delete(s.peers, p.secret.id())
	s.mu.Unlock()
	p.update(func(time.Time) { p.set, p.recvKey, p.control = set{}, nil, nil })
}

// Open implements conn.Bind. One socket serves IPv4 and IPv6.
func (s *Socket) Open(port uint16) ([]conn.ReceiveFunc, uint16, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open.Load() != nil {
		return nil, 0, conn.ErrBindAlreadyOpen
	}
	lc := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error { return control(raw, s.configure) }}
	c, err := lc.ListenPacket(context.Background(), "udp", fmt.Sprint(":", port))
	if err != nil {
		return nil, 0, err
	}
	o := &openSocket{c.(*net.UDPConn), ipv6.NewPacketConn(c)}
	s.open.Store(o)
	s.port = c.LocalAddr().(*net.UDPAddr).AddrPort().Port()
	return []conn.ReceiveFunc{newReader(s, o).receive}, s.port, nil
}

func control(raw syscall.RawConn, f func(fd int) error) error {
	var inner error
	outer := raw.Control(func(fd uintptr) { inner = f(int(fd)) })
	return errors.Join(outer, inner)
}

func (s *Socket) configure(fd int) error {
	// It works without these, which need a privilege, IPv6 or a newer kernel.
	for _, o := range [][3]int{
		{unix.SOL_SOCKET, unix.SO_RCVBUF, bufferSize}, {unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, bufferSize},
		{unix.SOL_SOCKET, unix.SO_SNDBUF, bufferSize}, {unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, bufferSize},
		{unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1}, {unix.SOL_UDP, unix.UDP_GRO, 1}, {unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1},
	} {
		_ = unix.SetsockoptInt(fd, o[0], o[1], o[2])
	}
	_, err := unix.GetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT)
	s.noSegments.Store(err != nil)
	return errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_PKTINFO, 1),
		// The peer's uplink may be narrower than ours, and the host inside would never hear of the loss.
		unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT),
		s.setMark(fd),
	)
}

func (s *Socket) setMark(fd int) error {
	if s.mark == 0 {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(s.mark))
}

// SetMark implements conn.Bind.
func (s *Socket) SetMark(mark uint32) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mark = mark
	o := s.open.Load()
	if o == nil {
		return nil
	}
	raw, err := o.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, s.setMark)
}

// Close implements conn.Bind.
func (s *Socket) Close() error {
	if o := s.open.Swap(nil); o != nil {
		return o.Close()
	}
	return nil
}

// BatchSize implements conn.Bind.
func (s *Socket) BatchSize() int { return conn.IdealBatchSize }

// ParseEndpoint implements conn.Bind, for the result of [Peer.DstToString].
func (s *Socket) ParseEndpoint(name string) (conn.Endpoint, error) {
	if id, _ := hex.DecodeString(name); len(id) == len(peerID{}) {
		if p := s.peer(peerID(id)); p != nil {
			return p, nil
		}
	}
	return nil, fmt.Errorf("no peer %q", name)
}

var errNoPath = errors.New("no path to the peer")

// Send implements conn.Bind.
func (s *Socket) Send(packets [][]byte, to conn.Endpoint) error {
	p, ok := to.(*Peer)
	if !ok {
		return s.write(packets, to.(*origin).Way)
	}
	r := p.route.Load()
	if p.muted.Load() || !r.best.To.IsValid() {
		return errNoPath
	}
	s.replays.noteHandshake(packets[0])
	if last := packets[len(packets)-1]; last[0] == device.MessageTransportType && len(last) > device.MessageKeepaliveSize &&
		!p.loaded.Swap(true) && !p.busy.Load() {
		signal(p.wake)
	}
	if r.duplicate {
		if media := pickMedia(packets); len(media) > 0 {
			// Should both fail, the error of the best is the one to report.
			_ = s.write(media, r.second)
		}
	}
	err := s.write(packets, r.best)
	if err != nil && r.second.To.IsValid() {
		// The address or the route has just gone, and we have yet to be told.
		return s.write(packets, r.second)
	}
	return err
}
