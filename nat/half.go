package nat

import "net/netip"

// A Half is the numbers that one gateway of a pair may hand out: IDs, addresses, ports and tags. So
// the two never give out the same one, even if one has missed what the other did.
type Half uint8

// A gateway that has its site to itself has the Whole.
const (
	Whole Half = iota
	FirstHalf
	SecondHalf
)

// Has reports whether n is in the half: the even numbers are the first, and the odd the second.
func (h Half) Has(n uint32) bool { return h == Whole || Half(n&1) == h-FirstHalf }

func (h Half) hasAddr(a netip.Addr) bool { return h.Has(uint32(a.As4()[3])) }

// Ports go by twos, as a call needs an even one and the next.
func (h Half) hasPort(port uint16) bool { return h.Has(uint32(port >> 1)) }

// ports returns the bits of the half's ports, in any word of a PortSet.
func (h Half) ports() uint64 {
	return [...]uint64{^uint64(0), 0x3333333333333333, 0xcccccccccccccccc}[h]
}

// KeepTo has the table choose ports from one half. A port that is asked for by its number may be in
// either. Call it before any port is reserved or mapped.
func (t *Ports) KeepTo(h Half) {
	t.half = h
	for _, proto := range []Proto{TCP, UDP, ICMP} {
		t.Reserve(proto, &PortSet{})
	}
}

// KeepTo has new bindings take their addresses from one half of the pool. Those that are
// restored may be in either. Call it before anything else.
func (t *Bindings) KeepTo(h Half) { t.half = h }

// Retire forgets the binding that has been idle longest, if under an eighth of the half is
// unused, and returns its address. That is handed out again only after all other unused ones,
// so the other gateway has long since heard that it lost its meaning.
func (t *Bindings) Retire() (netip.Addr, bool) {
	oldest := t.idle.front()
	if t.half == Whole || oldest == nil || t.Cap()-t.inHalf > t.Cap()/8 {
		return netip.Addr{}, false
	}
	t.forget(oldest)
	t.retired = append(t.retired, oldest.Proxy)
	t.resting[oldest.Proxy] = true
	return oldest.Proxy, true
}

// allocateRetired is for when a half has no address that is yet to be tried.
func (t *Bindings) allocateRetired() (a netip.Addr, ok bool) {
	if len(t.retired) == 0 {
		return a, false
	}
	a, t.retired = t.retired[0], t.retired[1:]
	delete(t.resting, a)
	return a, true
}
