package site

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/chore"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/state"
	"customeredge/internal/inet"
	"customeredge/nat"
)

const (
	// maxRealmFaces is how many IPv6 addresses the hosts of a realm may have.
	maxRealmFaces = 2*MaxRealmHosts - 1
	// maxMachineFaces is how many are remembered of one machine. Most make a new one each day.
	maxMachineFaces = 64
)

// A Face is one IPv6 address in a realm. Machines change those daily, so a face gets no identity of
// its own. It belongs to the host that has the same hardware address, in either family.
type Face struct {
	Addr netip.Addr
	Host *Host // nil until it is needed

	machine
	shadow      netip.Addr // zero unless it has a host and can be routed
	born, heard time.Time
	doubted     time.Time // when it began to wait for its host
	isSilent    bool
}

// A machine is a hardware address in a realm. It is empty behind a router, and where links have none.
type machine struct{ realm, mac string }

// Faces is the IPv6 addresses of a site's hosts.
type Faces struct {
	site  *Site
	hosts *Hosts

	bySpot    map[spot]*Face
	byMachine map[machine][]*Face
	perRealm  map[string]int
	arp       arp
	listed    listed
	isStale   bool // a host has changed, so a face may be another's now

	shadows
	seeker
}

// listed indexes the config's hosts. Its maps give their names.
type listed struct {
	byMAC  map[machine]string
	byAddr map[spot]string
	public []*config.Host // that admit the public over IPv6
}

func newFaces(s *Site, o Options) *Faces {
	return &Faces{
		site: s, hosts: s.Hosts,
		bySpot: make(map[spot]*Face), byMachine: make(map[machine][]*Face), perRealm: make(map[string]int),
		arp:     arp{make(map[spot]string), make(map[machine][]netip.Addr)},
		shadows: shadows{byShadow: make(map[netip.Addr]*Face), uses: make(map[port]*Use)},
		seeker:  seeker{link: o.Neighbourhood, asked: make(map[spot]question), open: make(map[string]*[askers]int)},
	}
}

// load brings back the faces of the last run, and the hosts that have nothing else.
func (fs *Faces) load(now time.Time, stored []state.Face) {
	for _, s := range stored {
		if fs.last.Less(s.Shadow) { // a flow of the last run may still have one that is given up
			fs.last = s.Shadow
		}
		h, isTaken := fs.hosts.byID[s.Host]
		fits := fs.site.Config.IPv6 && fs.site.realmConfig(s.Realm) != nil && isShadow(s.Shadow) && fs.byShadow[s.Shadow] == nil
		if fits && !isTaken {
			h = fs.hosts.addLearned(now, state.Host{ID: s.Host, Realm: s.Realm})
			fs.hosts.Alias(h)
		}
		if !fits || h == nil || h.Realm != s.Realm {
			fs.hosts.ledger.Store(state.Face{Addr: s.Addr})
			continue
		}
		fs.attach(fs.add(now, s.Addr, machine{s.Realm, s.MAC}), h, s.Shadow)
	}
	fs.configure(now)
}

// configure follows a new config.
func (fs *Faces) configure(now time.Time) {
	cfg := fs.site.Config
	fs.listed = listed{byMAC: make(map[machine]string), byAddr: make(map[spot]string)}
	for i := 0; cfg.IPv6 && i < len(cfg.Hosts); i++ {
		c := &cfg.Hosts[i]
		if c.MAC != "" {
			fs.listed.byMAC[machine{c.Realm, c.MAC}] = c.Name
		}
		if c.Address6.IsValid() {
			fs.listed.byAddr[spot{c.Realm, c.Address6}] = c.Name
		}
		if c.Allow.NamePublic6() {
			fs.listed.public = append(fs.listed.public, c)
		}
	}
	for at := range fs.listed.byAddr {
		if fs.bySpot[at] == nil {
			fs.add(now, at.addr, machine{realm: at.realm})
		}
	}
	// At once for these, so that no new flow escapes a new rule.
	for m := range fs.listed.byMAC {
		fs.reviewMachine(m)
	}
	for _, c := range cfg.Hosts {
		if mac := fs.arp.macs[spot{c.Realm, c.Address}]; mac != "" {
			fs.reviewMachine(machine{c.Realm, mac})
		}
	}
	for at := range fs.listed.byAddr {
		fs.review(fs.bySpot[at])
	}
	fs.isStale = true
	fs.refresh()
	fs.SearchSoon(now)
}

// Len returns the number of faces.
func (fs *Faces) Len() int { return len(fs.bySpot) }

// At returns the face that is known at an address, or nil. A link-local one needs its link.
func (fs *Faces) At(l *Link, a netip.Addr) *Face {
	if l == nil || l.Kind != nat.Local {
		return nil
	}
	return fs.bySpot[spot{l.Realm.Name, a}]
}

