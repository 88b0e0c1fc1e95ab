// Package engine decides what becomes of every packet, name and session.
//
// It is a state machine. Each method takes the time and an input, and hands what
// follows from it to an [Output]. It makes no system calls and takes no locks, so
// whole sites run in memory. The caller makes one call at a time.
//
// The state lives in the [Parts], each a package of its own. This one leads a packet
// through them, and puts the steps of a change in order. forward.go follows a packet
// from arrival to verdict, and is the place to start reading.
package engine

import (
	"math/rand/v2"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/chore"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/ledger"
	"customeredge/ces/internal/peering"
	"customeredge/ces/internal/public"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/state"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/webfront"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// TickInterval is how often to call Tick.
const TickInterval = 100 * time.Millisecond

// Output carries out the engine's decisions, in the order given. Its methods must not
// block, call the engine or keep the bytes.
type Output interface {
	wire.Kernel
	peering.Node
	ledger.Disk // the caller reports to [Engine.Stored] how its writes have gone
}

// Options are what an engine is made from.
type Options struct {
	Config  *config.Config
	ALGs    []alg.ALG
	Stored  state.Snapshot
	Output  Output
	Cache   table.Cache      // nil to forward every packet here
	Calls   algs.CallMonitor // nil to meter no calls
	Journal algs.Journal     // nil to keep no connections
	Rand    *rand.Rand       // must be unpredictable, outside tests
	Secret  [32]byte         // from which the aliases of anonymous hosts are made

	IPv6 IPv6 // needed only if the config ever has that key

	// For one router of a pair.
	Half    nat.Half
	Replica Replica
}

// Parts hold an engine's state. Each imports only those that are listed before it. Other packages may
// read them, but change them only through the Engine.
type Parts struct {
	Counters *reason.Counters
	Site     *site.Site
	Table    *table.Table
	Peers    *peering.Peers
	ALGs     *algs.ALGs
	Public   *public.Entrances
	Web      *webfront.Front
}

// An Engine is the state of one site.
type Engine struct {
	Parts
	Edge   Edge
	Native Native
	Router Router

	out      *outlet
	sender   *wire.Sender // to out
	observer Observer
	ledger   *ledger.Ledger
	chores   chore.Queue
	now      time.Time // of the call in progress

	fragments  map[nat.Link]*packet.Reassembler[wire.Ticket]
	answers    map[*site.Link]*answerRates
	parking    parking
	carrier    carrier
	replicator replicator
	machine    interfaces
	forwarders nat.Owner     // pays for the bindings of their lookups
	news       chan struct{} // closed at the next news, if a lookup is waiting
	current    arrival       // kept here so that it is not allocated for each packet
}

// New returns an engine with no links.
func New(now time.Time, o Options) *Engine {
	e := &Engine{
		ledger:    &ledger.Ledger{Disk: o.Output},
		now:       now,
		fragments: make(map[nat.Link]*packet.Reassembler[wire.Ticket]),
		parking:   newParking(),
	}
	e.Edge, e.Native = Edge{e, o.IPv6}, Native{e, newEchoes()}
	e.out = &outlet{next: o.Output}
	e.sender = wire.NewSender(e.out, o.Rand)
	e.Counters = new(reason.Counters)
	e.carrier = carrier{journal: o.Journal, counters: e.Counters}
	e.Site = site.New(now, site.Options{
		Config: o.Config, Stored: o.Stored.Hosts, Faces: o.Stored.Faces, Secret: o.Secret, Neighbourhood: o.IPv6, Half: o.Half,
		Ledger: e.ledger, Counters: e.Counters, Rand: o.Rand,
	})
	e.Table = table.New(now, table.Options{
		Site: e.Site, Stored: o.Stored.Bindings, Cache: o.Cache,
		Ledger: e.ledger, Counters: e.Counters, Chores: &e.chores, Rand: o.Rand,
	})
	e.Table.Bindings.StartAfter(o.Stored.PoolCursor)
	e.Peers = peering.New(peering.Options{
		Site: e.Site, Table: e.Table, Node: o.Output, TagCursor: o.Stored.TagCursor,
		Ledger: e.ledger, Counters: e.Counters,
	})
	e.ALGs = algs.New(algs.Options{
		Site: e.Site, Table: e.Table, Peers: e.Peers, Sender: e.sender, ALGs: o.ALGs, Monitor: o.Calls, Journal: o.Journal,
		Ledger: e.ledger, Counters: e.Counters, Chores: &e.chores, Rand: o.Rand,
	})
	e.Public = public.New(public.Options{
		Site: e.Site, Table: e.Table, ALGs: e.ALGs, Freed: e.wakeLookups,
		Counters: e.Counters, Rand: o.Rand,
	})
	e.Web = webfront.New(webfront.Options{
		Site: e.Site, Table: e.Table, Entrances: e.Public, Sender: e.sender, Open: e.Router.openByName,
		Counters: e.Counters, Rand: o.Rand,
	})
	e.Router.Parts = e.Parts

	// Where a part needs one that is made after it, it has declared an interface.
	e.Site.Hosts.Bindings = e.Table
	e.Peers.Media = e.ALGs
	e.ALGs.Public = e.Public
	e.out.peers, e.out.site = e.Peers, e.Site

	e.replicateTo(o.Replica)
	e.Observe(unobserved{})
	e.setOwnTransit(e.Peers.RestoreOwnTransit(o.Stored.OwnTransit))
	return e
}

// Now returns the time of the call in progress, or else of the last.
func (e *Engine) Now() time.Time { return e.now }

// Tick ends whatever has run out of time.
func (e *Engine) Tick(now time.Time) {
	const flowsPerTick = 8192 // bounds how long it keeps packets waiting
	e.now = now
	e.giveUpAbsent()
	e.Site.Faces.Tick(now)
	e.cutOffDeparted() // those that a full realm has forgotten
	e.Table.Bindings.Tick(now)
	e.Peers.Tick(now)
	e.Public.Tick(now)
	e.Web.Tick(now)
	e.ALGs.Tick(now)
	e.Table.Expire(now, flowsPerTick)
	e.carrier.record()
	e.replicator.record()
	e.expireFragments()
	e.wake(func(w reason.Wait) bool { return !w.IsForDisk() }) // a request may have timed out
	e.expireParked()
}

// ExpireFlows does a Tick's work for up to n flows, and reports whether there may be
// more. A second's flows come due together, so calling it first keeps a Tick short.
func (e *Engine) ExpireFlows(now time.Time, n int) (more bool) {
	e.now = now
	return e.Table.Expire(now, n)
}

// SaveLeases gives the disk the leases that are waiting for a Tick. It sends nothing.
func (e *Engine) SaveLeases(now time.Time) {
	e.now = now
	e.ALGs.SaveLeases(now)
}

// Stored reports that the writes up to serial are on disk, or why they are not.
func (e *Engine) Stored(now time.Time, serial uint64, err error) {
	e.now = now
	e.ledger.Stored(serial, err)
	e.Peers.Release(now)
	e.wake(func(w reason.Wait) bool { return w.IsForDisk() && e.ledger.Settled(w.Serial) })
}

// maxChores is how many changes may be waiting for their turn. Past it, packets wait
// instead.
const maxChores = 1024

// Busy reports whether a change has left something for Work to do. Any call may do
// that. Until it is done, the cache may forward flows that are now forbidden.
func (e *Engine) Busy() bool {
	return e.Site.Hosts.Busy() || e.Table.HasDoomed() || e.chores.Len() > 0
}

// Work does one short step of what changes have left, and reports whether there is more.
func (e *Engine) Work(now time.Time) (more bool) {
	e.now = now
	switch {
	case e.chores.Len() > maxChores:
		e.Counters.Event("engine", "fell_behind")
		e.chores.Finish(now)
	case e.Table.HasDoomed():
		e.Table.EndDoomed(now)
	case e.Site.Hosts.Busy():
		e.Site.Hosts.Work(now)
		e.cutOffDeparted()
	default:
		e.chores.Work(now)
	}
	return e.Busy()
}
