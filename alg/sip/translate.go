package sip

import (
	"cmp"
	"errors"
	"hash/maphash"
	"slices"
	"strconv"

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
	media   *media // holds this message's streams

	edits []alg.Edit
	err   error
}

func (p *pass) reset(t *tracker, flow alg.Flow, from alg.Side) {
	p.tracker, p.flow, p.from = t, flow, from
	p.sender, p.receiver = flow.Party(from).Endpoint, flow.Party(from.Other()).Endpoint
	p.leg, p.txn, p.media, p.err = nil, nil, nil, nil
	p.related, p.edits = p.related[:0], p.edits[:0]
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
			if p.digest(f.tag.in(m.text)) == p.leg.key.tag {
				f.hint += 2 // From and To may differ in nothing else
			}
		}
		if f.kind == kindReceived && f.top && !m.isRequest() && f.host.in(m.text) == sentBy {
			continue // the party knows how it looks from outside, and is right
		}
		use := alg.Use{Purpose: p.purpose(f), Proto: f.proto, Lease: p.leg.lease}
		if use.Purpose == alg.Signalling && m.method == methodRegister {
			use.Lease = p.register(f, use)
		}
		out, bare := p.convert(f, use)
		p.write(f, out, bare)
		if f.kind == kindVia {
			sentBy = out.host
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
	if !ok {
		return
	}
	use := alg.Use{Purpose: purpose, Proto: f.proto}
	if f.kind == kindReferTo {
		use.Purpose = alg.Mention // a name there is a domain, which has to stay
	}
	f.target, f.known = p.flow.Decode(p.from, a, use)

	if f.kind == kindRequestURI && f.anyProto && p.flow.Proto() == alg.TCP && f.target.Endpoint != p.receiver {
		// Requests often go over TCP to a URI that does not say so.
		tcp := alg.Use{Proto: alg.TCP}
		if t, ok := p.flow.Decode(p.from, a, tcp); ok && t.Endpoint == p.receiver {
			f.target, f.known, f.proto, use = t, true, alg.TCP, tcp
		}
	}
	if !token.empty() {
		a.Token = token.in(p.msg.text)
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
		out, bare = f.own(back.wrote), back.bare
	}
	// Nobody answers a response, so its Vias do not come back.
	if f.known && (p.msg.isRequest() || f.kind != kindVia && f.kind != kindReceived) {
		p.leg.ends[p.role].memory.note(memo{
			kind: f.kind, bare: f.form == formBare, hint: f.hint,
			sent: p.digestSpelling(out), target: f.target, wrote: in,
		})
	}
	return out, bare
}

func (p *pass) digestSpelling(s spelling) digest { return digest(maphash.Comparable(p.seed, s)) }

// recall looks for the receiver's own spelling of f: on this leg, on the legs
// that the dialog took before, and in its registrations.
func (p *pass) recall(f *field, in spelling) *memo {
	spelled := p.digestSpelling(in)
	if m := p.leg.ends[p.role.other()].memory.recall(f, spelled); m != nil {
		return m
	}
	for _, r := range p.related {
		if end := &r.leg.ends[r.role.other()]; end.party == p.receiver {
			if m := end.memory.recall(f, spelled); m != nil {
				return m
			}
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
	out := spelling{f.host.in(p.msg.text), f.port.in(p.msg.text), a.Token}
	if !f.keepHost && (a.IP != was.IP || a.Name != was.Name) {
		out.host = hostText(a)
	}
	if !f.keepPort && a.Port != was.Port && a.Port != 0 {
		out.port = strconv.Itoa(int(a.Port))
	}
	return f.own(out)
}

func hostText(a alg.Addr) string {
	if a.Name != "" {
		return a.Name
	}
	return a.IP.String()
}

// write edits f to read as out.
func (p *pass) write(f *field, out spelling, bare bool) {
	in := f.spelling(p.msg.text)
	bracket := f.form == formBare && out.token != ""
	if bracket {
		p.insert(f.uri.start, "<")
	}
	if out.host != in.host {
		p.replace(f.host, out.host)
	}
	switch {
	case out.port == in.port:
	case in.port == "":
		p.insert(f.colon, ":"+out.port)
	case out.port != "":
		p.replace(f.port, out.port)
	case f.colon != 0:
		p.replace(span{f.colon, f.port.end}, "")
	}
	switch {
	case out.token == in.token:
	case in.token == "":
		p.insert(f.tokenAt, ";"+tokenParam+"="+out.token)
	case out.token != "":
		p.replace(f.token, out.token)
	default:
		p.replace(f.tokenParam, "")
		if bare && p.bracketsAreOurs(f) {
			p.replace(span{f.uri.start - 1, f.uri.start}, "")
			p.replace(span{f.uri.end, f.uri.end + 1}, "")
		}
	}
	if bracket {
		p.insert(f.uri.end, ">")
	}
}

// bracketsAreOurs reports whether f's URI needs its angle brackets for nothing
// but the token: it has no other parameters, and no display name.
func (p *pass) bracketsAreOurs(f *field) bool {
	if f.form != formBracketed || f.hasParams {
		return false
	}
	if s := scan(p.msg.text, span{f.uri.start, f.tokenAt}); s.atom().end != f.tokenAt {
		return false
	}
	before := f.uri.start - 2
	for isSpace(p.msg.text[before]) {
		before--
	}
	return p.msg.text[before] == ':' || p.msg.text[before] == ','
}

func (p *pass) insert(at int, text string) { p.replace(span{at, at}, text) }

func (p *pass) replace(s span, text string) {
	p.edits = append(p.edits, alg.Edit{Start: s.start, End: s.end, Text: text})
}

// finish corrects the lengths and returns the edits in order.
func (p *pass) finish() []alg.Edit {
	if len(p.edits) == 0 {
		return nil
	}
	for _, l := range p.msg.lengths {
		var growth int64
		for _, e := range p.edits {
			if e.Start >= l.body.start && e.End <= l.body.end {
				growth += int64(len(e.Text) - (e.End - e.Start))
			}
		}
		if n, _ := number(l.digits.in(p.msg.text)); growth != 0 && n+growth >= 0 {
			p.replace(l.digits, strconv.FormatInt(n+growth, 10))
		}
	}
	slices.SortStableFunc(p.edits, func(a, b alg.Edit) int {
		return cmp.Or(a.Start-b.Start, a.End-b.End)
	})
	return slices.Clone(p.edits)
}
