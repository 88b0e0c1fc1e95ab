package sip

import (
	"encoding/json"
	"errors"
	"slices"
	"time"

	"customeredge/alg"
)

// Registrations and established calls outlive a restart of the gateway. Each is
// kept with its lease as one of these records, which later releases must read.
// Transactions are not: their senders repeat them.

type kept struct {
	Seed    seed         `json:"seed"`
	Binding *keptBinding `json:"binding,omitempty"`
	Leg     *keptLeg     `json:"leg,omitempty"`
	Media   *keptMedia   `json:"media,omitempty"`
}

type keptBinding struct {
	Party     alg.Endpoint `json:"party"`
	Registrar alg.Endpoint `json:"registrar"`
	AOR       digest       `json:"aor"`
	Target    alg.Target   `json:"target"`
	User      digest       `json:"user"`
	Memos     []keptMemo   `json:"memos"`
}

// A keptMemo of a binding has the user as its Hint, and its author as Party.
type keptMemo struct {
	Party  alg.Endpoint `json:"party,omitzero"`
	Kind   kind         `json:"kind"`
	Bare   bool         `json:"bare,omitempty"`
	Hint   digest       `json:"hint"`
	Sent   digest       `json:"sent,omitempty"`
	Target alg.Target   `json:"target"`
	Wrote  [3]string    `json:"wrote"` // host, port and token
}

type legName struct {
	Call    [2]digest       `json:"call"`
	Parties [2]alg.Endpoint `json:"parties"`
}

type keptLeg struct {
	legName
	Signed  bool              `json:"signed,omitempty"`
	Members [2][]alg.Endpoint `json:"members"`
	Memos   [2][]keptMemo     `json:"memos"`
	Dialogs []keptDialog      `json:"dialogs"`
}

type keptDialog struct {
	Tag     digest `json:"tag"`
	Seconds int64  `json:"seconds"`
}

type keptMedia struct {
	legName
	Tag     digest `json:"tag"`
	Author  role   `json:"author"`
	Sockets digest `json:"sockets"`
	Partner digest `json:"partner"`

	Sources []alg.Endpoint `json:"sources,omitempty"`
	Agent   iceAgent       `json:"ice,omitzero"`
}

func keepMemo(m *memo) keptMemo {
	w := m.written.Value()
	return keptMemo{Kind: m.kind, Bare: m.bare, Hint: m.hint, Sent: m.sent, Target: w.target, Wrote: [3]string{w.host, w.port, w.token}}
}

func (k keptMemo) memo() memo {
	return memo{kind: k.Kind, bare: k.Bare, hint: k.Hint, sent: k.Sent, written: intern(k.Target, spelling{k.Wrote[0], k.Wrote[1], k.Wrote[2]})}
}

func (t *tracker) marshal(k kept) []byte {
	k.Seed = t.seed
	state, _ := json.Marshal(k) // these types cannot fail
	return state
}

func keepLate(l alg.Lease, state func() []byte) {
	if late, ok := l.(alg.LateKeeper); ok {
		late.KeepLate(state)
	} else {
		l.Keep(state())
	}
}

func (t *tracker) keepBinding(key recordKey, b *binding) {
	k := &keptBinding{Party: key.party, Registrar: key.registrar, AOR: key.aor, Target: b.target, User: b.user}
	for _, at := range b.keys {
		m := keepMemo(&t.registered[at].memo)
		m.Party, m.Kind, m.Target, m.Hint = at.party, at.kind, at.target, at.user
		k.Memos = append(k.Memos, m)
	}
	b.lease.Keep(t.marshal(kept{Binding: k}))
}

func (l *leg) name() legName {
	return legName{[2]digest{l.key.id, l.key.tag}, [2]alg.Endpoint{l.ends[caller].party, l.ends[callee].party}}
}

// keepLeg keeps a leg for as long as it has an established call.
func (t *tracker) keepLeg(l *leg) {
	established := false
	for _, d := range l.dialogs {
		if d.state != confirmed {
			continue
		}
		established = true
		for _, md := range d.media {
			if md != nil {
				t.keepMedia(l.name(), d.tag, md)
			}
		}
	}
	if established {
		keepLate(l.lease, func() []byte { return t.marshalLeg(l) })
	} else {
		l.lease.Keep(nil)
	}
}

