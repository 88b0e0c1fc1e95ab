// Package kernel sets the machine up as a gateway, and takes that down again.
//
// Everything that it adds can be told from other people's: an nftables table for each family,
// routes and rules with a protocol number of their own, and addresses with a
// label. What it changes instead of adding, it first notes in a journal.
//
// The gateway describes how the machine should be in a [Plan], and [Machine.Apply] makes it so.
// To follow a packet, start at hooks in rules.go, and have package mark at hand.
//
// In these files "ours" is what the gateway has added or translates, "the kernel's" is what it
// leaves to ordinary routing and NAT, and "the operator's" is all the rest of the set-up. An
// aggregate is a GSO packet, which the kernel has yet to cut into segments.
package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"customeredge/internal/linux/mark"
	"customeredge/nat"
)

// The NFQUEUE numbers. Only TCP is queued as aggregates, because an ALG must
// see where each datagram ends. Fragments wait for each other, and so are kept apart.
const (
	TCPQueue      = 0xce0
	OtherQueue    = 0xce1
	FragmentQueue = 0xce2
)

// A lane is a set of three such queues. The numbers above are those of the first lane, which is
// for packets from no link of ours. Each link has a further lane, so that a flood on one link
// cannot fill the queues of another.
const (
	QueuesInLane = 3
	MaxLanes     = 32 // past which links share them
)

// Lanes returns how many lanes the plan's rules use.
func (p Plan) Lanes() int { return min(1+len(p.Links), MaxLanes) }

func laneOf(link int) uint16 { return uint16(1 + link%(MaxLanes-1)) }

// A Plan is how the machine should be.
type Plan struct {
	Links     []Link
	ProxyPool netip.Prefix
	Subnets   []netip.Prefix // that lead to the realms of peers
	CETPPort  uint16
	WebPorts  []uint16    // on which the engine answers TCP itself
	Transit   [][2]uint16 // the first and last of each range of ports that is lent to a peer

	Absent         []string     // the uplinks that are not there yet
	Away           []netip.Addr // addresses that the uplinks have just lost, and may get back before we notice
	SeveralUplinks bool         // counting the absent
	Anchored       bool         // the realms reach the Internet through the tunnel

	AbsentRealms []string // the interfaces of those that are not there yet

	Paired bool // the links' addresses are virtual, and the router has others of its own

	Coexist    bool          // what is not ours is the kernel's, and not dropped
	Self       netip.Addr    // from which the machine's own programs call proxy addresses
	TCPTimeout time.Duration // of an idle connection

	IPv6 *Plan6 // nil leaves that family to the kernel

	localPorts [2]uint16 // the first and last that the machine gives to its own sockets
}

// A Link is an interface that the gateway manages.
type Link struct {
	Name   string
	Index  nat.Link
	Kind   nat.Kind // Local for a realm, Public for an uplink, Peer for the tunnel
	Up     bool
	Failed bool           // it is an uplink that leads nowhere
	Addrs  []netip.Prefix // its own
	Lent   []netip.Addr   // public and pool addresses to add, so that the kernel answers ARP for them

	// Of a realm.
	Routed     []netip.Prefix // what lies behind routers there
	Isolated   bool
	Sealed     bool // its hosts get only DNS and ping from the machine, even without coexist
	HasDenials bool // it has deny rules, so the engine must see all that its hosts open

	Senders []Sender // of an uplink; the first that fits counts

	// Native is set if this link is the translator that gives IPv4 to an uplink with only IPv6. It
	// names that uplink.
	Native string
}

// A Sender is the public address that some hosts of a realm leave from.
type Sender struct {
	Realm  string // its interface
	Hosts  netip.Prefix
	Public netip.Addr
}

// ConfigName returns the interface that the config has for the link.
func (l Link) ConfigName() string { return cmp.Or(l.Native, l.Name) }

func (l Link) subnets() []netip.Prefix { return slices.Concat(l.Addrs, l.Routed) }

func (l Link) overlaps(other Link) bool {
	return other.Index != l.Index && slices.ContainsFunc(other.Addrs, func(p netip.Prefix) bool {
		return slices.ContainsFunc(l.Addrs, p.Overlaps)
	})
}

// isShadowed reports whether the main table might route l's subnets elsewhere.
func (p Plan) isShadowed(l Link) bool { return slices.ContainsFunc(p.Links, l.overlaps) }

