package site

import (
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/policy"
	"customeredge/ces/internal/reason"
	"customeredge/nat"
)

// A Neighbourhood has the kernel ask the links who is there. [Faces.Hear] gets the answers.
// Its methods must not block.
type Neighbourhood interface {
	// Solicit asks for the hardware that has an address of either family.
	Solicit(nat.Link, netip.Addr)
	// Canvass asks every host on a link to answer to one of the gateway's addresses.
	Canvass(link nat.Link, own netip.Addr)
}

// An Asker is who makes the gateway ask for an address. Each has a share of the questions, so
// that a scan cannot keep a new host waiting.
type Asker uint8

// The askers.
const (
	Itself Asker = iota // the address has sent a packet
	Insider
	Outsider
	askers
)

const (
	// maxQuestions, for each realm and asker, keeps well within the kernel's 1,024 neighbours.
	maxQuestions = 128
	questionTime = 2500 * time.Millisecond
	// listedTime is how long a new machine waits to see if it is a host of the config.
	listedTime = 200 * time.Millisecond

	// The time between two searches for the config's hosts doubles from the first to the last.
	firstSearch, lastSearch = 500 * time.Millisecond, time.Minute
)

type seeker struct {
	link  Neighbourhood
	asked map[spot]question
	open  map[string]*[askers]int // by realm

	searched, nextSearch time.Time
	pause                time.Duration
}

type question struct {
	by    Asker
	until time.Time
	isOff bool // it has had no answer
}

// ask has the kernel look for an address on a link. It returns a [reason.Wait], or the reason why
// waiting is of no use.
func (s *seeker) ask(now time.Time, l *Link, a netip.Addr, by Asker) error {
	at := spot{l.Realm.Name, a}
	if s.open[at.realm] == nil {
		s.open[at.realm] = new([askers]int)
	}
	switch q, wasAsked := s.asked[at]; {
	case wasAsked && (q.isOff || !now.Before(q.until)):
		return reason.NoNeighbour
	case wasAsked:
	case s.open[at.realm][by] == maxQuestions:
		return reason.NeighbourLimit
	default:
		s.asked[at] = question{by: by, until: now.Add(questionTime)}
		s.open[at.realm][by]++
		s.link.Solicit(l.ID(), a)
	}
	return reason.Wait{Neighbour: a}
}

func (s *seeker) answered(at spot) {
	if q, ok := s.asked[at]; ok {
		s.open[at.realm][q.by]--
		delete(s.asked, at)
	}
}

func (s *seeker) unanswered(at spot) {
	if q, ok := s.asked[at]; ok {
		q.isOff = true
		s.asked[at] = q
	}
}

// MayBePublic reports whether some host of a realm admits a public caller to a port.
func (fs *Faces) MayBePublic(realm string, from netip.Addr, proto nat.Proto, port uint16) bool {
	return slices.ContainsFunc(fs.listed.public, func(h *config.Host) bool {
		return h.Realm == realm && h.Allow.Admit(policy.Caller{Kind: nat.Public, Addr: from}, proto, port)
	})
}

// Tick ends old questions, and looks for the hosts of the config that have yet to be found.
func (fs *Faces) Tick(now time.Time) {
	const linger = 300 * time.Millisecond // for all that waits to learn the outcome
	for at, q := range fs.asked {
		if now.Sub(q.until) >= linger {
			fs.answered(at)
		}
	}
	fs.refresh()
	if fs.site.Edge() != nil && !now.Before(fs.nextSearch) {
		fs.search(now)
	}
}

// SearchSoon brings the next search for the config's hosts forward, as when the links have changed.
func (s *seeker) SearchSoon(now time.Time) {
	s.pause, s.nextSearch = firstSearch, now
	if next := s.searched.Add(firstSearch); next.After(now) {
		s.nextSearch = next
	}
}

