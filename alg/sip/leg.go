package sip

import (
	"fmt"
	"slices"
	"time"

	"customeredge/alg"
)

// A role is one end of a leg. The caller sent the first request seen on it.
type role uint8

const (
	caller role = iota
	callee
)

func (r role) other() role { return r ^ 1 }

// A callKey is a Call-ID and the caller's tag.
type callKey struct{ id, tag digest }

// A leg is one hop of a call, or of any other exchange of requests: what two
// endpoints say to each other under one callKey, over however many flows. A
// call that crosses the gateway twice has two legs. Only a leg's own ends
// and those they introduce can touch it, so a Call-ID is no key to it.
type leg struct {
	key    callKey
	lease  alg.Lease // holds all but media and registrations
	ends   [2]end
	used   bool // a message has passed
	signed bool // From and To are under a signature

	txns          []*transaction
	dialogs       []*dialog
	subscriptions []subscription
	media         []*media
}

type end struct {
	party   alg.Endpoint
	memory  memory
	members []alg.Endpoint // the Contacts and proxies behind party
}

func (e *end) has(who alg.Endpoint) bool { return e.party == who || slices.Contains(e.members, who) }

// A relation is another leg of the same call that a message's sender and
// receiver are on opposite ends of, as when a BYE goes round the proxy that
// carried the INVITE.
type relation struct {
	leg  *leg
	tag  digest // the callee's
	role role   // the sender's
}

// A transaction is a request and what has become of it.
type transaction struct {
	id        transactionID
	method    method
	tag       digest // the callee's, if inDialog
	inDialog  bool
	used      bool
	status    int  // of the first final response, or else the last provisional one
	acked     bool // only for a rejected INVITE
	cancelled bool // an INVITE; its sender then waits only transactionTime (RFC 3261, 9.1)
	media     [2]*media
	event     digest
	expires   expiry // what a SUBSCRIBE asks for, or a NOTIFY says is left
	record    recordKey
	claims    []claim
	removeAll bool
}

type transactionID struct {
	requester      role
	branch, method digest
	cseq           int64
}

var errManyLegs = fmt.Errorf("sip: over %d legs in one call: %w", maxLegs, alg.ErrRefused)

// lookUp finds or makes the message's leg and transaction.
func (p *pass) lookUp() error {
	m := &p.msg
	id, from, to := p.digest(m.callID), p.digest(m.fromTag), p.digest(m.toTag)
	role := caller // the sender's, if the caller made the request
	if !m.isRequest() {
		role = callee
	}
	p.search(callKey{id, from}, role, to)
	if m.toTag != "" {
		p.search(callKey{id, to}, role.other(), from)
	}
	if p.leg == nil {
		if err := p.openLeg(callKey{id, from}, role); err != nil {
			return err
		}
		p.tag = to
	}
	if m.method != methodAck {
		p.txn = p.leg.transaction(p.transactionID(m.methodName))
		if p.txn == nil && m.isRequest() {
			p.openTransaction()
		}
	}
	return nil
}

// search looks among the legs under key, on which the sender would have role r.
func (p *pass) search(key callKey, r role, calleeTag digest) {
	for _, l := range p.legs[key] {
		near, far := &l.ends[r], &l.ends[r.other()]
		switch {
		case p.leg == nil && near.party == p.sender && far.party == p.receiver:
			p.leg, p.role, p.tag = l, r, calleeTag
		case near.has(p.sender) && far.has(p.receiver):
			p.related = append(p.related, relation{l, calleeTag, r})
		}
		for i := range l.ends {
			if l != p.leg && len(p.earlier) < maxEarlier && l.ends[i].party == p.receiver && l.ends[i^1].has(p.sender) {
				p.earlier = append(p.earlier, &l.ends[i].memory)
			}
		}
	}
}

