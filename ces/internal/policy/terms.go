package policy

import "customeredge/cetp"

// Terms are a "policy" block: what a site or a host shows to peers, and asks of them.
type Terms struct {
	Offer, Available *cetp.Types // nil if the block does not say
	Require          cetp.Types
	Limits           cetp.Limits
	Sessions         int // with one peer; zero for no cap
}

// Combine returns a host's terms within its site's. The host chooses what it
// shows, but can only add to what the site asks.
func Combine(site, host Terms) cetp.Policy {
	p := cetp.Policy{
		Offer:        cetp.TypesOf(cetp.Name, cetp.ID),
		Available:    cetp.TypesOf(cetp.SIP, cetp.Phone),
		Require:      site.Require | host.Require,
		Limits:       site.Limits.Stricter(host.Limits),
		SiteSessions: site.Sessions,
		HostSessions: host.Sessions,
	}
	for _, t := range []Terms{site, host} {
		if t.Offer != nil {
			p.Offer, p.Available = *t.Offer, 0 // or an anonymous host would tell on request
		}
		if t.Available != nil {
			p.Available = *t.Available
		}
	}
	return p
}