// Identify returns the face of an address in l's realm, with its host. It returns a [reason.Wait]
// while it asks the link whose that is.
func (fs *Faces) Identify(now time.Time, l *Link, a netip.Addr, by Asker) (*Face, error) {
	if !fs.site.isHostAddr6(l, a) {
		return nil, reason.SpoofedSource
	}
	f := fs.At(l, a)
	switch {
	case f == nil && l.HasMAC(a):
		return nil, fs.ask(now, l, a, by)
	case f == nil && fs.makeRoom(now, machine{realm: l.Realm.Name}, by):
		f = fs.add(now, a, machine{realm: l.Realm.Name})
	case f == nil:
		return nil, reason.HostLimit
	}
	if f.Host == nil {
		if err := fs.findHost(now, l, f); err != nil {
			return nil, err
		}
	}
	if by == Itself {
		f.heard, f.isSilent, f.Host.seen = now, false, now
	}
	return f, nil
}

// findHost gives a face its host, and makes a new one if need be.
func (fs *Faces) findHost(now time.Time, l *Link, f *Face) error {
	h := fs.ownerOf(f)
	if h == nil && f.mac != "" && fs.mayBeListed(now, l, f) {
		return reason.Wait{Neighbour: f.Addr}
	}
	if addrs := fs.arp.addrs[f.machine]; h == nil && len(addrs) > 0 && fs.hosts.At(f.realm, addrs[len(addrs)-1]) == nil {
		h, _ = fs.hosts.Identify(now, l, addrs[len(addrs)-1]) // if that fails, the host has only IPv6
	}
	if h == nil {
		h = fs.hosts.learn(now, state.Host{Realm: f.realm})
	}
	if h == nil {
		return reason.HostLimit
	}
	fs.give(f, h)
	fs.reviewMachine(f.machine)
	return nil
}

// ownerOf returns the host that a face should belong to, or nil. The config decides first, and then
// the standing of the machine's identities. On a tie the face stays where it is.
func (fs *Faces) ownerOf(f *Face) *Host {
	hs := fs.hosts
	if h := hs.byName[fs.listed.byAddr[spot{f.realm, f.Addr}]]; h != nil {
		return h
	}
	if h := hs.byName[fs.listed.byMAC[f.machine]]; h != nil {
		return h
	}
	candidates := []*Host{f.Host}
	for _, a := range fs.arp.addrs[f.machine] {
		candidates = append(candidates, hs.At(f.realm, a))
	}
	for _, sibling := range fs.byMachine[f.machine] {
		candidates = append(candidates, sibling.Host)
	}
	var best *Host
	for _, h := range candidates {
		if h != nil && fs.mayBe(h, f) && (best == nil || h.standing() > best.standing()) {
			best = h
		}
	}
	return best
}

// mayBe reports whether a host can be the machine that has a face.
func (fs *Faces) mayBe(h *Host, f *Face) bool {
	if f.mac == "" {
		return !h.Configured
	}
	return cmp.Or(fs.macOf(h), f.mac) == f.mac
}

// standing ranks the identities of one machine. A face moves only to a higher one, since a move ends
// its flows.
func (h *Host) standing() int {
	switch {
	case h.Configured:
		return 3
	case h.isNamed():
		return 2
	case h.Address.IsValid() || h.Flows() > 0:
		return 1
	}
	return 0
}

// refresh has [Hosts.Work] find each face its owner again, if any host has changed.
func (fs *Faces) refresh() {
	if fs.isStale && len(fs.bySpot) > 0 && !fs.hosts.Busy() {
		fs.isStale = false
		chore.Each(&fs.hosts.chores, maps.Values(fs.bySpot), func(_ time.Time, f *Face) { fs.review(f) })
	}
}

func (fs *Faces) reviewMachine(m machine) {
	for _, f := range slices.Clone(fs.byMachine[m]) {
		fs.review(f)
	}
}

func (fs *Faces) review(f *Face) {
	switch {
	case f == nil || fs.bySpot[spot{f.realm, f.Addr}] != f:
	case !fs.site.Config.IPv6 || fs.site.realmConfig(f.realm) == nil:
		fs.remove(f)
	default:
		fs.give(f, fs.ownerOf(f))
	}
}

// give makes a face a host's, or with nil no one's.
func (fs *Faces) give(f *Face, h *Host) {
	was := f.Host
	if was == h {
		return
	}
	if was != nil {
		fs.detach(f)
	}
	if h != nil {
		var shadow netip.Addr
		if f.Addr.IsGlobalUnicast() {
			shadow = fs.newShadow()
		}
		fs.attach(f, h, shadow)
		fs.save(f)
	}
	if was != nil && len(was.faces) == 0 && !was.Configured && !was.Address.IsValid() && fs.hosts.isKnown(was) {
		fs.hosts.forget(was)
		fs.hosts.Depart(was)
	}
}

