package cetp

import "net/netip"

// The numbers from 48 up are sent without the required bit.
const (
	kindRealms kind = 48

	itemPlace  item = 48
	itemWanted item = 49
	itemRealm  item = 50
)

// The flags of a realm item.
const (
	realmExists = 1 << iota
	realmOpen
)

const subnetLen = 5 // an address, and the length of the prefix

// realmItems are those of a realms message.
type realmItems struct {
	wanted    []string // of the receiver
	described []Realm  // of the sender
}

func (k kind) onWire() byte {
	if k == kindRealms {
		return byte(k)
	}
	return byte(k) | required
}

func (it item) isOfRealms() bool { return it >= itemPlace && it <= itemRealm }

func appendOptional(b []byte, it item, n int) []byte {
	return be.AppendUint16(append(b, byte(it)), uint16(n))
}

func appendPlace(b []byte, p Place) []byte {
	if p == (Place{}) {
		return b
	}
	b = appendOptional(b, itemPlace, 4+len(p.Realm))
	return append(append(b, p.Addr.AsSlice()...), p.Realm...)
}

func (r realmItems) appendTo(b []byte) []byte {
	for _, name := range r.wanted {
		b = append(appendOptional(b, itemWanted, len(name)), name...)
	}
	for _, realm := range r.described {
		var flags byte
		if realm.Exists {
			flags |= realmExists
		}
		if realm.Open {
			flags |= realmOpen
		}
		b = appendOptional(b, itemRealm, 2+len(realm.Name)+subnetLen*len(realm.Subnets))
		b = append(append(b, flags, byte(len(realm.Name))), realm.Name...)
		for _, p := range realm.Subnets {
			b = append(append(b, p.Addr().AsSlice()...), byte(p.Bits()))
		}
	}
	return b
}

// parseOfRealms is parseItem for the items of this file.
func (m *Message) parseOfRealms(it item, v []byte) bool {
	switch r := &m.realms; {
	case it == itemPlace && len(v) > 4 && isLabel(string(v[4:])):
		m.terms.place = Place{string(v[4:]), netip.AddrFrom4([4]byte(v))}
		return true
	case it == itemWanted && len(r.wanted) < MaxRealms && isLabel(string(v)):
		r.wanted = append(r.wanted, string(v))
		return true
	case it == itemRealm && len(r.described) < MaxRealms:
		realm, ok := parseRealm(v)
		r.described = append(r.described, realm)
		return ok
	}
	return false
}

func parseRealm(v []byte) (r Realm, ok bool) {
	if len(v) < 2 || len(v) < 2+int(v[1]) {
		return r, false
	}
	end := 2 + int(v[1])
	r = Realm{Name: string(v[2:end]), Exists: v[0]&realmExists != 0, Open: v[0]&realmOpen != 0}
	for v = v[end:]; len(v) >= subnetLen && len(r.Subnets) < maxRealmSubnets; v = v[subnetLen:] {
		p := netip.PrefixFrom(netip.AddrFrom4([4]byte(v)), int(v[4]))
		if !p.IsValid() || p != p.Masked() {
			return r, false
		}
		r.Subnets = append(r.Subnets, p)
	}
	return r, len(v) == 0 && isLabel(r.Name)
}
