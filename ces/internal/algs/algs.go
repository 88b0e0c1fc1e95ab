// Package algs runs the ALGs. It is the gateway's side of package alg: it gives
// them their flows, translates the addresses that they find, and keeps the leases
// and pinholes that those need.
//
//	follow.go   which flows an ALG follows, and their packets
//	stranger.go which it lets go again
//	resume.go   how its TCP connections outlive a restart
//	guard.go    what an ALG's panic costs
//	decode.go   from an address in a message to whom it means
//	encode.go   and from there to an address for the receiver; standin.go has those for outsiders' own
//	lease.go    how long all that lasts; keep.go stores it
//	pinhole.go  whom it lets in; admit.go has the wider ways
//	calls.go    which flows are metered; scout.go finds those of calls under TLS
package algs

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/chore"
	"customeredge/ces/internal/ledger"
	"customeredge/ces/internal/peering"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/internal/due"
	"customeredge/nat"
)

// The limits. A host has each share twice: for what it starts, and for what
// outsiders start.
const (
	MaxPinholes = 262144
	MaxLeases   = 262144
	MaxCalls    = 8192 // that are metered

	LeaseShare = 65536
	CallShare  = 4096

	LeaseSize = 256 // of each kind of thing, in one lease
)

// PublicPorts knows where the site's public ports lead.
type PublicPorts interface {
	// Behind returns the host and port that a public port always leads to.
	Behind(nat.Proto, netip.AddrPort) (nat.Target, bool)
}

// An Observer hears what ALGs do. It must not block, change anything or keep the bytes.
type Observer interface {
	Edited(name string, f *table.Flow, from nat.Side, msg []byte, edits []alg.Edit)
	Refused(name string, f *table.Flow, from nat.Side, why reason.Reason)
	// Crashed reports a panic. The flow is nil if it was none's in particular.
	Crashed(name string, f *table.Flow, crash *Crash)
}

// Options are what ALGs is made from.
type Options struct {
	ALGs     []alg.ALG
	Site     *site.Site
	Table    *table.Table
	Peers    *peering.Peers
	Sender   *wire.Sender
	Monitor  CallMonitor // nil to meter no calls
	Journal  Journal     // nil to keep no connections
	Ledger   *ledger.Ledger
	Counters *reason.Counters
	Chores   *chore.Queue
	Rand     *rand.Rand
}

// ALGs is the plug-ins, and all that they hold.
type ALGs struct {
	// Set these before the first packet.
	Public   PublicPorts
	Observer Observer

	site     *site.Site
	table    *table.Table
	hangUps  hangUps
	peers    *peering.Peers
	out      *wire.Sender
	ledger   *ledger.Ledger
	counters *reason.Counters
	chores   *chore.Queue
	rand     *rand.Rand
	now      time.Time // of the call in progress, since an ALG's calls bring none

	plugins []*plugin
	busy    map[*follower]struct{} // streams that need ticks
	waiting map[*follower]struct{} // those of them that hold a message back

	journal      Journal
	lastRecorded uint64
	offloaded    []uint64 // connections that the journal has yet to forget

	pinholes  *nat.Pinholes
	grants    map[*nat.Pinhole]*grant
	listeners listeners
	leases    due.Queue[lease]
	lastLease uint64
	unsaved   backlog
	tokens    substitutes[string]
	borrowed  substitutes[netip.AddrPort] // from peers, and as stand-ins
	calls     calls
}

// New returns ALGs that hold nothing.
func New(o Options) *ALGs {
	a := &ALGs{
		site:      o.Site,
		table:     o.Table,
		peers:     o.Peers,
		out:       o.Sender,
		journal:   o.Journal,
		ledger:    o.Ledger,
		counters:  o.Counters,
		chores:    o.Chores,
		rand:      o.Rand,
		busy:      make(map[*follower]struct{}),
		waiting:   make(map[*follower]struct{}),
		pinholes:  nat.NewPinholes(MaxPinholes),
		grants:    make(map[*nat.Pinhole]*grant),
		listeners: make(listeners),
		unsaved:   backlog{crowded: make(map[*grant]struct{})},
		calls:     newCalls(o.Monitor),
	}
	for _, each := range o.ALGs {
		a.plugins = append(a.plugins, &plugin{Spec: each.Spec(), alg: each})
	}
	a.configure()
	return a
}

