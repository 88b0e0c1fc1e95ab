package inspect

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"
	"strings"
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/words"
	"customeredge/internal/admin"
	"customeredge/nat"
)

// A Search picks rows from a table that may be far too large to copy.
type Search struct {
	Text  string // a row matches if it has every word of this
	Limit int
	Pause Pause
}

// top keeps the first few of the items that it is offered.
type top[T any] struct {
	limit   int
	compare func(a, b T) int
	items   []T
	offered int
	full    bool // items[:limit] is in order
}

func (t *top[T]) offer(item T) {
	t.offered++
	if t.full && t.compare(item, t.items[t.limit-1]) >= 0 {
		return
	}
	t.items = append(t.items, item)
	if len(t.items) == 2*t.limit {
		t.items, t.full = t.first(), true
	}
}

func (t *top[T]) first() []T {
	slices.SortFunc(t.items, t.compare)
	return t.items[:min(len(t.items), t.limit)]
}

// search returns the first items that match, and how many do. text appends an
// item's words in lower case.
func search[T any](s Search, all iter.Seq[T], text func([]byte, T) []byte, compare func(a, b T) int) ([]T, int) {
	query := words.Parse(s.Text)
	best := top[T]{limit: s.Limit, compare: compare}
	var row []byte
	for item := range paced(all, s.Pause) {
		if len(query) > 0 {
			row = text(row[:0], item)
		}
		if query.Matches(row) {
			best.offer(item)
		}
	}
	return best.first(), best.offered
}

func appendWords(row []byte, all ...string) []byte {
	for _, w := range all {
		row = append(append(row, w...), ' ')
	}
	return row
}

func appendAddrs(row []byte, addrs ...netip.AddrPort) []byte {
	for _, a := range addrs {
		row = append(a.AppendTo(row), ' ')
	}
	return row
}

func found[T, Row any](items []T, matches int, describe func(T) Row) admin.Found[Row] {
	rows := make([]Row, len(items))
	for i, item := range items {
		rows[i] = describe(item)
	}
	return admin.Found[Row]{Rows: rows, Matches: matches}
}

// SearchFlows finds flows, the newest first.
func (i *Inspector) SearchFlows(now time.Time, s Search) admin.Found[admin.Flow] {
	needsState := asksForState(s)
	text := func(row []byte, f *table.Flow) []byte {
		row = appendWords(row, i.pathOf(f))
		if needsState {
			row = appendWords(row, i.Table.Refresh(f).String())
		}
		for _, port := range [...]uint16{f.Ends[nat.Caller].Tuple().Dst.Port(), f.Ends[nat.Callee].Tuple().Src.Port()} {
			row = appendPort(row, f.Proto().String(), '/', port)
		}
		for side := range f.Ends {
			end := &f.Ends[side]
			if ep := end.Target().Endpoint; ep.Kind != nat.Public {
				row = appendParty(row, i.Table.NameOf(ep), end.Target().Port)
			}
			t := i.shown(end.Tuple().Src, end.Tuple().Dst)
			row = appendAddrs(row, t.Src, t.Dst)
		}
		return appendWords(row, algs.Following(f))
	}
	flows, matches := search(s, i.Table.All(), text, func(a, b *table.Flow) int {
		if c := cmp.Compare(i.Table.Age(now, a), i.Table.Age(now, b)); c != 0 {
			return c
		}
		return a.Ends[nat.Caller].Tuple().Src.Compare(b.Ends[nat.Caller].Tuple().Src)
	})
	flows = slices.DeleteFunc(flows, (*table.Flow).HasEnded) // during a pause
	return found(flows, matches, func(f *table.Flow) admin.Flow { return i.describeFlow(now, i.refer(f, i.nameOf)) })
}

// SearchBindings finds bindings, in order of address.
func (i *Inspector) SearchBindings(s Search) admin.Found[admin.Binding] {
	text := func(row []byte, b *nat.Binding) []byte {
		d := i.describeBinding(b)
		return d.Proxy6.AppendTo(append(d.Proxy.AppendTo(appendWords(row, d.Name, d.Kind)), ' '))
	}
	bindings, matches := search(s, i.allBindings, text, func(a, b *nat.Binding) int { return a.Proxy.Compare(b.Proxy) })
	return found(bindings, matches, i.describeBinding)
}

// SearchHosts finds hosts, in order of realm and address.
func (i *Inspector) SearchHosts(s Search) admin.Found[admin.Host] {
	text := func(row []byte, h *site.Host) []byte {
		row = appendWords(row, i.Table.NameOf(h.Endpoint()), h.ID.String(), h.Realm)
		if !h.Address.IsValid() && len(h.Addresses6()) == 0 {
			row = appendWords(row, "away")
		}
		for _, a := range h.Addresses6() {
			row = append(a.AppendTo(row), ' ')
		}
		return h.PublicAddress.AppendTo(append(h.Address.AppendTo(row), ' '))
	}
	hosts, matches := search(s, i.Site.Hosts.All(), text, func(a, b *site.Host) int {
		return cmp.Or(cmp.Compare(a.Realm, b.Realm), a.Address.Compare(b.Address), cmp.Compare(a.Name, b.Name))
	})
	return found(hosts, matches, i.describeHost)
}

// SearchRefusals finds recent refusals, the latest first.
func (i *Inspector) SearchRefusals(s Search) admin.Found[admin.Refused] {
	var all []refusal
	for kind := range i.refusals {
		for _, r := range i.refusals[kind].entries {
			all = append(all, *r)
		}
	}
	text := func(row []byte, r refusal) []byte {
		row = appendWords(row, r.Reason, strings.ToLower(r.Why), kindOf(r.Event), r.ALG, strings.ToLower(r.Interface))
		row = appendPort(row, r.Proto, '/', r.Sent.Dst.Port())
		row = appendParty(appendParty(row, r.From, r.Sent.Src.Port()), strings.ToLower(r.To), r.Sent.Dst.Port())
		return appendAddrs(row, r.Sent.Src, r.Sent.Dst)
	}
	latest, matches := search(s, slices.Values(all), text, func(a, b refusal) int {
		return cmp.Or(b.Time.Compare(a.Time), cmp.Compare(b.clock, a.clock))
	})
	return found(latest, matches, func(r refusal) admin.Refused { return admin.Refused{Event: i.withRemedy(r.Event), Count: r.Count} })
}

// kindOf is what the page calls the thing that was refused.
func kindOf(ev admin.Event) string {
	switch {
	case ev.Proto == "dns":
		return "lookup"
	case ev.ALG != "":
		return "message"
	case ev.AfterCall:
		return "packet after hang-up"
	case ev.LateAnswer:
		return "packet late answer"
	}
	return "packet"
}

// SearchPeers finds peers among some, in order of zone.
func SearchPeers(all []admin.PeerDetail, s Search) admin.Found[admin.PeerDetail] {
	text := func(row []byte, p admin.PeerDetail) []byte {
		if p.Connected && !p.Carries() {
			row = appendWords(row, "stalled")
		}
		return appendAddrs(appendWords(row, "peer", p.Zone, strings.ToLower(p.Way()), strings.ToLower(p.Cause)), p.Address)
	}
	peers, matches := search(s, slices.Values(all), text, func(a, b admin.PeerDetail) int { return cmp.Compare(a.Zone, b.Zone) })
	return found(peers, matches, func(p admin.PeerDetail) admin.PeerDetail {
		p.Blocks = nil // there can be thousands, and the page shows none
		return p
	})
}