func (t *tracker) keepMedia(leg legName, tag digest, md *media) {
	keepLate(md.lease, func() []byte {
		return t.marshal(kept{Media: &keptMedia{leg, tag, md.author, md.sockets, md.partner, md.sources, md.agent}})
	})
}

func (t *tracker) marshalLeg(l *leg) []byte {
	k := keptLeg{legName: l.name(), Signed: l.signed}
	for _, d := range l.dialogs {
		if d.state == confirmed {
			k.Dialogs = append(k.Dialogs, keptDialog{d.tag, int64(d.timeout / time.Second)})
		}
	}
	for r := range l.ends {
		k.Members[r], k.Memos[r] = l.ends[r].members, t.memos[r][:0]
		for i := range l.ends[r].memory {
			if m := &l.ends[r].memory[i]; !m.kind.isOfVia() {
				k.Memos[r] = append(k.Memos[r], keepMemo(m))
			}
		}
	}
	t.memos = k.Memos
	return t.marshal(kept{Leg: &k})
}

// Restore implements [alg.Restorer].
func (t *tracker) Restore(state []byte, lease alg.Lease) (ended func(), err error) {
	var k kept
	if err := json.Unmarshal(state, &k); err != nil {
		return nil, err
	}
	if k.Seed != t.seed && len(t.legs)+len(t.bindings) > 0 {
		return nil, errors.New("sip: a record from another run")
	}
	t.seed = k.Seed
	switch {
	case k.Binding != nil:
		return t.restoreBinding(k.Binding, lease), nil
	case k.Leg != nil:
		return t.restoreLeg(k.Leg, lease), nil
	case k.Media != nil && k.Media.Author <= callee:
		return t.restoreMedia(k.Media, lease), nil
	}
	return nil, errors.New("sip: an unknown record")
}

func (t *tracker) restoreBinding(k *keptBinding, lease alg.Lease) func() {
	key, b := recordKey{k.Party, k.Registrar, k.AOR}, &binding{lease: lease, target: k.Target, user: k.User, granted: true}
	for _, m := range k.Memos {
		at := registeredKey{m.Party, m.Kind, m.Target, m.Hint}
		if t.registered[at] == nil {
			t.registered[at] = &registered{memo: m.memo()}
		}
		t.registered[at].bindings++
		b.keys = append(b.keys, at)
	}
	t.bindings[key] = append(t.bindings[key], b)
	return func() { t.dropBinding(key, b) }
}

func (t *tracker) restoreLeg(k *keptLeg, lease alg.Lease) func() {
	l := &leg{key: callKey{k.Call[0], k.Call[1]}, lease: lease, used: true, signed: k.Signed}
	for r := range l.ends {
		l.ends[r] = end{party: k.Parties[r], members: k.Members[r]}
		for _, m := range k.Memos[r] {
			l.ends[r].memory = append(l.ends[r].memory, m.memo())
		}
	}
	for _, d := range k.Dialogs {
		l.dialogs = append(l.dialogs, &dialog{tag: d.Tag, state: confirmed, timeout: time.Duration(d.Seconds) * time.Second})
	}
	t.legs[l.key] = append(t.legs[l.key], l)
	return func() { t.dropLeg(l) }
}

// restoreMedia finds the leg, whose lease is the older. Media that has outlived
// its leg goes on until it falls silent, as it would have.
func (t *tracker) restoreMedia(k *keptMedia, lease alg.Lease) func() {
	legs := t.legs[callKey{k.Call[0], k.Call[1]}]
	i := slices.IndexFunc(legs, func(l *leg) bool { return l.name() == k.legName && l.dialog(k.Tag) != nil })
	if i < 0 {
		return nil
	}
	l, md := legs[i], &media{lease: lease, author: k.Author, sockets: k.Sockets, partner: k.Partner, sources: k.Sources, agent: k.Agent}
	l.media, l.dialog(k.Tag).media[k.Author] = append(l.media, md), md
	return func() { l.dropMedia(md) }
}