func (p *pass) openLeg(key callKey, r role) error {
	t := p.tracker
	if len(t.legs[key]) >= maxLegs {
		return errManyLegs
	}
	l := &leg{key: key}
	l.ends[r].party, l.ends[r.other()].party = p.sender, p.receiver
	lease, err := p.flow.Lease(p.from, transactionTime, func() { t.dropLeg(l) })
	if err != nil {
		return err
	}
	l.lease, p.leg, p.role = lease, l, r
	t.legs[key] = append(t.legs[key], l)
	return nil
}

// dropLeg forgets l. The media of a call that nobody hung up goes on until it
// falls silent.
func (t *tracker) dropLeg(l *leg) {
	if t.legs[l.key] = without(t.legs[l.key], l); len(t.legs[l.key]) == 0 {
		delete(t.legs, l.key)
	}
	l.txns, l.ends = nil, [2]end{}
	l.dialogs = slices.DeleteFunc(l.dialogs, func(d *dialog) bool { return d.state != answered && d.state != confirmed })
	l.sweep()
}

func (p *pass) transactionID(method string) transactionID {
	id := transactionID{p.role, p.digest(p.msg.branch), p.digest(method), p.msg.cseq}
	if !p.msg.isRequest() {
		id.requester = p.role.other()
	}
	return id
}

func (l *leg) transaction(id transactionID) *transaction {
	for _, x := range l.txns {
		if x.id == id {
			return x
		}
	}
	return nil
}

func (p *pass) openTransaction() {
	l, m := p.leg, &p.msg
	p.txn = &transaction{id: p.transactionID(m.methodName), method: m.method, tag: p.tag, inDialog: m.toTag != ""}
	if len(l.txns) == maxTransactions {
		// An INVITE may stay open for minutes while others come and go.
		i := slices.IndexFunc(l.txns, func(x *transaction) bool { return x.status >= 200 })
		if i < 0 {
			i = max(0, slices.IndexFunc(l.txns, func(x *transaction) bool { return x.method != methodInvite }))
		}
		l.txns = slices.Delete(l.txns, i, i+1)
	}
	l.txns = append(l.txns, p.txn)
}

// abandon gives back what was opened for a message that will not pass.
func (p *pass) abandon() {
	l := p.leg
	if l == nil {
		return
	}
	if x := p.txn; x != nil && !x.used {
		x.dropClaims()
		l.txns = without(l.txns, x)
	}
	if l.used {
		l.sweep()
	} else {
		l.lease.End()
	}
}

// admit lets the Contact and proxies that the message names send to the other
// end directly, as they will unless every hop recorded its route.
func (p *pass) admit() {
	l := p.leg
	near, far := &l.ends[p.role], &l.ends[p.role.other()]
	for i := range p.msg.fields {
		f := &p.msg.fields[i]
		if f.kind != kindContact && f.kind != kindRecorded || !f.known || p.purpose(f) != alg.Signalling {
			continue
		}
		who := f.target.Endpoint
		if near.has(who) || f.kind == kindRecorded && far.has(who) {
			continue
		}
		if len(near.members) == maxMembers {
			near.members = slices.Delete(near.members, 0, 1)
		}
		near.members = append(near.members, who)
		l.lease.Expect(who)
	}
}

// settle frees what l no longer needs and sets how long the rest is kept.
func (l *leg) settle() {
	l.sweep()
	keep := lingerTime
	for _, x := range l.txns {
		keep = max(keep, x.lifetime())
	}
	for _, d := range l.dialogs {
		keep = max(keep, d.lifetime())
	}
	for _, s := range l.subscriptions {
		keep = max(keep, s.expires+transactionTime)
	}
	l.lease.Renew(keep)
}

func (x *transaction) lifetime() time.Duration {
	switch invite := x.method == methodInvite; {
	case invite && x.status/100 == 1 && !x.inDialog && !x.cancelled:
		return ringTime
	case x.status < 200, invite && x.status >= 300 && !x.acked:
		return transactionTime
	case x.status/100 == 3: // the new Contact is about to be tried
		return transactionTime
	}
	return 0
}
