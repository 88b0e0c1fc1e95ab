package engine

import (
	"net/netip"
	"time"

	"customeredge/internal/admin"
	"customeredge/nat"
)

// LogMappings has log called when a mapping opens or closes, or with nil ends
// that. Like an Output, log must not block or call the engine.
func (e *Engine) LogMappings(log func(admin.Mapping)) { e.logMapping = log }

func (e *Engine) noteMapping(m *nat.Mapping, open bool) {
	if open {
		m.Since = e.now.UnixNano()
	}
	if e.logMapping == nil {
		return
	}
	t := m.Target()
	r := admin.Mapping{Since: time.Unix(0, m.Since), Proto: m.Proto().String(), Public: m.Public(), Host: e.nameOf(t.Endpoint), Caller: m.LentTo()}
	if !open {
		r.Until = e.now // and no private address, as the host may have moved
	} else if h := e.hostOf(t.Endpoint); h != nil {
		r.Realm, r.Private = h.Realm, netip.AddrPortFrom(h.Address, t.Port)
	}
	e.logMapping(r)
}
