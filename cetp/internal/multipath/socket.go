package multipath

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/conn"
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
	ceiling     atomic.Int32 // the device's MTU
	batches     sync.Pool    // of *batch
	directory   atomic.Pointer[directory]
	started     time.Time

	parcels      chan *parcel
	spareParcels sync.Pool
	circuits     circuits
	calls        chan *Circuit

	wholeMu sync.RWMutex // held while the socket sets "don't fragment", and shared by all other writes

	mu      sync.Mutex
	port    uint16
	mark    uint32
	uplinks []Uplink
}

// A directory is a socket's peers. It never changes, so packets need no lock.
type directory struct {
	byID      map[peerID]*Peer
	byStation map[station]*Peer
}

// amend needs s.mu.
func (s *Socket) amend(change func(*directory)) {
	old := s.directory.Load()
	d := &directory{maps.Clone(old.byID), maps.Clone(old.byStation)}
	change(d)
	s.directory.Store(d)
}

type openSocket struct {
	*net.UDPConn
	batch  *ipv6.PacketConn // for its batch calls, which serve IPv4 too
	closed chan struct{}
}

// NewSocket returns a socket that is not open yet. It notes events with count.
func NewSocket(count func(event string)) *Socket {
	s := &Socket{
		count:   count,
		replays: replayCounter{count: count},
		batches: sync.Pool{New: func() any { return new(batch) }},
		started: time.Now(),

		parcels:      make(chan *parcel, maxParcels),
		spareParcels: sync.Pool{New: func() any { return new(parcel) }},
		circuits:     circuits{open: make(map[station]map[uint32]*Circuit)},
		calls:        make(chan *Circuit, maxCalls+2),
	}
	s.directory.Store(&directory{make(map[peerID]*Peer), make(map[station]*Peer)})
	return s
}

// SetUplinks replaces the uplinks, which are in order of preference. Call it when
// the routes change too: each path that is not up is tried again.
func (s *Socket) SetUplinks(uplinks []Uplink) {
	uplinks = uplinks[:min(len(uplinks), MaxUplinks)]
	s.mu.Lock()
	s.uplinks = uplinks
	peers := s.directory.Load().byID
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

func (s *Socket) peer(id peerID) *Peer     { return s.directory.Load().byID[id] }
func (s *Socket) station(at station) *Peer { return s.directory.Load().byStation[at] }

func (s *Socket) wakePeers() {
	for _, p := range s.directory.Load().byID {
		signal(p.wake)
	}
}

func (s *Socket) remove(p *Peer) {
	s.mu.Lock()
	s.amend(func(d *directory) {
		delete(d.byID, p.secret.id())
		if d.byStation[p.name.station] == p { // the site may be back already, as another Peer
			delete(d.byStation, p.name.station)
		}
	})
	s.mu.Unlock()
	p.hop.Store(nil)
	p.update(func(time.Time) { p.set, p.recvKey = set{}, nil })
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
	o := &openSocket{c.(*net.UDPConn), ipv6.NewPacketConn(c), make(chan struct{})}
	s.open.Store(o)
	s.port = c.LocalAddr().(*net.UDPAddr).AddrPort().Port()
	streams := &streamReader{intake: intake{forwarder: forwarder{socket: s}}, closed: o.closed}
	return []conn.ReceiveFunc{newReader(s, o).receive, streams.receive}, s.port, nil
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
		{unix.SOL_IP, unix.IP_RECVTOS, 1}, {unix.SOL_IPV6, unix.IPV6_RECVTCLASS, 1},
	} {
		_ = unix.SetsockoptInt(fd, o[0], o[1], o[2])
	}
	_, err := unix.GetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT)
	s.noSegments.Store(err != nil)
	return errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_PKTINFO, 1),
		// Until trials have found a narrow place, the host inside would never hear of the loss.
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
		close(o.closed)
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
