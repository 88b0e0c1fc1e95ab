package ces

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"customeredge/ces/internal/inspect"
	"customeredge/internal/admin"
)

// This file lists whole tables for the control socket. They can be far too large to
// read in one turn, or to hold as one document.

func (a api) Hosts() iter.Seq[admin.Host] {
	return slices.Values(sorted(a.g, (*inspect.Inspector).Hosts, func(x, y admin.Host) int {
		return cmp.Or(cmp.Compare(x.Realm, y.Realm), x.Address.Compare(y.Address))
	}))
}

func (a api) Bindings() iter.Seq[admin.Binding] {
	return slices.Values(sorted(a.g, (*inspect.Inspector).Bindings, func(x, y admin.Binding) int { return x.Proxy.Compare(y.Proxy) }))
}

func (a api) Flows() iter.Seq[admin.Flow] {
	const perTurn = 256
	return func(yield func(admin.Flow) bool) {
		var flows []admin.Flow
		for refs := range slices.Chunk(sorted(a.g, (*inspect.Inspector).FlowRefs, inspect.FlowRef.Compare), perTurn) {
			a.g.look(func(i *inspect.Inspector, now time.Time) { flows = i.AppendFlows(flows[:0], now, refs) })
			for _, f := range flows {
				if !yield(f) {
					return
				}
			}
			giveWay()
		}
	}
}

// sorted collects a table's rows. Whatever takes long happens while others have the
// engine: growing the list, and sorting it.
func sorted[Row any](g *gateway, table func(*inspect.Inspector, inspect.Pause) iter.Seq[Row], compare func(x, y Row) int) []Row {
	var parts [][]Row
	var part []Row
	g.look(func(i *inspect.Inspector, _ time.Time) {
		for row := range table(i, func() { parts, part = append(parts, part), make([]Row, 0, len(part)); g.pause() }) {
			part = append(part, row)
		}
	})
	rows := slices.Concat(append(parts, part)...)
	slices.SortFunc(rows, compare)
	return rows
}
