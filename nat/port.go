package nat

import (
	"errors"
	"iter"
	"math/bits"
	"math/rand/v2"
	"net/netip"
)

// FirstUnprivileged is the lowest port that any program may bind.
const FirstUnprivileged = 1024

// A PortSet is a set of port numbers.
type PortSet [1 << 16 / 64]uint64

// Add puts a port in the set.
func (s *PortSet) Add(port uint16) { s[port/64] |= 1 << (port % 64) }

// Has reports whether a port is in the set.
func (s *PortSet) Has(port uint16) bool { return s[port/64]&(1<<(port%64)) != 0 }

func (s *PortSet) remove(port uint16) { s[port/64] &^= 1 << (port % 64) }

// A reservation is ports that are not to be handed out.
type reservation struct {
	PortSet
	left int // how many unprivileged ports that leaves
}

func (r *reservation) set(ports *PortSet, h Half) {
	r.PortSet, r.left = *ports, 0
	r.Add(0)
	for _, w := range r.PortSet[FirstUnprivileged/64:] {
		r.left += bits.OnesCount64(^w & h.ports())
	}
}

// Ports hands out the ports of the public addresses.
type Ports struct {
	rand       *rand.Rand
	half       Half
	reserved   [3]reservation // by protoIndex
	confined   [4]byte        // see Confine; for this address, outside replaces reserved
	outside    reservation
	spaces     map[spaceKey]*space // those with a port in use
	companions map[spaceKey]*companions
	byPrivate  *index[privateKey, Mapping]
	byPublic   *index[publicKey, Mapping]
	contacts   map[contactKey]int32
	watch      func(m *Mapping, open bool)
}

// NewPorts returns a table that picks ports with r, which must be
// unpredictable (RFC 6056).
func NewPorts(r *rand.Rand) *Ports {
	t := &Ports{
		rand:       r,
		spaces:     make(map[spaceKey]*space),
		companions: make(map[spaceKey]*companions),
		byPrivate:  newIndex[privateKey, Mapping](),
		byPublic:   newIndex[publicKey, Mapping](),
		contacts:   make(map[contactKey]int32),
		watch:      func(*Mapping, bool) {},
	}
	t.KeepTo(Whole)
	return t
}

// Watch has f called when a mapping is made or lent, and at its last Release.
func (t *Ports) Watch(f func(m *Mapping, open bool)) { t.watch = f }

// Len returns the number of mappings.
func (t *Ports) Len() int { return t.byPublic.len }

// Reserve sets the ports that the gateway keeps for its own sockets. It
// returns the mappings that are now in the way. Their sockets get new ports
// from here on, and the caller should end their flows.
func (t *Ports) Reserve(proto Proto, ports *PortSet) []*Mapping {
	reserved := &t.reserved[protoIndex(proto)]
	reserved.set(ports, t.half)
	var evicted []*Mapping
	for k, space := range t.spaces {
		for i := 0; Proto(k.proto) == proto && k.addr != t.confined && i < len(space.used); i++ {
			for w := space.used[i] & reserved.PortSet[i]; w != 0; w &= w - 1 {
				for m := range t.at(publicKey{k, uint16(i*64 + bits.TrailingZeros64(w))}) {
					if m.tenure != fixed {
						t.byPrivate.remove(m.privateKey(), m)
						evicted = append(evicted, m)
					}
				}
			}
		}
	}
	return evicted
}

// Confine keeps one address to a range of ports, whatever is reserved on the others.
// It replaces the last such address, and the zero one is none. Mappings stay as they are.
func (t *Ports) Confine(public netip.Addr, first, last uint16) {
	t.confined = [4]byte{}
	if !public.IsValid() {
		return
	}
	var outside PortSet
	for port := range 1 << 16 {
		if port < int(first) || port > int(last) {
			outside.Add(uint16(port))
		}
	}
	t.confined = public.As4()
	t.outside.set(&outside, t.half)
}

func (t *Ports) reservedFor(s Socket) *reservation {
	if s.Public.As4() == t.confined {
		return &t.outside
	}
	return &t.reserved[protoIndex(s.Proto)]
}

