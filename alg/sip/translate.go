package sip

import (
	"errors"
	"strconv"
	"strings"

	"customeredge/alg"
)

// A pass is one attempt to get one message through.
type pass struct {
	*tracker
	flow             alg.Flow
	from             alg.Side
	sender, receiver alg.Endpoint
	msg              message

	leg     *leg
	role    role         // the sender's, on leg
	tag     digest       // the callee's, on leg
	txn     *transaction // nil for an ACK or a stray response
	related []relation
	earlier []*memory // the receiver's, on other legs of this call that the sender is part of

	media     *media         // holds this message's streams
	sdpFields digest         // how many have been translated
	sources   []alg.Endpoint // where their packets will come from

	agent       iceAgent
	reflections []reflection

	edits []alg.Edit
	err   error
}

func (p *pass) reset(t *tracker, flow alg.Flow, from alg.Side) {
	p.tracker, p.flow, p.from = t, flow, from
	p.sender, p.receiver = flow.Party(from).Endpoint, flow.Party(from.Other()).Endpoint
	p.leg, p.txn, p.media, p.sdpFields, p.err = nil, nil, nil, 0, nil
	p.related, p.earlier, p.edits, p.sources = p.related[:0], p.earlier[:0], p.edits[:0], p.sources[:0]
}

// fail notes an error. Waiting is the mildest, and does not stop the pass, so
// that all the addresses of a message wait together.
func (p *pass) fail(err error) {
	if !p.failed() {
		p.err = err
	}
}

func (p *pass) failed() bool { return p.err != nil && !errors.Is(p.err, alg.ErrPending) }

// payer is the side that made the request, so that a flood of requests does
// not use up the share of the host that answers them.
func (p *pass) payer() alg.Side {
	if p.txn != nil && !p.msg.isRequest() {
		return p.from.Other()
	}
	return p.from
}

func (p *pass) translate() {
	m := &p.msg
	p.leg.signed = p.leg.signed || m.signed
	for i := range m.fields {
		p.decode(&m.fields[i], p.purpose(&m.fields[i]))
	}
	if m.method == methodRegister && m.isRequest() {
		p.claimBindings()
	}
	var sentBy string
	for i := range m.fields {
		f := &m.fields[i]
		if f.kind == kindParty {
			if p.leg.signed {
				continue
			}
			if p.digest(f.tag.In(m.text)) == p.leg.key.tag {
				f.hint = f.hint.ofCaller() // From and To may differ in nothing else
			}
		}
		if f.kind == kindReceived && f.top && !m.isRequest() && strings.Trim(f.host.In(m.text), "[]") == sentBy &&
			p.recall(f, f.spelling(m.text)) == nil {
			continue // the party knows how it looks from outside, and is right
		}
		use := alg.Use{Purpose: p.purpose(f), Proto: f.proto, Lease: p.leg.lease}
		if use.Purpose == alg.Signalling && m.method == methodRegister {
			use.Lease = p.register(f, use)
		}
		out, bare := p.convert(f, use)
		p.write(f, out, bare)
		if f.kind == kindVia {
			sentBy = strings.Trim(out.host, "[]")
		}
	}
	p.translateBody()
}

// purpose says whether the receiver may come to send requests or responses to f.
func (p *pass) purpose(f *field) alg.Purpose {
	m := &p.msg
	if f.inert || !m.isRequest() && (p.txn == nil || m.status >= 400) {
		return alg.Mention
	}
	switch f.kind {
	case kindVia:
		if f.top && m.isRequest() {
			return alg.Signalling
		}
	case kindContact:
		// A registrar lists other devices too.
		if m.method != methodRegister || !m.succeeded() {
			return alg.Signalling
		}
	case kindRecorded, kindReferTo:
		return alg.Signalling
	}
	return alg.Mention
}