func (p Plan) links(kind nat.Kind) []Link {
	return slices.DeleteFunc(slices.Clone(p.Links), func(l Link) bool { return l.Kind != kind })
}

func (p Plan) manages(name string) bool {
	return slices.ContainsFunc(p.Links, func(l Link) bool { return l.Name == name })
}

// A Machine is the network namespace that we run in.
type Machine struct {
	journal *journal

	// What the nftables table was made for.
	rules Plan
	Fit
	dialect dialect
	legacy  bool // iptables-legacy was in use

	ipv6 machine6

	announced map[linkAddr]bool
}

// Open reads the journal in a state directory, and changes nothing.
func Open(stateDir string) (*Machine, error) {
	j, err := readJournal(stateDir)
	return &Machine{journal: j}, err
}

// Apply makes the machine match a plan. It repairs what others have undone, and
// is cheap if there is nothing to do.
func (m *Machine) Apply(p Plan) error {
	for _, l := range p.Links {
		if uint32(l.Index) > mark.LinkMask {
			return fmt.Errorf("the index of %s is over %d", l.Name, mark.LinkMask)
		}
	}
	if m.Unsaved() != nil {
		m.journal.save()
	}
	// Filters come before forwarding, so that no packet gets through in between.
	first, last, err := localPorts()
	if err != nil {
		return err
	}
	p.localPorts = [2]uint16{uint16(first), uint16(last)}
	m.legacy = hasLegacyTables()
	fit, p6 := FitFor(p), p.IPv6
	if p6 != nil {
		if err := m.applyRules6(*p6, fit); err != nil {
			return fmt.Errorf("nftables, for IPv6: %w", err)
		}
	}
	if err := m.applyRules4(p, fit); err != nil {
		return fmt.Errorf("nftables: %w", err)
	}
	if err := applyRouting(p); err != nil {
		return fmt.Errorf("routing: %w", err)
	}
	if err := applyAddrs(p); err != nil {
		return fmt.Errorf("addresses: %w", err)
	}
	if p6 == nil {
		if err := m.applySysctls(p); err != nil {
			return err
		}
		return m.ipv6.remove()
	}
	if err := applyRouting6(*p6); err != nil {
		return fmt.Errorf("routing IPv6: %w", err)
	}
	return m.applySysctls(p)
}

func (m *Machine) applyRules4(p Plan, fit Fit) error {
	p.IPv6 = nil // which changes far more often
	if gone := !HasRules(); gone || fit != m.Fit || !reflect.DeepEqual(p, m.rules) {
		// New hooks can be added to the table as it is, and the queues keep their packets.
		keepsHooks := !gone && m.rules.Links != nil && fit.tracking >= m.tracking && (p.Coexist || !m.rules.Coexist)
		if !keepsHooks || m.applyRules(p, fit, (*builder).empty) != nil {
			if err := m.applyRules(p, fit, (*builder).renew); err != nil {
				return err
			}
		}
		m.rules, m.Fit = p, fit
	}
	return nil
}

// Stale reports whether Apply must run again, for a change that a [Watcher] may have missed.
func (m *Machine) Stale() bool {
	return !HasRules() || hasLegacyTables() != m.legacy || m.Unsaved() != nil
}

// Lacks says what the rules have to do without on this kernel, or returns nil.
func (m *Machine) Lacks() error {
	if m.dialect.full {
		return nil
	}
	return errors.New("the kernel lacks nft_dup_ipv4 or XFRM, so a firewall's reject may go unanswered, and IPsec policies are not followed")
}

// Down undoes all that any run has done here, in the reverse order.
func (m *Machine) Down() error {
	err := errors.Join(m.RemoveQdiscs(), m.setSysctls(nil), m.bridgeSwitches()[0].restore(nil), m.bridgeSwitches()[1].restore(nil), applyAddrs(Plan{}))
	if err != nil {
		return err // forwarding may still be on, so keep the filters
	}
	links := trackedLinks()
	if err := errors.Join(applyRouting(Plan{}), removeRules(ourTable()), m.ipv6.remove()); err != nil {
		return err
	}
	if err := forgetFlows(links); err != nil {
		return fmt.Errorf("removing the gateway's flows from conntrack: %w", err)
	}
	return m.journal.remove()
}

// dump repeats a netlink dump that a concurrent change interrupted.
func dump[T any](list func() ([]T, error)) (items []T, err error) {
	const attempts = 10
	for range attempts {
		if items, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}