// BySocket returns a socket's mapping, or nil. It takes no reference.
func (t *Ports) BySocket(s Socket) *Mapping {
	k := s.key()
	for m := range t.byPrivate.candidates(k) {
		if m.privateKey() == k {
			return m
		}
	}
	return nil
}

// ByPublic returns the mapping of a public port, or nil. It takes no reference, and
// passes over those that only share the port.
func (t *Ports) ByPublic(proto Proto, public netip.AddrPort) *Mapping {
	for m := range t.at(publicKey{spaceOf(public.Addr(), proto), public.Port()}) {
		if m.tenure != sharing {
			return m
		}
	}
	return nil
}

// at yields the mappings at a public port.
func (t *Ports) at(k publicKey) iter.Seq[*Mapping] {
	return func(yield func(*Mapping) bool) {
		for m := range t.byPublic.candidates(k) {
			if m.publicKey() == k && !yield(m) {
				return
			}
		}
	}
}

// Map returns s's mapping, and keeps all other sockets off its port. A new one keeps
// the host's port if that is free, and otherwise its parity and whether it is privileged
// (RFC 4787, REQ-3 and REQ-4), as far as free ports allow. See lacksPairs for the exception.
func (t *Ports) Map(s Socket, o *Owner) (*Mapping, error) {
	if m := t.unshared(s); m != nil {
		return t.hold(m, o)
	}
	if err := t.room(s, 1, o); err != nil {
		return nil, err
	}
	port, ok := t.choose(s)
	if !ok {
		return nil, ErrFull
	}
	return t.insert(s, port, held, o), nil
}

// choose finds a socket a free port.
func (t *Ports) choose(s Socket) (port uint16, ok bool) {
	port, ok = s.Port, t.free(s, s.Port) && t.half.hasPort(s.Port)
	parity := func(free uint64) uint64 { return free & (evenPorts << (s.Port & 1)) }
	if !ok && s.Port < FirstUnprivileged && s.Proto != ICMP {
		port, ok = t.pick(s, 0, FirstUnprivileged, parity)
	}
	if t.lacksPairs(s) && (!ok || port >= FirstUnprivileged && t.free(s, port^1)) {
		if lone, found := t.pickLone(s, parity); found {
			port, ok = lone, true
		}
	}
	if !ok {
		port, ok = t.pick(s, FirstUnprivileged, 1<<16, parity)
	}
	if !ok {
		port, ok = t.pick(s, FirstUnprivileged, 1<<16, func(free uint64) uint64 { return free })
	}
	return port, ok
}

// lacksPairs reports whether three quarters of the pairs of ports are broken, so that the free ones
// should be spared. A flood would otherwise leave only single ports, and a call needs a pair.
func (t *Ports) lacksPairs(s Socket) bool {
	return s.Proto == UDP && t.space(s.space()).brokenPairs > t.reservedFor(s).left/2*3/4
}

// pickLone returns a free port whose twin is taken, if possible one that prefer lets through.
func (t *Ports) pickLone(s Socket, prefer func(free uint64) uint64) (uint16, bool) {
	lone := func(free uint64) uint64 { return free &^ (freePairs(free) | freePairs(free)<<1) }
	if port, ok := t.pick(s, FirstUnprivileged, 1<<16, func(free uint64) uint64 { return prefer(lone(free)) }); ok {
		return port, true
	}
	return t.pick(s, FirstUnprivileged, 1<<16, lone)
}

// freePairs narrows free ports to the even ones whose next is free too.
func freePairs(free uint64) uint64 { return free & (free >> 1) & evenPorts }

// MapPair maps s and the port after it to an even port and the next. A socket
// that already has a mapping keeps it, since the host may have told others.
func (t *Ports) MapPair(s Socket, o *Owner) (first, second *Mapping, err error) {
	next := s
	next.Port++
	if t.unshared(s) == nil && t.unshared(next) == nil {
		if err := t.room(s, 2, o); err != nil {
			return nil, nil, err
		}
		port, ok := s.Port, s.Port%2 == 0 && t.half.hasPort(s.Port) && t.free(s, s.Port) && t.free(s, next.Port)
		if !ok {
			port, ok = t.pick(s, FirstUnprivileged, 1<<16, freePairs)
		}
		if !ok {
			return nil, nil, ErrFull
		}
		return t.insert(s, port, held, o), t.insert(next, port+1, held, o), nil
	}
	if first, err = t.Map(s, o); err != nil {
		return nil, nil, err
	}
	second = t.Claim(next, first.public+1, o)
	if second == nil {
		if second, err = t.Map(next, o); err != nil {
			first.Release()
			return nil, nil, err
		}
	}
	return first, second, nil
}

