package standby

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"customeredge/internal/admin"
	"customeredge/internal/terminal"
)

// maxLag is how far behind a standby may be, and still be called ready.
const maxLag = 2 * time.Second

// KeyDigest is the name of the site's key among the digests.
const KeyDigest = "the site's key"

// Status returns how the pair is, as far as the link knows, and what is wrong with it.
func (l *Link) Status(now time.Time) (admin.Standby, []admin.Finding) {
	connected := l.connected.Load()
	l.mu.Lock()
	defer l.mu.Unlock()
	s := admin.Standby{Router: l.Routers[l.Self], Partner: l.Routers[1-l.Self], NATS: connected}
	v := view{own: l.ownBeat(now), partner: l.partner, heard: connected && l.hears(now), trouble: l.trouble}
	v.describe(&s)
	return s, v.findings(s)
}

// A view is the two routers' beats, as one of them has them.
type view struct {
	own, partner beat
	heard        bool
	trouble      error
}

func roleOf(b beat) admin.Role {
	if b.Active {
		return admin.Active
	}
	return admin.StandingBy
}

func (v view) describe(s *admin.Standby) {
	s.Role, s.PartnerRole, s.Entries, s.Differs = roleOf(v.own), admin.Unheard, v.own.Entries, []string{}
	if !v.heard {
		return
	}
	s.PartnerRole = roleOf(v.partner)
	both := make(map[string]string)
	maps.Copy(both, v.own.Digests)
	maps.Copy(both, v.partner.Digests)
	for _, key := range slices.Sorted(maps.Keys(both)) {
		if v.own.Digests[key] != v.partner.Digests[key] {
			s.Differs = append(s.Differs, terminal.Cell(key))
		}
	}
	active, standby := v.own, v.partner
	if !active.Active {
		active, standby = standby, active
	}
	if !active.Active || standby.Active {
		return
	}
	s.Lag, s.Behind = standby.Lag.Seconds(), active.Last
	if active.Stream != "" && standby.Copied == active.Stream {
		s.Behind -= min(standby.Read, active.Last)
		s.CaughtUp = standby.Lag < maxLag
	}
	s.Ready = s.CaughtUp && standby.Handicap == 0
}

func (v view) findings(s admin.Standby) (list []admin.Finding) {
	add := func(level admin.Level, text, remedy string) {
		list = append(list, admin.Finding{Check: "standby", Level: level, Text: text, Remedy: remedy})
	}
	switch {
	case !s.NATS:
		add(admin.Fault, "nothing is replicated: the NATS server on this router cannot be reached",
			`Start it with "systemctl restart nats-server", with the config from "ces standby init".`)
	case !v.heard:
		add(admin.Fault, fmt.Sprintf("the partner at %s is not heard, so the site has one router", s.Partner),
			fmt.Sprintf("See that ces and nats-server run there, that TCP port %d is open between the two, and that both have the site's secret.", LeafPort))
	case v.own.Active && v.partner.Active:
		add(admin.Fault, "both routers are active", "See that keepalived runs on both, and that VRRP (IP protocol 112) passes between them.")
	case !v.own.Active && !v.partner.Active:
		add(admin.Fault, "neither router is active", "See that keepalived runs on both, and read its log.")
	case v.trouble != nil:
		add(admin.Fault, "replication has failed: "+terminal.Scrub(v.trouble.Error()), "It is tried again. Read the log of nats-server.")
	case !s.CaughtUp:
		add(admin.Warning, "the standby is catching up, and a takeover now would lose flows", "Wait. If it lasts, look for a busy processor or link.")
	case v.own.Active && v.partner.Handicap&^Behind != 0:
		add(admin.Warning, "the standby is not fit to take over", `Run "ces doctor" there.`)
	}
	if slices.Contains(s.Differs, KeyDigest) {
		add(admin.Fault, "the routers have different keys, so peers may refuse one", `Copy "key" from the state directory of one to the other, and reload.`)
	}
	if keys := slices.DeleteFunc(slices.Clone(s.Differs), func(key string) bool { return key == KeyDigest }); len(keys) > 0 {
		add(admin.Warning, "the routers' configs differ in "+strings.Join(keys, ", "), `Copy the config and its drop-ins to the other router, and run "ces reload" there.`)
	}
	return list
}
