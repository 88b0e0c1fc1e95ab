package ces

import (
	"cmp"
	"slices"
	"time"

	"customeredge/ces/internal/inspect"
	"customeredge/ces/internal/page"
	"customeredge/internal/admin"
)

// This file is the gateway as the web page sees it.

// How much the diagram shows.
const (
	hostsDrawn   = 8 // of each realm
	peersDrawn   = 6
	peersAtFault = 2 // how many unreachable peers the list of faults names
)

func (a api) Tables() (tables []admin.Table) {
	a.g.look(func(i *inspect.Inspector, _ time.Time) { tables = i.Tables() })
	return tables
}

func (a api) Overview() (o admin.Overview, err error) {
	o.Status, err = a.Status()
	o.Traffic = a.Talkers()
	a.g.look(func(i *inspect.Inspector, _ time.Time) {
		o.Tables, o.Uplinks, o.Realms = i.Tables(), i.Uplinks(), i.Realms(hostsDrawn, a.g.pauses())
	})
	peers := a.peers()
	slices.SortFunc(peers, func(x, y admin.PeerDetail) int {
		return cmp.Or(cmp.Compare(y.Sessions, x.Sessions), cmp.Compare(x.Zone, y.Zone))
	})
	var lost []admin.PeerDetail
	for i := range peers {
		p := &peers[i]
		p.Blocks = nil // there can be thousands, and the page shows none
		if p.Obstacle != "" || !p.Connected && p.Cause != "" {
			lost = append(lost, *p)
		}
	}
	o.Peers = peers[:min(len(peers), peersDrawn)]
	o.Unreachable = admin.Found[admin.PeerDetail]{Rows: lost[:min(len(lost), peersAtFault)], Matches: len(lost)}
	return o, err
}

func (a api) search(text string) inspect.Search {
	return inspect.Search{Text: text, Limit: page.MaxRows, Pause: a.g.pauses()}
}

func (a api) SearchFlows(text string) (found admin.Found[admin.Flow]) {
	a.g.look(func(i *inspect.Inspector, now time.Time) { found = i.SearchFlows(now, a.search(text)) })
	inspect.AddMatches(&found, native(a).flows(), a.search(text))
	return found
}

func (a api) SearchBindings(text string) (found admin.Found[admin.Binding]) {
	a.g.look(func(i *inspect.Inspector, _ time.Time) { found = i.SearchBindings(a.search(text)) })
	return found
}

func (a api) SearchHosts(text string) (found admin.Found[admin.Host]) {
	a.g.look(func(i *inspect.Inspector, _ time.Time) { found = i.SearchHosts(a.search(text)) })
	return found
}

func (a api) SearchPeers(text string) admin.Found[admin.PeerDetail] {
	return inspect.SearchPeers(a.peers(), inspect.Search{Text: text, Limit: page.MaxRows, Pause: func() {}})
}

func (a api) SearchRefusals(text string) (found admin.Found[admin.Refused]) {
	a.g.look(func(i *inspect.Inspector, _ time.Time) { found = i.SearchRefusals(a.search(text)) })
	return found
}
