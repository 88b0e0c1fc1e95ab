package multipath

import (
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"

	"customeredge/cetp/internal/circuit"
)

const (
	// A site may have a circuit in use, and be trying one by each relay and one without.
	// These hold back only the circuits that others open.
	maxSiteCircuits = 8
	maxCircuits     = 4096
	// maxCalls is how many new circuits may wait to be looked at.
	maxCalls = 64
)

// A Circuit is a stream to a site that TCP does not reach. It keeps to the way that it
// was opened by until [Circuit.Attach].
type Circuit struct {
	*circuit.Conn
	Zone     string // as the far end has given it, if it called; TLS has yet to prove it
	Via      string // the relay's zone; empty if it was opened by a direct path
	Outbound bool

	socket *Socket
	key    circuitKey
	relay  station
	peer   atomic.Pointer[Peer]
}

type circuitKey struct {
	far station
	id  uint32
}

// circuits are all that a socket has open.
type circuits struct {
	mu    sync.Mutex
	total int
	open  map[station]map[uint32]*Circuit
}

// Calls gives the circuits that other sites open. The receiver must close or refuse each.
func (s *Socket) Calls() <-chan *Circuit { return s.calls }

// Call opens a circuit from our zone to another, through a relay or, if via is empty, by
// the direct path that the peer still has.
func (s *Socket) Call(own, zone, via string) *Circuit {
	c := &Circuit{Zone: zone, Via: via, Outbound: true, key: circuitKey{nameOf(zone).station, rand.Uint32()}}
	if via != "" {
		c.relay = nameOf(via).station
	}
	for !s.startCircuit(c, own) {
		c.key.id++
	}
	return c
}

func (s *Socket) startCircuit(c *Circuit, own string) bool {
	all := &s.circuits
	all.mu.Lock()
	defer all.mu.Unlock()
	site := all.open[c.key.far]
	if site[c.key.id] != nil || !c.Outbound && (all.total >= maxCircuits || len(site) >= maxSiteCircuits) {
		s.count("limit_circuits")
		return false
	}
	if site == nil {
		site = make(map[uint32]*Circuit)
		all.open[c.key.far] = site
	}
	c.socket, c.Conn = s, circuit.New(c.key.id, own, c.send)
	site[c.key.id] = c
	all.total++
	go func() {
		c.Run()
		all.mu.Lock()
		defer all.mu.Unlock()
		all.total--
		delete(site, c.key.id)
		if len(site) == 0 {
			delete(all.open, c.key.far)
		}
	}()
	return true
}

// Attach lets the circuit use whichever of a peer's paths is best.
func (c *Circuit) Attach(p *Peer) { c.peer.Store(p) }

// LocalAddr returns no address, as a circuit has none of its own.
func (*Circuit) LocalAddr() net.Addr { return new(net.TCPAddr) }

// RemoteAddr is like LocalAddr.
func (*Circuit) RemoteAddr() net.Addr { return new(net.TCPAddr) }

func (c *Circuit) send(segment []byte, again bool) {
	p := c.peer.Load()
	switch {
	case p == nil:
		c.socket.sendSegment(segment, c.key.far, c.relay)
	case !again:
		c.socket.sendSegment(segment, c.key.far, p.route.Load().best.relay)
	default:
		c.socket.sendSegment(segment, c.key.far, station{})
		for _, via := range p.terms.Load().via {
			c.socket.sendSegment(segment, c.key.far, via.station)
		}
	}
}

// sendSegment sends through a relay or, if that is zero, directly. What fails is repeated.
func (s *Socket) sendSegment(segment []byte, far, relay station) {
	next, r := s.station(relay), roleOnward
	if relay == (station{}) {
		next, r = s.station(far), roleOwn
	}
	if next != nil {
		_ = next.sendFramed([][]byte{segment}, r, far)
	}
}

// takes reports whether the circuit's segments may come through a relay, which may be zero.
func (c *Circuit) takes(relay station) bool {
	p := c.peer.Load()
	if p == nil {
		return relay == c.relay
	}
	return relay == station{} || p.terms.Load().isVia(relay)
}

// hearSegment takes a segment from a site, which has come through a relay unless that is zero.
func (s *Socket) hearSegment(packet []byte, far station, relay name) {
	segment, ok := circuit.Parse(packet)
	if !ok {
		s.count("frame_malformed")
		return
	}
	s.circuits.mu.Lock()
	c := s.circuits.open[far][segment.ID]
	s.circuits.mu.Unlock()
	switch zone, opens := segment.Opens(); {
	case c != nil:
		if c.takes(relay.station) {
			c.Input(segment)
		}
	case !opens:
		if answer := segment.Stray(); answer != nil {
			s.sendSegment(answer, far, relay.station)
		}
	case nameOf(zone).station != far:
		s.count("frame_malformed")
	case len(s.calls) >= maxCalls:
		s.count("limit_circuits")
	default:
		c = &Circuit{Zone: zone, Via: relay.zone, key: circuitKey{far, segment.ID}, relay: relay.station}
		if s.startCircuit(c, "") {
			c.Input(segment)
			s.calls <- c // there is room for one more from each reader
		}
	}
}

// hearRefusal takes a relay's word that it does not send to a site.
func (s *Socket) hearRefusal(far, relay station, cause error) {
	if p := s.station(far); p != nil {
		p.refusedBy(relay, cause)
	}
	s.circuits.mu.Lock()
	defer s.circuits.mu.Unlock()
	for _, c := range s.circuits.open[far] {
		if c.peer.Load() == nil && c.relay == relay {
			c.Fail(cause)
		}
	}
}