// A plugin is an ALG with the ports that the config gives it.
type plugin struct {
	alg.Spec
	alg alg.ALG
}

func (p *plugin) isOff() bool { return len(p.Ports)+len(p.NamePorts) == 0 }

func (p *plugin) hasPort(proto nat.Proto, port uint16) bool {
	return slices.Contains(p.Protos, proto) && (slices.Contains(p.Ports, port) || slices.Contains(p.NamePorts, port))
}

func (a *ALGs) configure() {
	for _, p := range a.plugins {
		c := a.site.Config.ALG[p.Name]
		p.Ports, p.NamePorts = c.Ports, c.NamePorts
	}
}

// Reload follows the site's new config. A chore ends the leases that it forbids.
func (a *ALGs) Reload() {
	a.configure()
	a.eachLease(func(l *lease) {
		if l.isOff() {
			l.End()
		} else if !a.site.Config.MeterCalls {
			l.leaveCall()
		}
	})
}

// CutOff has a chore end the leases that have to do with some hosts.
func (a *ALGs) CutOff(hosts map[nat.ID]*site.Host) {
	a.eachLease(func(l *lease) {
		if l.involves(hosts) {
			l.End()
		}
	})
}

// Evict takes some public ports from the pinholes that have them. A registration would
// otherwise keep a port that has been given to another host.
func (a *ALGs) Evict(evicted map[*nat.Mapping]bool) {
	a.eachLease(func(l *lease) {
		for _, hole := range l.holes {
			if evicted[hole.Mapping()] {
				a.setMapping(hole, nil)
			}
		}
	})
}

// eachLease adds the chore of calling do for each of the present leases.
func (a *ALGs) eachLease(do func(*lease)) {
	last := a.lastLease
	all := func(yield func(*lease) bool) { slices.Values(a.leases.Items())(yield) }
	chore.Each(a.chores, all, func(now time.Time, l *lease) {
		a.now = now
		if l.live() && l.id <= last {
			do(l)
			a.saveTouched()
		}
	})
}

// Tick ends the leases whose time is up, writes those that wait, and lets streams
// repeat what they must.
func (a *ALGs) Tick(now time.Time) {
	a.now = now
	a.expireLeases()
	a.writeBacklog()
	a.endQuietCalls()
	a.forgetOffloaded()
	for f := range a.busy {
		f.tick()
	}
}

// Wake tries again the TCP messages whose wait may be over.
func (a *ALGs) Wake(now time.Time, mayBeOver func(reason.Wait) bool) {
	a.now = now
	for f := range a.waiting {
		if slices.ContainsFunc(f.waits[:], func(w *reason.Wait) bool { return w != nil && mayBeOver(*w) }) {
			f.tick()
		}
	}
}

// HasPort reports whether an ALG follows the flows of a port.
func (a *ALGs) HasPort(proto nat.Proto, port uint16) bool {
	return slices.ContainsFunc(a.plugins, func(p *plugin) bool { return p.hasPort(proto, port) })
}

// SwitchedOff names the ALGs that are off altogether, and those off for one host.
func (a *ALGs) SwitchedOff(h *site.Host) (forAll, forHost []string) {
	for _, p := range a.plugins {
		if p.isOff() {
			forAll = append(forAll, p.Name)
		} else if h.Disables(p.Name) {
			forHost = append(forHost, p.Name)
		}
	}
	return forAll, forHost
}

// Len returns the numbers of leases, of pinholes to our hosts and of metered calls.
func (a *ALGs) Len() (leases, pinholes, calls int) {
	return a.leases.Len(), a.pinholes.Len(), a.calls.len()
}
