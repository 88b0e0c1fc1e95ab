package nat

import (
	"net/netip"
	"slices"
	"unique"
)

// maxPinholeFlows bounds the flows that one pinhole keeps track of.
const maxPinholeFlows = 64

// A PinholeKey says where a pinhole leads and whom it admits.
type PinholeKey struct {
	Target Target
	Proto  Proto
	Party  Endpoint // zero for anyone
}

// A Pinhole is a permission that an ALG has opened. One whose target is not a
// host of this site permits nothing; it only recognises the flows to there.
type Pinhole struct {
	PinholeKey

	mapping *Mapping
	owner   *Owner
	refs    int
	flows   []FlowEnd
}

// Mapping returns the target's public port, or nil if it was given none.
func (p *Pinhole) Mapping() *Mapping { return p.mapping }

// SetMapping takes over a reference to the target's public port, and keeps it
// until the pinhole closes or gets another.
func (p *Pinhole) SetMapping(m *Mapping) {
	if p.mapping != nil {
		p.mapping.Release()
	}
	p.mapping = m
}

// Flows returns the flows attached to the pinhole. Removing one invalidates it.
func (p *Pinhole) Flows() []FlowEnd { return p.flows }

// Attach ties a flow to the pinhole at one of its ends. If the pinhole has too
// many already, it lets go of a closed one or reports false.
func (p *Pinhole) Attach(f *Flow, at Side) bool {
	if len(p.flows) == maxPinholeFlows {
		i := slices.IndexFunc(p.flows, func(fe FlowEnd) bool { return fe.Flow.State() == Closed })
		if i < 0 {
			return false
		}
		p.detach(p.flows[i].Flow, p.flows[i].Side)
	}
	p.flows = append(p.flows, FlowEnd{f, at})
	f.Ends[at].Pinhole = p
	return true
}

func (p *Pinhole) detach(f *Flow, at Side) {
	p.flows = slices.DeleteFunc(p.flows, func(fe FlowEnd) bool { return fe == FlowEnd{f, at} })
	f.Ends[at].Pinhole = nil
}

// Pinholes is the table of open pinholes.
type Pinholes struct {
	limit, local int
	byKey        map[flatKey]*Pinhole
	counts       map[flatKey]int // by port whatever the party, and by party whatever the port
}

// NewPinholes returns a table of at most limit pinholes.
func NewPinholes(limit int) *Pinholes {
	return &Pinholes{limit: limit, byKey: make(map[flatKey]*Pinhole), counts: make(map[flatKey]int)}
}

// Len returns the number of pinholes that lead to hosts of this site.
func (t *Pinholes) Len() int { return t.local }

// Find returns an open pinhole, or nil.
func (t *Pinholes) Find(k PinholeKey) *Pinhole { return t.byKey[k.flat()] }

// LeadTo reports whether any pinhole leads to a port.
func (t *Pinholes) LeadTo(target Target, proto Proto) bool {
	return t.counts[PinholeKey{Target: target, Proto: proto}.flat()] > 0
}

// Admit reports whether any pinhole leads to host and may admit party.
func (t *Pinholes) Admit(host, party Endpoint) bool {
	return t.Expect(host, party) || t.Expect(host, Endpoint{})
}

// Expect reports whether any pinhole leads to host and names party. Unlike Admit, it does
// not count those that admit anyone.
func (t *Pinholes) Expect(host, party Endpoint) bool {
	return t.counts[flatKey{host: host.flat(), party: party.flat()}] > 0
}

// Open returns a pinhole, made if need be. It lasts until its last Release.
func (t *Pinholes) Open(k PinholeKey, o *Owner) (*Pinhole, error) {
	key := k.flat()
	p := t.byKey[key]
	if p == nil {
		if err := o.room(pinholeTable, o.Limit.Pinholes, t.limit, len(t.byKey)); err != nil {
			return nil, err
		}
		p = &Pinhole{PinholeKey: k, owner: o}
		t.byKey[key] = p
		t.count(p, key, +1)
	}
	p.refs++
	return p, nil
}

// Release undoes one Open, and reports whether that closed the pinhole. If so,
// it returns the flows that were attached.
func (t *Pinholes) Release(p *Pinhole) (flows []FlowEnd, closed bool) {
	p.refs--
	if p.refs > 0 {
		return nil, false
	}
	key := p.flat()
	delete(t.byKey, key)
	t.count(p, key, -1)
	p.SetMapping(nil)
	for _, fe := range p.flows {
		fe.Flow.Ends[fe.Side].Pinhole = nil
	}
	return p.flows, true
}

func (t *Pinholes) count(p *Pinhole, key flatKey, n int) {
	p.owner.count(pinholeTable, n)
	t.add(flatKey{host: key.host, port: key.port, proto: key.proto}, n)
	if p.Target.Endpoint.Kind == Local {
		t.local += n
		t.add(flatKey{host: key.host, party: key.party}, n)
	}
}

func (t *Pinholes) add(key flatKey, n int) {
	n += t.counts[key]
	if n == 0 {
		delete(t.counts, key)
	} else {
		t.counts[key] = n
	}
}

// A flatKey is a PinholeKey with no strings and no padding, which a map hashes in one
// step rather than ten.
type flatKey struct {
	host, party flatEndpoint
	port, proto uint32
}

type flatEndpoint struct {
	kind uint32
	id   ID
	zone unique.Handle[string] // zero for none
	addr netip.Addr
}

func (k PinholeKey) flat() flatKey {
	return flatKey{k.Target.Endpoint.flat(), k.Party.flat(), uint32(k.Target.Port), uint32(k.Proto)}
}

func (e Endpoint) flat() flatEndpoint {
	f := flatEndpoint{kind: uint32(e.Kind), id: e.ID, addr: e.Addr}
	if e.Zone != "" {
		f.zone = unique.Make(e.Zone)
	}
	return f
}
