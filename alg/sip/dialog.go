package sip

import (
	"slices"
	"time"
)

// A dialog is the call with one of the parties that an INVITE reached.
type dialog struct {
	tag     digest // the callee's
	state   state
	invite  *transaction // the one that made it
	media   [2]*media
	timeout time.Duration
}

type state uint8

const (
	early     state = iota
	answered        // by a 2xx
	confirmed       // by an ACK, which shows that the BYE will come this way too
	closing         // by a BYE
	closed          // kept so that a late 2xx does not revive it
)

func (d *dialog) lifetime() time.Duration {
	switch d.state {
	case answered, closing:
		return transactionTime
	case confirmed:
		return d.timeout
	}
	return 0
}

// A subscription keeps a leg for the NOTIFYs to come.
type subscription struct {
	tag, event digest
	expires    time.Duration
}

// advance applies a message that is about to pass to the state of its call.
func (p *pass) advance() {
	l, m, x := p.leg, &p.msg, p.txn
	l.used = true
	if m.method != methodRegister {
		p.admit()
	}
	switch {
	case m.isRequest() && m.method == methodAck:
		p.onAck()
	case m.isRequest():
		p.onRequest()
	case x != nil:
		p.onResponse()
	}
	l.settle()
	if m.succeeded() || m.isRequest() && (m.method == methodAck || m.method == methodBye) {
		p.keepLeg(l)
	}
}

func (p *pass) onRequest() {
	m, x := &p.msg, p.txn
	if x.used {
		return
	}
	x.used = true
	switch m.method {
	case methodCancel:
		if invite := p.leg.transaction(p.transactionID("INVITE")); invite != nil {
			invite.cancelled = true
		}
	case methodBye:
		p.eachDialog(func(_ *leg, d *dialog) { d.state = max(d.state, closing) })
	case methodSubscribe:
		x.event, x.expires = p.digest(m.event), m.expires
	case methodNotify:
		x.event, x.expires = p.digest(m.event), m.subscription
	case methodRefer:
		x.event, x.expires = p.digest("refer"), expiry{ringTime, true}
	}
	if p.media != nil {
		x.media[p.role] = p.media
		if d := p.leg.dialog(p.tag); d != nil && x.inDialog {
			p.introduce(d.media[p.role.other()])
		}
		p.media.lease.Renew(mediaTime)
	}
}

func (p *pass) onAck() {
	l := p.leg
	if x := l.transaction(p.transactionID("INVITE")); x != nil && x.status >= 300 {
		x.acked = true
		return
	}
	var call *dialog
	p.eachDialog(func(_ *leg, d *dialog) {
		if d.state == answered || d.state == confirmed {
			d.state, call = confirmed, d
			if p.media != nil {
				p.introduce(d.media[p.role.other()])
			}
		}
	})
	if call != nil && p.media != nil { // the answer to an offer in the 2xx
		d := l.dialog(p.tag)
		if d == nil {
			d = l.openDialog(p.tag, nil)
			d.state, d.timeout = confirmed, call.timeout
		}
		d.use(p.media)
	}
}

func (p *pass) onResponse() {
	m, x := &p.msg, p.txn
	open := x.status < 200
	if open {
		x.status = m.status
	}
	if x.method == methodInvite && !x.inDialog {
		p.onInviteResponse(open)
		return
	}
	if !open {
		return
	}
	switch x.method {
	case methodInvite, methodUpdate, methodPrack:
		p.onOfferResponse()
	case methodBye:
		if m.status >= 200 && m.status != 401 && m.status != 407 {
			p.eachDialog((*leg).close)
		}
	case methodSubscribe, methodNotify, methodRefer:
		p.onEventResponse()
	case methodRegister:
		p.onRegisterResponse()
	}
}

// onInviteResponse handles a response to the INVITE that starts a call. Each
// fork has its own tag, and more than one may answer.
func (p *pass) onInviteResponse(open bool) {
	l, m, x := p.leg, &p.msg, p.txn
	d := l.dialog(p.tag)
	switch {
	case m.status == 199: // this fork has given up
		if d != nil && d.state == early {
			l.dialogs = without(l.dialogs, d)
		}
	case m.succeeded(), open && m.status < 200 && p.media != nil:
		if d == nil {
			d = l.openDialog(p.tag, x)
			d.media[p.role.other()] = x.media[p.role.other()]
		}
		if d.state != early {
			break
		}
		if p.media != nil && p.media != d.media[p.role] {
			p.introduce(d.media[p.role.other()])
			d.media[p.role] = p.media
		}
		if m.succeeded() {
			d.state = answered
			d.refresh(m)
		}
	}
	if m.status >= 200 {
		l.dialogs = slices.DeleteFunc(l.dialogs, func(d *dialog) bool { return d.state == early && d.invite == x })
	} else if open {
		for _, md := range l.media {
			md.lease.Renew(ringTime)
		}
	}
}

