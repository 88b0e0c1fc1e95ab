package engine

import (
	"bytes"
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"customeredge/internal/admin"
	"customeredge/nat"
)

// A Search picks rows from a table that may be far too large to copy.
type Search struct {
	Text  string // a row matches if it has every word of this
	Limit int

	// Pause is called between stretches of work. It may let others use the engine.
	Pause func()
}

// perPause bounds how long a search keeps packets waiting.
const perPause = 512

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
	if t.items = append(t.items, item); len(t.items) == 2*t.limit {
		t.items, t.full = t.first(), true
	}
}

func (t *top[T]) first() []T {
	slices.SortFunc(t.items, t.compare)
	return t.items[:min(len(t.items), t.limit)]
}

// paced yields what all does, with pauses. As with any range over a map, an item
// that comes or goes meanwhile may or may not be seen.
func paced[T any](all iter.Seq[T], pause func()) iter.Seq[T] {
	return func(yield func(T) bool) {
		n := 0
		for item := range all {
			if !yield(item) {
				return
			}
			if n++; n%perPause == 0 {
				pause()
			}
		}
	}
}

// search returns the first items that match, and how many do. text appends an
// item's words in lower case.
func search[T any](s Search, all iter.Seq[T], text func([]byte, T) []byte, compare func(a, b T) int) ([]T, int) {
	words := bytes.Fields([]byte(strings.ToLower(s.Text)))
	best := top[T]{limit: s.Limit, compare: compare}
	var row []byte
	for item := range paced(all, s.Pause) {
		if len(words) > 0 {
			row = text(row[:0], item)
		}
		if !slices.ContainsFunc(words, func(w []byte) bool { return !bytes.Contains(row, w) }) {
			best.offer(item)
		}
	}
	return best.first(), best.offered
}

func appendWords(row []byte, words ...string) []byte {
	for _, w := range words {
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
func (e *Engine) SearchFlows(now time.Time, s Search) admin.Found[admin.Flow] {
	e.now = now
	text := func(row []byte, f *nat.Flow) []byte {
		row = appendWords(row, f.Proto().String(), pathOf(f))
		for i := range f.Ends {
			end := &f.Ends[i]
			if ep := end.Target().Endpoint; ep.Kind != nat.Public {
				row = appendWords(row, e.nameOf(ep))
			}
			row = appendAddrs(row, end.Tuple().Src, end.Tuple().Dst)
		}
		if follower := e.followers[f]; follower != nil {
			row = appendWords(row, follower.plugin.Name)
		}
		return row
	}
	flows, matches := search(s, e.flows.All(), text, func(a, b *nat.Flow) int {
		if c := cmp.Compare(e.flows.Age(now, a), e.flows.Age(now, b)); c != 0 {
			return c
		}
		return a.Ends[nat.Caller].Tuple().Src.Compare(b.Ends[nat.Caller].Tuple().Src)
	})
	flows = slices.DeleteFunc(flows, e.hasEnded) // during a pause
	return found(flows, matches, e.describe)
}

// SearchBindings finds bindings, in order of address.
func (e *Engine) SearchBindings(s Search) admin.Found[admin.Binding] {
	text := func(row []byte, b *nat.Binding) []byte {
		d := e.describeBinding(b)
		return d.Proxy.AppendTo(appendWords(row, d.Name, d.Kind))
	}
	bindings, matches := search(s, e.bindings.All(), text, func(a, b *nat.Binding) int { return a.Proxy.Compare(b.Proxy) })
	return found(bindings, matches, e.describeBinding)
}

// SearchHosts finds hosts, in order of realm and address.
func (e *Engine) SearchHosts(s Search) admin.Found[admin.Host] {
	text := func(row []byte, h *host) []byte {
		row = appendWords(row, e.nameOf(h.endpoint()), h.id.String(), h.Realm)
		return h.PublicAddress.AppendTo(append(h.Address.AppendTo(row), ' '))
	}
	hosts, matches := search(s, maps.Values(e.hosts.byName), text, func(a, b *host) int {
		return cmp.Or(cmp.Compare(a.Realm, b.Realm), a.Address.Compare(b.Address), cmp.Compare(a.Name, b.Name))
	})
	return found(hosts, matches, e.describeHost)
}

// SearchRefusals finds recent refusals, the latest first.
func (e *Engine) SearchRefusals(s Search) admin.Found[admin.Refused] {
	var all []refusal
	for i := range e.refusals {
		for _, r := range e.refusals[i].entries {
			all = append(all, *r)
		}
	}
	text := func(row []byte, r refusal) []byte {
		row = appendWords(row, r.Reason, r.Proto, r.ALG, strings.ToLower(r.Interface), r.From, strings.ToLower(r.To))
		return appendAddrs(row, r.Sent.Src, r.Sent.Dst)
	}
	latest, matches := search(s, slices.Values(all), text, func(a, b refusal) int {
		return cmp.Or(b.Time.Compare(a.Time), cmp.Compare(b.clock, a.clock))
	})
	return found(latest, matches, func(r refusal) admin.Refused { return r.Refused })
}
