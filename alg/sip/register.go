package sip

import (
	"fmt"
	"slices"
	"time"

	"customeredge/alg"
)

// maxRegistered bounds the addresses that one binding remembers: its Contact,
// Path and Service-Route.
const maxRegistered = 8

// A recordKey is an address of record, as one party registers it with another.
type recordKey struct {
	party, registrar alg.Endpoint
	aor              digest
}

// A binding is one registered Contact. Its lease keeps the Contact reachable
// for as long as the registrar granted.
type binding struct {
	lease   alg.Lease
	target  alg.Target
	user    digest
	granted bool
	ended   bool
	keys    []registeredKey
}

// A claim is a binding that a REGISTER asks for, or asks to remove.
type claim struct {
	*binding
	expires time.Duration
}

// A registeredKey finds a party's spelling of an address that comes back in
// other calls than the one it was written in.
type registeredKey struct {
	party  alg.Endpoint
	kind   kind
	target alg.Target
	user   digest
}

type registered struct {
	memo
	bindings int // that refer to it
}

var errManyBindings = fmt.Errorf("sip: over %d contacts for one address of record: %w", maxBindings, alg.ErrRefused)

// claimBindings finds or makes a binding for each Contact of a REGISTER.
func (p *pass) claimBindings() {
	m, x := &p.msg, p.txn
	if x.status >= 200 {
		return // a late copy
	}
	x.record = recordKey{p.sender, p.receiver, p.digest(m.toURI)}
	x.removeAll, x.claims = m.wildcard, x.claims[:0]
	for i := range m.fields {
		f := &m.fields[i]
		if f.kind != kindContact || !f.known || f.inert || x.claim(f) != nil {
			continue
		}
		b, err := p.binding(x.record, f)
		if err != nil {
			p.fail(err)
			return
		}
		if !b.granted {
			b.lease.Renew(transactionTime)
		}
		x.claims = append(x.claims, claim{b, f.expires.or(m.expires.or(defaultExpiry))})
	}
}

func (b *binding) is(f *field) bool {
	return f.kind == kindContact && f.known && b.target == f.target && b.user == f.user
}

func (x *transaction) claim(f *field) *binding {
	for _, c := range x.claims {
		if c.is(f) && !c.ended {
			return c.binding
		}
	}
	return nil
}

func (p *pass) binding(key recordKey, f *field) (*binding, error) {
	t := p.tracker
	for _, b := range t.bindings[key] {
		if b.is(f) {
			return b, nil
		}
	}
	if len(t.bindings[key]) >= maxBindings {
		return nil, errManyBindings
	}
	b := &binding{target: f.target, user: f.user}
	lease, err := p.flow.Lease(p.from, transactionTime, func() { t.dropBinding(key, b) })
	if err != nil {
		return nil, err
	}
	b.lease = lease
	t.bindings[key] = append(t.bindings[key], b)
	return b, nil
}

func (t *tracker) dropBinding(key recordKey, b *binding) {
	if t.bindings[key] = without(t.bindings[key], b); len(t.bindings[key]) == 0 {
		delete(t.bindings, key)
	}
	for _, k := range b.keys {
		t.release(k)
	}
	b.keys, b.ended = nil, true
}

func (t *tracker) release(k registeredKey) {
	r := t.registered[k]
	if r.bindings--; r.bindings == 0 {
		delete(t.registered, k)
	}
}

// register ties a field of a REGISTER or its response to the bindings that
// depend on it, and returns the lease to encode it under.
func (p *pass) register(f *field, use alg.Use) alg.Lease {
	lease, held := use.Lease, false
	if !f.known || p.txn == nil {
		return lease
	}
	for _, c := range p.txn.claims {
		if c.ended || f.kind != kindRecorded && (!c.is(f) || !p.msg.isRequest()) {
			continue
		}
		p.remember(c.binding, f)
		if held {
			use.Lease = c.lease
			p.encode(f.target, use)
		} else {
			lease, held = c.lease, true
		}
	}
	return lease
}

func (p *pass) remember(b *binding, f *field) {
	key := registeredKey{p.sender, f.kind, f.target, f.user}
	r := p.registered[key]
	if !slices.Contains(b.keys, key) {
		if len(b.keys) == maxRegistered {
			return
		}
		if r == nil {
			r = new(registered)
			p.registered[key] = r
		}
		r.bindings++
		b.keys = append(b.keys, key)
	}
	r.bare, r.written = f.form == formBare, intern(f.target, f.spelling(p.msg.text))
}

func (p *pass) recallRegistered(f *field) *memo {
	if !f.known || f.keepPort {
		return nil
	}
	key := registeredKey{p.receiver, kindContact, f.target, f.user}
	switch {
	case f.kind == kindRoute:
		key.kind = kindRecorded
	case f.kind == kindRequestURI, f.kind == kindContact && p.msg.method == methodRegister:
	default:
		return nil
	}
	if r := p.registered[key]; r != nil {
		return &r.memo
	}
	return nil
}

func (p *pass) onRegisterResponse() {
	m, x := &p.msg, p.txn
	if m.status < 200 {
		return
	}
	if !m.succeeded() {
		x.dropClaims()
		return
	}
	if x.removeAll {
		for _, b := range slices.Clone(p.bindings[x.record]) {
			b.lease.End()
		}
	}
	for _, c := range x.claims {
		if granted := p.granted(c); granted == 0 {
			c.lease.End()
		} else {
			c.granted = true
			c.lease.Renew(granted + transactionTime)
			if !c.ended {
				p.keepBinding(x.record, c.binding)
			}
		}
	}
}

// granted returns the expiry that a 2xx gives to a claim. A registrar may list
// the same socket more than once, and some list nothing that we would know.
func (p *pass) granted(c claim) time.Duration {
	m := &p.msg
	fallback := m.expires.or(c.expires)
	var longest expiry
	for i := range m.fields {
		if f := &m.fields[i]; c.is(f) {
			longest = expiry{max(longest.d, f.expires.or(fallback)), true}
		}
	}
	if c.expires == 0 {
		fallback = 0
	}
	return longest.or(fallback)
}

// dropClaims lets go of the bindings that only x asked for.
func (x *transaction) dropClaims() {
	for _, c := range x.claims {
		if !c.granted {
			c.lease.Renew(lingerTime)
		}
	}
}
