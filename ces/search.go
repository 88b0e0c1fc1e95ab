package ces

import (
	"cmp"
	"runtime"
	"slices"
	"time"

	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/page"
	"customeredge/internal/admin"
)

// This file is the gateway as the web page sees it.

// How much the diagram shows.
const (
	hostsDrawn = 8 // of each realm
	peersDrawn = 6
)

// pause lets packets through in the middle of a turn that only reads.
func (g *gateway) pause() {
	g.mu.Unlock()
	runtime.Gosched()
	g.mu.Lock()
}

func (a api) Tables() (tables []admin.Table) {
	a.g.turn(func(e *engine.Engine, _ time.Time) { tables = e.Tables() })
	return tables
}

func (a api) Overview() (o admin.Overview, err error) {
	o.Status, err = a.Status()
	a.g.turn(func(e *engine.Engine, _ time.Time) {
		o.Tables, o.Uplinks, o.Realms = e.Tables(), e.Uplinks(), e.Realms(hostsDrawn, a.g.pause)
	})
	peers := a.Peers()
	slices.SortFunc(peers, func(x, y admin.PeerDetail) int {
		return cmp.Or(cmp.Compare(y.Sessions, x.Sessions), cmp.Compare(x.Zone, y.Zone))
	})
	o.Peers = peers[:min(len(peers), peersDrawn)]
	for i := range o.Peers {
		o.Peers[i].Blocks = nil // there can be thousands, and the page shows none
	}
	return o, err
}

func (a api) search(text string) engine.Search {
	return engine.Search{Text: text, Limit: page.MaxRows, Pause: a.g.pause}
}

func (a api) SearchFlows(text string) (found admin.Found[admin.Flow]) {
	a.g.turn(func(e *engine.Engine, now time.Time) { found = e.SearchFlows(now, a.search(text)) })
	return found
}

func (a api) SearchBindings(text string) (found admin.Found[admin.Binding]) {
	a.g.turn(func(e *engine.Engine, _ time.Time) { found = e.SearchBindings(a.search(text)) })
	return found
}

func (a api) SearchHosts(text string) (found admin.Found[admin.Host]) {
	a.g.turn(func(e *engine.Engine, _ time.Time) { found = e.SearchHosts(a.search(text)) })
	return found
}

func (a api) SearchRefusals(text string) (found admin.Found[admin.Refused]) {
	a.g.turn(func(e *engine.Engine, _ time.Time) { found = e.SearchRefusals(a.search(text)) })
	return found
}
