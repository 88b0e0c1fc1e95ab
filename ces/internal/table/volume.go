package table

import (
	"customeredge/ces/internal/site"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// This file counts the bytes of each flow, and adds them up for hosts, peers and the Internet.

// maxPeerVolumes bounds the peers that are counted, since a pattern admits any number of zones.
const maxPeerVolumes = 4096

// An odometer has the bytes that one end has sent, and the cache's count when it was last read. Each
// flow has two, so they are packed: the low 32 bits of the total, those of the cache's count, and a
// word with the high bits of both.
type odometer [3]uint32

const (
	cacheMask = 1<<packet.CachedByteBits - 1
	highBits  = packet.CachedByteBits - 32 // of the cache's count, below those of the total
)

func (o *odometer) read() (total, cached uint64) {
	return uint64(o[2]>>highBits)<<32 | uint64(o[0]), (uint64(o[2])<<32 | uint64(o[1])) & cacheMask
}

func (o *odometer) write(total, cached uint64) {
	*o = odometer{uint32(total), uint32(cached), uint32(total>>32)<<highBits | uint32(cached>>32)}
}

// Bytes returns what one end is known to have sent, with IP headers.
func (f *Flow) Bytes(from nat.Side) uint64 {
	total, _ := f.odometers[from].read()
	return total
}

// Count adds bytes that have been passed on from one end.
func (t *Table) Count(f *Flow, from nat.Side, n uint64) {
	total, cached := f.odometers[from].read()
	f.odometers[from].write(total+n, cached)
	if v := t.volumeOf(&f.Ends[from]); v != nil {
		v.Sent += n
	}
	if v := t.volumeOf(&f.Ends[from.Other()]); v != nil {
		v.Received += n
	}
}

// countCached adds what the cache has passed on since it was last asked.
func (t *Table) countCached(f *Flow, usage [2]nat.Usage) {
	// Two processors that count at once can take the count back a little.
	const slip = 1 << 24
	for side, u := range usage {
		total, cached := f.odometers[side].read()
		more := (u.Bytes - cached) & cacheMask
		isOneEntry := side == int(nat.Callee) && f.Ends[nat.Caller].Tuple() == f.Ends[nat.Callee].Tuple()
		if u.Packets == 0 && u.Bytes == 0 || more == 0 || more > cacheMask-slip || isOneEntry {
			continue
		}
		f.odometers[side].write(total, u.Bytes)
		t.Count(f, nat.Side(side), more)
	}
}

// countFrom says what a flow's entries in the cache start at.
func (f *Flow) countFrom(usage [2]nat.Usage) {
	for side, u := range usage {
		f.odometers[side].write(f.Bytes(nat.Side(side)), u.Bytes)
	}
}

// volumeOf returns the count of the party at one end, or nil.
func (t *Table) volumeOf(end *nat.End) *site.Volume {
	if end.Host != 0 {
		if h := t.site.Hosts.ByID(end.Host); h != nil {
			return &h.Volume
		}
		return nil
	}
	if end.Binding != nil && end.Binding.Endpoint.Kind == nat.Peer {
		return t.peerVolume(end.Binding.Endpoint.Zone)
	}
	if transit := t.site.TransitAt(end.Tuple().Src); transit != nil {
		return t.peerVolume(transit.Zone)
	}
	return &t.Internet
}

func (t *Table) peerVolume(zone string) *site.Volume {
	v := t.PeerVolumes[zone]
	if v == nil && len(t.PeerVolumes) < maxPeerVolumes {
		v = new(site.Volume)
		t.PeerVolumes[zone] = v
	}
	return v
}