// onOfferResponse handles a response to a request that may change the media
// of a dialog. The old streams stay until the change has been accepted.
func (p *pass) onOfferResponse() {
	l, m, x := p.leg, &p.msg, p.txn
	d := l.dialog(p.tag)
	if p.media != nil {
		x.media[p.role] = p.media
		if offer := x.media[p.role.other()]; offer != nil {
			p.introduce(offer)
		} else if d != nil {
			p.introduce(d.media[p.role.other()])
		}
	}
	switch {
	case m.status < 200:
		for _, md := range x.media {
			if md != nil {
				md.lease.Renew(ringTime)
			}
		}
	case m.status == 481 && x.method != methodPrack:
		p.eachDialog((*leg).close)
	case m.succeeded():
		if d == nil {
			if x.method != methodInvite && x.media == [2]*media{} {
				break
			}
			d = p.adoptDialog()
		}
		d.use(x.media[caller])
		d.use(x.media[callee])
	}
	if m.succeeded() && x.method != methodPrack {
		p.eachDialog(func(_ *leg, d *dialog) {
			if d.state != early {
				d.refresh(m)
			}
		})
	}
}

// adoptDialog starts a record in the middle of a dialog: one that rings with
// no media yet, that began on another leg, or that is older than the gateway.
func (p *pass) adoptDialog() *dialog {
	l := p.leg
	for _, x := range l.txns {
		if x.method == methodInvite && !x.inDialog && x.status < 200 {
			d := l.openDialog(p.tag, x)
			d.media = x.media
			return d
		}
	}
	d := l.openDialog(p.tag, nil)
	d.state = confirmed
	return d
}

// onEventResponse starts, renews or ends a subscription.
func (p *pass) onEventResponse() {
	m, x := &p.msg, p.txn
	left := x.expires
	switch {
	case m.status == 481:
		left = expiry{stated: true}
	case !m.succeeded(), x.method == methodNotify && !x.inDialog, x.method == methodRefer && m.noReferSub:
		return
	case x.method == methodSubscribe:
		// Even after an expiry of zero, a last NOTIFY is due.
		left = expiry{max(m.expires.or(x.expires.or(defaultExpiry)), time.Second), true}
	}
	if !left.stated {
		return
	}
	p.leg.subscribe(subscription{p.tag, x.event, left.d})
	for _, r := range p.related {
		if slices.ContainsFunc(r.leg.subscriptions, func(s subscription) bool { return s.tag == r.tag }) {
			r.leg.subscribe(subscription{r.tag, x.event, left.d})
			r.leg.settle()
		}
	}
}

// subscribe sets the time left of a subscription, and ends it if that is zero.
func (l *leg) subscribe(s subscription) {
	l.subscriptions = slices.DeleteFunc(l.subscriptions, func(old subscription) bool {
		return old.tag == s.tag && old.event == s.event
	})
	if s.expires == 0 {
		return
	}
	if len(l.subscriptions) == maxSubscriptions {
		l.subscriptions = slices.Delete(l.subscriptions, 0, 1)
	}
	l.subscriptions = append(l.subscriptions, s)
}

// eachDialog visits the message's dialog on its own leg and the related ones.
func (p *pass) eachDialog(visit func(*leg, *dialog)) {
	if d := p.leg.dialog(p.tag); d != nil {
		visit(p.leg, d)
	}
	for _, r := range p.related {
		if d := r.leg.dialog(r.tag); d != nil {
			visit(r.leg, d)
			r.leg.settle()
			p.keepLeg(r.leg)
		}
	}
}

func (l *leg) dialog(tag digest) *dialog {
	for _, d := range l.dialogs {
		if d.tag == tag {
			return d
		}
	}
	return nil
}

func (l *leg) openDialog(tag digest, invite *transaction) *dialog {
	if len(l.dialogs) == maxDialogs {
		i := max(0, slices.IndexFunc(l.dialogs, func(d *dialog) bool { return d.state == early || d.state == closed }))
		l.dialogs = slices.Delete(l.dialogs, i, i+1)
	}
	d := &dialog{tag: tag, invite: invite, timeout: callTime}
	l.dialogs = append(l.dialogs, d)
	return d
}

// close ends d, and with it any offer that is still open in it.
func (l *leg) close(d *dialog) {
	d.state, d.media = closed, [2]*media{}
	for _, x := range l.txns {
		if x.inDialog && x.tag == d.tag {
			x.media = [2]*media{}
		}
	}
}

// use makes md its author's current description. One with no address, as on
// hold, has no record and leaves the last in place: music may still be sent.
func (d *dialog) use(md *media) {
	if md != nil && d.state != closed {
		d.media[md.author] = md
		if d.state != early {
			md.lease.Renew(mediaTime)
		}
	}
}

// refresh applies a 2xx to INVITE or UPDATE, which also sets the session timer.
func (d *dialog) refresh(m *message) {
	d.timeout = callTime
	if m.sessionExpires.stated {
		d.timeout = m.sessionExpires.d + transactionTime
	}
	d.use(d.media[caller])
	d.use(d.media[callee])
}
