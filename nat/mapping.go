package nat

import "net/netip"

// A Socket is a host's port as seen from one public address.
type Socket struct {
	Host   ID
	Proto  Proto
	Port   uint16
	Public netip.Addr
}

// A Mapping gives a socket its public port, whoever it talks to: the
// endpoint-independent mapping of RFC 4787. It lasts until its last Release.
type Mapping struct {
	Since int64 // for the table's watcher; the table does not read it

	table *Ports
	owner *Owner // nil unless it is held
	refs  int32

	host         ID
	addr         [4]byte
	port, public uint16
	proto        Proto
	tenure       tenure

	// For a mapping that serves one flow, remote is the far end. For any other it is the address of one of
	// its flows, which spares most mappings an entry in table.contacts.
	remotePort uint16
	remote     [4]byte
}

// A tenure is how a mapping has its public port.
type tenure uint8

const (
	plain   tenure = iota // others may come to share it
	held                  // it has the port to itself, and counts against its owner
	fixed                 // it has the port to itself, by the config
	sharing               // it shares the port, for one outgoing flow
	lent                  // it borrows the port, for one incoming flow
)

func (m *Mapping) isForOneFlow() bool { return m.tenure >= sharing }

// The keys have no padding, and so hash as plain memory.
type (
	privateKey struct {
		host ID
		spaceKey
		port uint16
	}
	spaceKey struct {
		addr  [4]byte
		proto uint16
	}
	publicKey struct {
		spaceKey
		port uint16
	}
	contactKey struct {
		publicKey
		remote [4]byte
	}
)

func spaceOf(addr netip.Addr, proto Proto) spaceKey { return spaceKey{addr.As4(), uint16(proto)} }

func (s Socket) space() spaceKey { return spaceOf(s.Public, s.Proto) }
func (s Socket) key() privateKey { return privateKey{s.Host, s.space(), s.Port} }

func (m *Mapping) space() spaceKey        { return spaceKey{m.addr, uint16(m.proto)} }
func (m *Mapping) privateKey() privateKey { return privateKey{m.host, m.space(), m.port} }
func (m *Mapping) publicKey() publicKey   { return publicKey{m.space(), m.public} }

// Public returns the address and port that the world sees.
func (m *Mapping) Public() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4(m.addr), m.public)
}

// Proto returns the mapping's protocol.
func (m *Mapping) Proto() Proto { return m.proto }

// Target returns the host and port behind the mapping.
func (m *Mapping) Target() Target { return Target{Endpoint{Kind: Local, ID: m.host}, m.port} }

// LentTo returns the caller that the mapping was lent for, or else zero.
func (m *Mapping) LentTo() netip.AddrPort { return m.farEndIf(lent) }

// SharedFor returns the one destination for which the mapping shares its port, or else zero.
func (m *Mapping) SharedFor() netip.AddrPort { return m.farEndIf(sharing) }

func (m *Mapping) farEndIf(how tenure) netip.AddrPort {
	if m.tenure != how {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(netip.AddrFrom4(m.remote), m.remotePort)
}

// Contacted reports whether the host has opened a flow from this mapping to remote, which
// address-dependent filtering then lets in. It is false if another host shares the port to reach
// remote, as a new packet from there could be for either.
func (m *Mapping) Contacted(remote netip.Addr) bool {
	a := remote.As4()
	return (m.isFirstContact(a) || m.table.contacts[contactKey{m.publicKey(), a}] > 0) && !m.table.isSharedToward(m, a)
}

func (m *Mapping) isFirstContact(remote [4]byte) bool {
	return !m.isForOneFlow() && m.remote == remote && remote != [4]byte{}
}

func (m *Mapping) contact(remote [4]byte) {
	switch {
	case m.isForOneFlow():
	case m.remote == [4]byte{} && remote != m.remote:
		m.remote = remote
	default:
		m.table.contacts[contactKey{m.publicKey(), remote}]++
	}
}

func (m *Mapping) uncontact(remote [4]byte) {
	switch k := (contactKey{m.publicKey(), remote}); {
	case m.isForOneFlow():
	case m.isFirstContact(remote):
		m.remote = [4]byte{}
	case m.table.contacts[k] == 1:
		delete(m.table.contacts, k)
	default:
		m.table.contacts[k]--
	}
}

// Retain takes one more reference.
func (m *Mapping) Retain() { m.refs++ }

// Release gives up one reference, as returned by a method of Ports.
func (m *Mapping) Release() {
	m.refs--
	if m.refs > 0 {
		return
	}
	t := m.table
	t.byPrivate.remove(m.privateKey(), m)
	t.leave(m)
	if m.owner != nil {
		m.owner.count(portTable+protoIndex(m.proto), -1)
	}
	t.watch(m, false)
}

// chargeTo makes a mapping that has its port to itself a held one.
func (m *Mapping) chargeTo(o *Owner) {
	m.tenure, m.owner = held, o
	m.table.spaces[m.space()].held.Add(m.public)
	o.count(portTable+protoIndex(m.proto), +1)
}
