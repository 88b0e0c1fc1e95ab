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
	owner *Owner // nil if it counts against no share
	refs  int32

	host         ID
	addr         [4]byte
	port, public uint16
	proto        Proto

	// remote is the caller that it is lent for. If it is not lent, it is where one
	// of its flows goes, which spares most mappings an entry in table.contacts.
	lent       bool
	remotePort uint16
	remote     [4]byte
}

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
func (m *Mapping) LentTo() netip.AddrPort {
	if !m.lent {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(netip.AddrFrom4(m.remote), m.remotePort)
}

// Contacted reports whether the host has opened a flow from this mapping to
// remote, which address-dependent filtering then lets in.
func (m *Mapping) Contacted(remote netip.Addr) bool {
	return m.isFirstContact(remote.As4()) || m.table.contacts[contactKey{m.publicKey(), remote.As4()}] > 0
}

func (m *Mapping) isFirstContact(remote [4]byte) bool {
	return !m.lent && m.remote == remote && remote != [4]byte{}
}

func (m *Mapping) contact(remote [4]byte) {
	if !m.lent && m.remote == [4]byte{} && remote != m.remote {
		m.remote = remote
		return
	}
	m.table.contacts[contactKey{m.publicKey(), remote}]++
}

func (m *Mapping) uncontact(remote [4]byte) {
	if m.isFirstContact(remote) {
		m.remote = [4]byte{}
		return
	}
	k := contactKey{m.publicKey(), remote}
	if m.table.contacts[k]--; m.table.contacts[k] == 0 {
		delete(m.table.contacts, k)
	}
}

// Retain takes one more reference.
func (m *Mapping) Retain() { m.refs++ }

// Release gives up one reference, as returned by a method of Ports.
func (m *Mapping) Release() {
	if m.refs--; m.refs > 0 {
		return
	}
	t := m.table
	t.byPrivate.remove(m.privateKey(), m)
	if t.byPublic.remove(m.publicKey(), m) {
		t.space(m.space()).remove(m.public)
	}
	if m.owner != nil {
		m.count(-1)
	}
	t.watch(m, false)
}

func (m *Mapping) count(n int) {
	m.owner.count(portTable+protoIndex(m.proto), n)
	if m.public >= FirstUnprivileged {
		m.table.space(m.space()).owned += n
	}
}
