package cetp

import (
	"cmp"
	"crypto/ed25519"
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	// maxPeers is the number of blocks in the tag range.
	maxPeers = 1 << (blockBits - 4)
	// maxProbes is how many sites can be dialed at once that only fit a pattern, and have never answered.
	// These have nothing to do with the probes of a path.
	maxProbes = 64
)

var errTooManyPeers = fmt.Errorf("%d peers are connected already", maxPeers)

// SetTrust takes new credentials and peers, or changes nothing. A peer that is no
// longer trusted is Gone. If our credentials differ, each connection is made anew
// to show them, while the tunnels carry on.
func (n *Node) SetTrust(from Trust) error {
	t, err := newTrust(&n.config, from)
	if err != nil {
		return fmt.Errorf("cetp: %w", err)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.trust, n.rejections = t, make(map[string]rejection)
	for _, l := range n.liaisons {
		signal(l.changed)
	}
	for zone := range t.peers {
		if isName(zone) && n.liaisons[zone] == nil {
			n.addLiaison(zone)
		}
	}
	return nil
}

func (n *Node) currentTrust() *trust {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.trust
}

// addLiaison needs n.mu.
func (n *Node) addLiaison(zone string) *liaison {
	l := &liaison{
		zone: zone, node: n, inbound: make(chan *conn),
		wanted: make(chan struct{}, 1), changed: make(chan struct{}, 1), done: make(chan struct{}),
	}
	n.liaisons[zone] = l
	if n.start != nil {
		n.start(l)
	}
	return l
}

// liaisonWith returns the liaison for a peer that has proved itself.
func (n *Node) liaisonWith(zone string) *liaison {
	n.mu.Lock()
	defer n.mu.Unlock()
	if l := n.liaisons[zone]; l != nil {
		return l
	}
	return n.addLiaison(zone)
}

// Dial cuts short the back-off for a peer that is down, without blocking. An Up or
// a Down follows within 1.5 seconds, unless too many new sites are being tried.
func (n *Node) Dial(peer string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch l := n.liaisons[peer]; {
	case l != nil:
		signal(l.wanted)
	case n.trust.peer(peer) == nil:
	case n.probes == maxProbes:
		n.config.Count("limit_probes")
	default:
		n.probes++
		l = n.addLiaison(peer)
		l.probe = true
		signal(l.wanted)
	}
}

// endProbe needs n.mu.
func (n *Node) endProbe(l *liaison) {
	if l.probe {
		l.probe = false
		n.probes--
	}
}

// retire removes a liaison that holds nothing, unless it is needed after all.
func (n *Node) retire(l *liaison) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.trust.peers[l.zone] != nil || len(l.wanted) > 0 && n.trust.peer(l.zone) != nil {
		return false
	}
	n.endProbe(l)
	delete(n.liaisons, l.zone)
	return true
}

// KeepBlocks sets aside the blocks that peers had in the last run, by zone, since their
// sessions' tags are from those. Call it before Run.
func (n *Node) KeepBlocks(blocks map[string]netip.Prefix) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.kept = make(map[netip.Prefix]string)
	for zone, block := range blocks {
		if IsTag(block.Addr()) && block == BlockOf(block.Addr()) {
			n.kept[block] = zone
		}
	}
}

// BlockOf returns the block that a tag is from.
func BlockOf(tag netip.Addr) netip.Prefix { return netip.PrefixFrom(tag, blockBits).Masked() }

// choiceOf returns a zone's first, second or later choice of block.
func choiceOf(zone string, choice uint32) netip.Prefix {
	i := (crc32.ChecksumIEEE([]byte(zone)) + choice) % maxPeers
	return netip.PrefixFrom(tag(firstTag+i<<(32-blockBits)).addr(), blockBits)
}

func (n *Node) takeBlock(l *liaison) (netip.Prefix, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.endProbe(l)
	// Sites that fit a pattern must leave room for those that are listed.
	if n.trust.peers[l.zone] != nil || len(n.blocks)+len(n.trust.peers) < maxPeers {
		if block, ok := n.freeBlockFor(l.zone); ok {
			n.blocks[block] = true
			delete(n.kept, block)
			return block, nil
		}
	}
	n.config.Count("limit_peers")
	return netip.Prefix{}, errTooManyPeers
}

// freeBlockFor gives a zone another's kept block only if there is no other. It needs n.mu.
func (n *Node) freeBlockFor(zone string) (block netip.Prefix, ok bool) {
	for kept, owner := range n.kept {
		if owner == zone {
			return kept, true
		}
	}
	for i := range uint32(maxPeers) {
		switch choice := choiceOf(zone, i); {
		case n.blocks[choice]:
		case n.kept[choice] == "":
			return choice, true
		default:
			block, ok = choice, true
		}
	}
	return block, ok
}

func (n *Node) freeBlock(block netip.Prefix) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.blocks, block)
}

// A PeerState is how things stand with one site.
type PeerState struct {
	Zone      string
	Connected bool
	Since     time.Time // of the last change of Connected
	Cause     string    // why it is not connected

	// Of the connection, if there is one.
	Address netip.AddrPort // zero if it was made through a relay
	Key     ed25519.PublicKey
	Expires time.Time // zero if the key is pinned

	Paths []Path        // in order of preference; they outlive a connection
	RTT   time.Duration // of the one in use
	// Obstacle says why payload cannot pass, although the peer is connected.
	Obstacle string
	// Relayed is how many bytes we have passed on from it, to other peers.
	Relayed uint64

	// The last connection that we refused to someone who claimed the zone.
	Rejection  string
	RejectedAt time.Time

	tunnelKey tunnelKey
}

// InUse returns the path that payload takes, if that is up.
func (s *PeerState) InUse() (Path, bool) {
	i := slices.IndexFunc(s.Paths, func(p Path) bool { return p.InUse && p.Up })
	if i < 0 {
		return Path{}, false
	}
	return s.Paths[i], true
}

// Peers describes the listed peers, those of a pattern that are in use, and the
// last of each pattern to be turned away. They are in order of zone.
func (n *Node) Peers() []PeerState {
	keyed := n.tunnel.keyed()
	n.mu.Lock()
	defer n.mu.Unlock()
	states := make(map[string]PeerState)
	for zone, l := range n.liaisons {
		s := l.state
		if paths := l.paths.Load(); paths != nil {
			s.Paths, s.Relayed = pathsOf(paths), paths.Relayed()
		}
		inUse, ok := s.InUse()
		s.RTT = inUse.RTT
		switch {
		case !s.Connected:
		case !ok:
			s.Obstacle = "no path answers probes"
		case !keyed[s.tunnelKey]:
			s.Obstacle = "probes pass, but the tunnel's handshake does not"
		}
		states[zone] = s
	}
	for _, r := range n.rejections {
		s := states[r.zone]
		s.Rejection, s.RejectedAt = r.cause, r.at
		states[r.zone] = s
	}
	var list []PeerState
	for zone, s := range states {
		s.Zone = zone
		list = append(list, s)
	}
	slices.SortFunc(list, func(a, b PeerState) int { return strings.Compare(a.Zone, b.Zone) })
	return list
}

// publish sets the state that Peers reports.
func (l *liaison) publish(s PeerState) {
	l.node.mu.Lock()
	defer l.node.mu.Unlock()
	s.Since = time.Now()
	if s.Connected == l.state.Connected {
		s.Since = cmp.Or(l.state.Since, s.Since)
	}
	l.state = s
}