func (fs *Faces) save(f *Face) {
	if h := f.Host; f.shadow.IsValid() {
		serial := fs.hosts.ledger.Store(state.Face{Addr: f.Addr, Host: h.ID, Realm: f.realm, MAC: f.mac, Shadow: f.shadow})
		if h.saved.ID == 0 && h.serial == 0 { // nothing else records its ID
			h.serial = serial
		}
	}
}

// disown is for a host that has gone, or is another machine now.
func (fs *Faces) disown(h *Host) {
	for len(h.faces) > 0 {
		fs.detach(h.faces[0])
	}
	fs.isStale = true
}

func (fs *Faces) add(now time.Time, a netip.Addr, m machine) *Face {
	f := &Face{Addr: a, machine: machine{realm: m.realm}, born: now, heard: now}
	fs.bySpot[spot{m.realm, a}] = f
	fs.perRealm[m.realm]++
	fs.setMAC(f, m.mac)
	return f
}

func (fs *Faces) setMAC(f *Face, mac string) {
	removeFrom(fs.byMachine, f.machine, f)
	f.mac = mac
	if mac != "" {
		fs.byMachine[f.machine] = append(fs.byMachine[f.machine], f)
	}
}

func (fs *Faces) remove(f *Face) {
	fs.give(f, nil)
	fs.setMAC(f, "")
	delete(fs.bySpot, spot{f.realm, f.Addr})
	fs.perRealm[f.realm]--
}

func removeFrom[K, V comparable](lists map[K][]V, key K, item V) {
	lists[key] = slices.DeleteFunc(lists[key], func(v V) bool { return v == item })
	if len(lists[key]) == 0 {
		delete(lists, key)
	}
}

func (fs *Faces) isListed(f *Face) bool { return fs.listed.byAddr[spot{f.realm, f.Addr}] != "" }

// makeRoom reports whether a machine can have another face, and may drop an old one for it. An address
// that has only been called may be made up, so those get at most half of a realm's faces.
func (fs *Faces) makeRoom(now time.Time, m machine, by Asker) bool {
	if own := fs.byMachine[m]; len(own) >= maxMachineFaces {
		if spare := slices.DeleteFunc(slices.Clone(own), fs.isListed); len(spare) > 0 {
			fs.remove(slices.MinFunc(spare, func(a, b *Face) int { return a.heard.Compare(b.heard) }))
		}
	}
	if n := fs.perRealm[m.realm]; n < maxRealmFaces/2 || n < maxRealmFaces && by == Itself {
		return true
	}
	// Only a few are looked at, so that a flood stays cheap to refuse.
	const candidates, quiet = 32, 10 * time.Minute
	n := 0
	for _, f := range fs.bySpot {
		if f.realm == m.realm && now.Sub(f.heard) >= quiet && (f.Host == nil || !f.Host.Configured && f.Host.Flows() == 0) {
			fs.remove(f)
			return true
		}
		n++
		if n == candidates {
			break
		}
	}
	return false
}

// Hear takes a change to the kernel's table of neighbours.
func (fs *Faces) Hear(now time.Time, n inet.Neighbour) {
	l := fs.site.Link(nat.Link(n.Link))
	switch {
	case l == nil || l.Kind != nat.Local || !l.IPv6.HasMAC:
	case n.Addr.Is4():
		fs.hear4(now, l, n)
	case fs.site.isHostAddr6(l, n.Addr) && l.HasMAC(n.Addr):
		fs.hear6(now, l, n)
	}
}

func (fs *Faces) hear6(now time.Time, l *Link, n inet.Neighbour) {
	f, m := fs.At(l, n.Addr), machine{l.Realm.Name, n.MAC}
	switch {
	case n.MAC == "":
		fs.lose(now, l, f, n)
		return
	case f == nil && !fs.makeRoom(now, m, Itself):
		fs.hosts.counters.Drop(reason.HostLimit, 1)
		return
	case f == nil:
		f = fs.add(now, n.Addr, m)
	case f.mac == n.MAC:
		if f.isSilent || n.State == inet.Confirmed {
			f.heard, f.isSilent = now, false
		}
		return
	case fs.isListed(f):
		fs.setMAC(f, n.MAC)
		fs.save(f)
		fs.isStale = true
	default:
		fs.give(f, nil)
		fs.setMAC(f, n.MAC)
	}
	f.heard, f.isSilent = now, false
	fs.answered(spot{f.realm, f.Addr})
	fs.review(f)
	fs.reviewMachine(m)
	fs.checkOthers(now, l, f)
}

// lose is for a neighbour that is silent or forgotten. f may be nil.
func (fs *Faces) lose(now time.Time, l *Link, f *Face, n inet.Neighbour) {
	if n.State == inet.Silent {
		fs.unanswered(spot{l.Realm.Name, n.Addr})
	}
	switch {
	case f == nil:
	case f.Host == nil:
		fs.remove(f)
	case n.State == inet.Silent && !f.isSilent:
		f.isSilent = true
		fs.noteSilent(f)
		if f.Host.Configured {
			fs.SearchSoon(now)
		}
	}
}
