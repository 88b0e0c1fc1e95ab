package watch

// A Trouble is why an uplink does not lead to the Internet.
type Trouble struct{ Text, Remedy string }

// The troubles. The caller finds the first four, and gives them as [Uplink.Lack].
var (
	Absent    = Trouble{"it does not exist", "Plug it in, or correct its name in the config."}
	NoCarrier = Trouble{"it is switched off or has no carrier", "Check its cable and the modem, and that it is set up."}
	NoAddress = Trouble{"it has no IPv4 address", "Check its DHCP or PPP client."}
	NoRoute   = Trouble{"it has no default route", `Check its DHCP or PPP client, or add one with "ip route add default via ROUTER".`}

	deadRouter = Trouble{"neither its router nor the Internet answers",
		`Check the modem and the line. If they work, give the uplink a "watch" address that answers ping.`}
	deadLine = Trouble{"no resolver or watched address answers by it",
		`Check the line beyond the modem, and the DNS upstreams. If they work, give the uplink a "watch" address that answers ping.`}
)

// trouble is zero if nothing is known to be wrong.
func (r *record) trouble(u Uplink) Trouble {
	switch {
	case !u.Up:
		return u.Lack
	case r.checked.IsZero():
		return Trouble{}
	case r.reach == nowhere && (r.askedFar || !r.routerIsThere):
		return deadRouter
	case r.reach == router && r.askedFar:
		return deadLine
	}
	return Trouble{}
}

// Troubles returns what the last round, of the same uplinks, found wrong with each. Unlike a
// failure, which moves traffic, a trouble needs no better uplink to compare with.
func (w *Watcher) Troubles(uplinks []Uplink) map[string]Trouble {
	troubles := make(map[string]Trouble)
	for _, u := range uplinks {
		if t := w.records[u.Name].trouble(u); t != (Trouble{}) {
			troubles[u.Name] = t
		}
	}
	return troubles
}
