// Package engine decides what becomes of every packet, name and session.
//
// It is a state machine. Each method takes the time and an input, and hands
// what follows from it to an [Output]. It makes no system calls, starts no
// goroutines and takes no locks, so whole sites run in memory. The caller
// makes one call at a time.
//
// forward.go follows a packet from arrival to verdict, and is the place to
// start reading.
package engine

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/state"
	"customeredge/cetp"
	"customeredge/internal/due"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// TickInterval is how often to call Tick.
const TickInterval = 100 * time.Millisecond

// A Ticket is the caller's name for a packet that awaits its verdict.
type Ticket uint64

// Output carries out the engine's decisions, in the order given. Its methods
// must not block, call the engine or keep the bytes.
type Output interface {
	// Every packet gets exactly one of these verdicts, at once or later. A datagram
	// that came in fragments is forwarded whole, on the ticket of the first.
	Forward(t Ticket, to nat.Link, packet []byte)
	Keep(t Ticket, packet []byte) // it is for the gateway itself
	Drop(t Ticket)

	// Inject sends a packet that the engine made.
	Inject(to nat.Link, packet []byte)

	// Send and Dial are those of a [cetp.Node].
	Send(peer string, m cetp.Message)
	Dial(peer string)

	// Store queues a write and returns its serial number, which the caller
	// passes to [Engine.Stored] once it is on disk.
	Store(state.Change) uint64
}

// A Cache forwards flows that the engine has admitted. A flow is known to it
// by the tuples of its two ends.
type Cache interface {
	Put(packet.Translation) error
	Usage(ends [2]nat.Tuple) [2]nat.Usage
	Delete(ends [2]nat.Tuple)
}

// Options are what an engine is made from.
type Options struct {
	Config *config.Config
	ALGs   []alg.ALG
	Stored state.Snapshot
	Output Output
	Cache  Cache       // nil to forward every packet here
	Calls  CallMonitor // nil to meter no calls
	Rand   *rand.Rand  // must be unpredictable, outside tests
	Secret [32]byte    // from which the aliases of anonymous hosts are made
}

// An Engine is the state of one site.
type Engine struct {
	cfg   *config.Config
	out   Output
	cache Cache
	rand  *rand.Rand
	now   time.Time // of the call in progress

	network
	failed []string // the uplinks that lead nowhere
	anchored
	anchoring
	hosts    hosts
	bindings *nat.Bindings
	flows    *nat.Flows
	ports    *nat.Ports
	pinholes *nat.Pinholes

	peering
	inbound
	observed
	metering

	algs      []*plugin
	followers map[*nat.Flow]*follower
	busy      map[*follower]struct{} // streams that need ticks
	editing   *nat.Flow              // is not given up to make room for its own message
	grants    map[*nat.Pinhole]*grant
	leases    due.Queue[lease]
	lastLease uint64
	tokens    aliases[string]
	borrowed  aliases[netip.AddrPort]

	waiting
	stored   uint64 // serial of the last write known to be on disk
	storeErr error

	forwarded uint64
	counts    map[Reason]uint64
	events    map[event]uint64
	current   arrival // kept here so that it is not allocated for each packet
	scratch   []byte  // for the packet being built
}

// New returns an engine with no links.
func New(now time.Time, o Options) *Engine {
	e := &Engine{
		cfg:       o.Config,
		cache:     o.Cache,
		rand:      o.Rand,
		now:       now,
		bindings:  nat.NewBindings(o.Config.ProxyPool, bindingHold),
		flows:     nat.NewFlows(now, o.Config.Limits.Flows),
		ports:     nat.NewPorts(o.Rand),
		pinholes:  nat.NewPinholes(maxPinholes),
		algs:      plugins(o.Config, o.ALGs),
		followers: make(map[*nat.Flow]*follower),
		busy:      make(map[*follower]struct{}),
		grants:    make(map[*nat.Pinhole]*grant),
		counts:    make(map[Reason]uint64),
		events:    make(map[event]uint64),
		scratch:   make([]byte, 0, packet.MaxLen),
	}
	e.metering = metering{monitor: o.Calls, calls: make(map[string]*call), metered: make(map[*nat.Flow]*meteredFlow)}
	e.out, e.byTag = turner{o.Output, e}, make(map[netip.Addr]*transit)
	e.ports.Watch(e.noteMapping)
	e.startInbound()
	e.loadHosts(o.Stored.Hosts)
	e.loadBindings(o.Stored.Bindings)
	e.startPeering(o)
	e.restoreLoan(o.Stored.Loan)
	return e
}

// Tick ends whatever has run out of time.
func (e *Engine) Tick(now time.Time) {
	e.now = now
	e.bindings.Tick(now)
	e.tickPeers()
	e.tickInbound()
	e.expireLeases()
	e.CheckFlows(now, checksPerTick)
	for _, l := range e.links {
		n := l.fragments.Expire(now)
		e.noteAbandoned(l, incompleteDatagram, n.Late)
		e.noteAbandoned(l, fragmentShare, n.OverShare)
		e.noteAbandoned(l, fragmentLimit, n.OverLimit)
	}
	e.wake()
}