// Claim maps s to one given port, or returns nil if it cannot have that port.
func (t *Ports) Claim(s Socket, port uint16, o *Owner) *Mapping {
	switch m := t.unshared(s); {
	case m != nil && m.public == port:
		m, _ = t.hold(m, o)
		return m
	case m == nil && t.free(s, port) && t.room(s, 1, o) == nil:
		return t.insert(s, port, held, o)
	}
	return nil
}

// MapFixed maps s to a port that the operator has set aside for it, which counts
// against no share. It returns nil if another socket is there.
func (t *Ports) MapFixed(s Socket, port uint16) *Mapping {
	switch m := t.BySocket(s); {
	case m != nil:
		m.Retain()
		return m
	case t.space(s.space()).used.Has(port):
		return nil
	}
	return t.insert(s, port, fixed, nil)
}

// Lend returns a mapping for one flow that has come in, at a port that other
// flows may use to reach other hosts. No lookup finds it.
func (t *Ports) Lend(s Socket, port uint16, caller netip.AddrPort) *Mapping {
	m := t.newMapping(s, port, lent)
	m.remote, m.remotePort = caller.Addr().As4(), caller.Port()
	t.watch(m, true)
	return m
}

// room reports why o cannot have n more ports of s's public address, if it cannot.
func (t *Ports) room(s Socket, n int, o *Owner) error {
	i, more := protoIndex(s.Proto), n-1
	err := o.room(portTable+i, o.Limit.Ports-more, t.reservedFor(s).left, t.space(s.space()).taken+more)
	if s.Port < FirstUnprivileged && errors.Is(err, ErrFull) && t.free(s, s.Port) {
		return nil // privileged ports do not count towards the limit
	}
	return err
}

func (t *Ports) newMapping(s Socket, port uint16, how tenure) *Mapping {
	return &Mapping{table: t, refs: 1, host: s.Host, addr: s.Public.As4(), port: s.Port, public: port, proto: s.Proto, tenure: how}
}

// insert gives a socket a free port. Only one that is held has an owner.
func (t *Ports) insert(s Socket, port uint16, how tenure, o *Owner) *Mapping {
	m := t.newMapping(s, port, how)
	t.byPrivate.add(m.privateKey(), m)
	t.enter(m)
	if o != nil {
		m.chargeTo(o)
	}
	t.watch(m, true)
	return m
}

func (t *Ports) free(s Socket, port uint16) bool {
	return !t.reservedFor(s).Has(port) && !t.space(s.space()).used.Has(port) && !t.isKeptFrom(s, port)
}

const evenPorts uint64 = 0x5555555555555555

// pick returns a random free port in [from, to). suit narrows each word of 64
// free ports to those that will do.
func (t *Ports) pick(s Socket, from, to int, suit func(free uint64) uint64) (uint16, bool) {
	used, reserved := &t.space(s.space()).used, &t.reservedFor(s).PortSet
	kept := &t.companionsIn(s.space()).PortSet
	return t.pickAmong(from, to, func(i int) uint64 { return suit(^(used[i] | reserved[i] | kept[i])) })
}

// pickAmong returns a random port in [from, to) of a set, which is given word by word.
func (t *Ports) pickAmong(from, to int, word func(i int) uint64) (uint16, bool) {
	words := (to - from) / 64
	start, turn := t.rand.IntN(words), t.rand.IntN(64)
	// A stride that is coprime to the number of words visits them all, and does
	// not favour the ports that follow a reserved range.
	const stride = 331
	for n := range words {
		i := from/64 + (start+n*stride)%words
		if w := word(i) & t.half.ports(); w != 0 {
			bit := (bits.TrailingZeros64(bits.RotateLeft64(w, -turn)) + turn) % 64
			return uint16(i*64 + bit), true
		}
	}
	return 0, false
}