// decode finds f's target, and forgets a token that is some other gateway's.
func (p *pass) decode(f *field, purpose alg.Purpose) {
	token := f.token
	f.token = span{}
	a, ok := f.addr(p.msg.text)
	if !ok || p.isNativeCandidate(f) {
		return
	}
	if f.kind == kindReferTo && a.Name != "" {
		if _, reserved := p.flow.Decode(p.from, a, alg.Use{Proto: f.proto}); !reserved {
			return // a domain, which has to stay
		}
	}
	use := alg.Use{Purpose: purpose, Proto: f.proto}
	f.target, f.known = p.flow.Decode(p.from, a, use)

	mapped := f.target.Endpoint == p.receiver && f.target.Port != a.Port
	if f.kind == kindRequestURI && f.anyProto && p.flow.Proto() == alg.TCP && !mapped {
		// Requests often go over TCP to a URI that does not say so.
		tcp := alg.Use{Proto: alg.TCP}
		if t, ok := p.flow.Decode(p.from, a, tcp); ok && t.Endpoint == p.receiver {
			f.target, f.known, f.proto, use = t, true, alg.TCP, tcp
		}
	}
	if !token.Empty() {
		a.Token = token.In(p.msg.text)
		if t, ok := p.flow.Decode(p.from, a, use); ok && (!f.known || t != f.target) {
			f.target, f.known, f.token = t, true, token
		}
	}
}

// convert returns how the receiver is to see a decoded field: as it once
// wrote it, or else as the gateway encodes it. bare says that it wrote no
// angle brackets.
func (p *pass) convert(f *field, use alg.Use) (out spelling, bare bool) {
	in := f.spelling(p.msg.text)
	out = in
	back := p.recall(f, in)
	if f.known && (back == nil || use.Purpose != alg.Mention) {
		a, ok := p.encode(f.target, use)
		if !ok {
			return in, false
		}
		if back == nil {
			out = p.spell(f, a)
		}
	}
	if back != nil {
		out, bare = f.own(back.written.Value().spelling), back.bare
	}
	// Nobody answers a response, so its Vias do not come back.
	if f.known && (p.msg.isRequest() || !f.kind.isOfVia()) {
		p.leg.ends[p.role].memory.note(memo{
			kind: f.kind, bare: f.form == formBare, hint: f.hint,
			sent: p.digestSpelling(out), written: intern(f.target, in),
		})
	}
	return out, bare
}

func (p *pass) digestSpelling(s spelling) digest {
	return p.digest(s.host).then(p.digest(s.port)).then(p.digest(s.token))
}

// recall looks for the receiver's own spelling of f: on this leg, on the legs
// that the dialog took before, and in its registrations.
func (p *pass) recall(f *field, in spelling) *memo {
	if f.reflected { // the same text may well be the receiver's
		return nil
	}
	spelled := p.digestSpelling(in)
	if m := p.leg.ends[p.role.other()].memory.recall(f, spelled); m != nil {
		return m
	}
	for _, mem := range p.earlier {
		if m := mem.recall(f, spelled); m != nil {
			return m
		}
	}
	return p.recallRegistered(f)
}

func (p *pass) encode(t alg.Target, use alg.Use) (alg.Addr, bool) {
	if p.failed() {
		return alg.Addr{}, false
	}
	a, err := p.flow.Encode(p.from.Other(), t, use)
	if err != nil {
		p.fail(err)
	}
	return a, err == nil
}

// spell writes a for f, keeping f's text for each part that means the same.
func (p *pass) spell(f *field, a alg.Addr) spelling {
	was, _ := f.addr(p.msg.text)
	out := spelling{f.host.In(p.msg.text), f.port.In(p.msg.text), a.Token}
	if !f.keepHost && (a.IP != was.IP || a.Name != was.Name) {
		out.host = f.hostText(a)
	}
	switch {
	case f.keepPort, a.Port == was.Port:
	case a.Port != 0:
		out.port = strconv.Itoa(int(a.Port))
	case f.colon != 0: // the port came with a token, and goes with it
		out.port = ""
	}
	return f.own(out)
}
