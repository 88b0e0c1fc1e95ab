package engine

import (
	"cmp"
	"slices"
	"time"

	"customeredge/cetp"
	"customeredge/internal/admin"
)

// Peer joins what the CETP node says of a peer to what the engine knows.
func (e *Engine) Peer(s cetp.PeerState) admin.PeerDetail {
	summary := e.sessions.Summary(s.Zone)
	p := admin.PeerDetail{
		Peer:  admin.Peer{Zone: s.Zone, Connected: s.Connected},
		Since: s.Since, Cause: s.Cause, Address: s.Address, RTT: milliseconds(s.RTT), Expires: s.Expires,
		Sessions: summary.Sessions, Blocks: []admin.Block{}, Paths: []admin.PeerPath{},
	}
	for _, path := range s.Paths {
		p.Paths = append(p.Paths, describePath(path))
	}
	if i := slices.IndexFunc(e.transits, func(t *transit) bool { return t.zone == s.Zone }); i >= 0 {
		p.Transit = describeTransit(e.transits[i].Transit)
	}
	if p.IsAnchor = s.Zone == e.cfg.Anchor; p.IsAnchor && e.loan.Public.IsValid() {
		p.Transit = describeTransit(e.loan)
	}
	if s.Key != nil {
		p.Key = cetp.FormatKey(s.Key)
	}
	switch r := summary.LastRefusal; {
	case s.RejectedAt.After(r.At):
		p.LastRefusal = &admin.Refusal{At: s.RejectedAt, By: e.cfg.Zone, Reason: "connection refused", Text: s.Rejection}
	case !r.At.IsZero():
		p.LastRefusal = &admin.Refusal{
			At: r.At, By: e.cfg.Zone, Reason: r.Reason.String(), Text: r.Text,
			Local: e.ownName(r.Local), Remote: fullName(r.Remote, s.Zone),
		}
		if r.ByPeer {
			p.LastRefusal.By = s.Zone
		}
	}
	block := func(name, by string, until time.Time) {
		p.Blocks = append(p.Blocks, admin.Block{Host: name, By: by, Until: until})
	}
	for h, until := range summary.Blocking {
		block(fullName(h, s.Zone), e.cfg.Zone, until)
	}
	for h, until := range summary.Blocked {
		block(e.ownName(h), s.Zone, until)
	}
	slices.SortFunc(p.Blocks, func(a, b admin.Block) int { return cmp.Compare(a.Host, b.Host) })
	return p
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

func describePath(p cetp.Path) admin.PeerPath {
	return admin.PeerPath{
		Uplink: p.Uplink, From: p.From, To: p.To, Up: p.Up, Since: p.Since, InUse: p.InUse, Copies: p.Copies,
		RTT: milliseconds(p.RTT), IPDV: milliseconds(p.IPDV), PDV: milliseconds(p.PDV),
		LossOut: 100 * p.LossOut, LossIn: 100 * p.LossIn, Probes: p.Probes,
	}
}

func describeTransit(t cetp.Transit) *admin.Transit {
	return &admin.Transit{Address: t.Public, FirstPort: t.First, LastPort: t.Last}
}

// ownName is fullName for a host of ours, which a peer may have given by its alias.
func (e *Engine) ownName(h cetp.Host) string {
	if found := e.hostWithID(h.ID); found != nil {
		h.Name = found.Name
	}
	return fullName(h, e.cfg.Zone)
}

func fullName(h cetp.Host, zone string) string {
	switch {
	case h.Name != "":
		return h.Name + "." + zone
	case h.ID != 0:
		return idName(h.ID, zone)
	}
	return ""
}