// search takes the hosts from a random place, as there may be more than it asks for at once.
func (fs *Faces) search(now time.Time) {
	fs.searched, fs.nextSearch = now, now.Add(fs.pause)
	fs.pause = min(2*fs.pause, lastSearch)
	all := fs.site.Config.Hosts
	start, asked, canvassed := fs.hosts.rand.IntN(len(all)+1), 0, make(map[*Link]bool)
	for i := 0; i < len(all) && asked < maxQuestions; i++ {
		h := fs.hosts.byName[all[(start+i)%len(all)].Name]
		l := fs.site.realms[h.Realm]
		if l == nil || !l.IPv6.HasMAC || len(l.IPv6.OnLink) == 0 {
			continue
		}
		addrs, isWanted := fs.guess(l, h)
		for _, a := range addrs {
			fs.link.Solicit(l.ID(), a)
		}
		asked += len(addrs)
		if isWanted && !canvassed[l] {
			canvassed[l] = true
			fs.canvass(l)
		}
	}
}

// guess returns the addresses to ask for, to find a host's hardware address or its IPv6 address.
// isWanted is whether the host needs an IPv6 address that has yet to be found.
func (fs *Faces) guess(l *Link, h *Host) (addrs []netip.Addr, isWanted bool) {
	mac := fs.macOf(h)
	if _, isOnLink := l.Subnet(h.Address); mac == "" && isOnLink {
		addrs = append(addrs, h.Address)
	}
	if mac == "" && l.HasMAC(h.Address6) {
		addrs = append(addrs, h.Address6)
	}
	f := fs.Liveliest(h)
	isLost := !h.Address.IsValid() && (f == nil || f.isSilent)
	public := fs.Published(h)
	isUnpublished := h.Allow.NamePublic6() && (!public.IsValid() || anyContains(l.IPv6.Deprecated, public))
	isWanted = mac != "" && (isLost || isUnpublished)
	if isWanted {
		for _, p := range l.IPv6.OnLink {
			if p.Bits() == 64 {
				addrs = append(addrs, eui64(p, mac))
			}
		}
	}
	return addrs, isWanted
}

// macOf returns a host's hardware address, if that is known.
func (fs *Faces) macOf(h *Host) string {
	for _, mac := range [...]string{h.MAC, fs.arp.macs[spot{h.Realm, h.Address}], h.machine} {
		if mac != "" {
			return mac
		}
	}
	if f := fs.bySpot[spot{h.Realm, h.Address6}]; f != nil {
		return f.mac
	}
	return ""
}

func (fs *Faces) canvass(l *Link) {
	for _, p := range l.IPv6.OnLink {
		if i := slices.IndexFunc(l.IPv6.Addrs, p.Contains); i >= 0 {
			fs.link.Canvass(l.ID(), l.IPv6.Addrs[i])
		}
	}
}

// mayBeListed reports whether a new machine should wait, as it may be a host of the config whose
// hardware is not known yet. It would otherwise escape that host's rules.
func (fs *Faces) mayBeListed(now time.Time, l *Link, f *Face) bool {
	if f.doubted.IsZero() {
		f.doubted = now
		asked := 0
		for _, c := range fs.site.Config.Hosts {
			if h := fs.hosts.byName[c.Name]; c.Realm == f.realm && fs.macOf(h) == "" && (asked < maxQuestions/2 || len(c.Deny) > 0) {
				addrs, _ := fs.guess(l, h)
				for _, a := range addrs {
					fs.link.Solicit(l.ID(), a)
				}
				asked += len(addrs)
			}
		}
		if asked == 0 {
			f.doubted = now.Add(-listedTime)
		}
	}
	return now.Sub(f.doubted) < listedTime
}

// checkOthers is for a machine that has a new face. It may have given up an old one, or have others to come.
func (fs *Faces) checkOthers(now time.Time, l *Link, f *Face) {
	for _, other := range fs.byMachine[f.machine] {
		if other != f && other.shadow.IsValid() && !other.isSilent && now.Sub(other.heard) > time.Second {
			fs.link.Solicit(l.ID(), other.Addr)
		}
	}
	if f.Host != nil && f.Host.Configured {
		fs.SearchSoon(now)
	}
}

// eui64 returns the address that a machine makes from its hardware's (RFC 4291, appendix A).
func eui64(p netip.Prefix, mac string) netip.Addr {
	hw, err := hex.DecodeString(strings.ReplaceAll(mac, ":", ""))
	if err != nil || len(hw) != 6 {
		return netip.Addr{}
	}
	a := p.Addr().As16()
	copy(a[8:], []byte{hw[0] ^ 2, hw[1], hw[2], 0xff, 0xfe, hw[3], hw[4], hw[5]})
	return netip.AddrFrom16(a)
}
