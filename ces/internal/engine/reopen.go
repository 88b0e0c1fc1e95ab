package engine

import (
	"net/netip"
	"time"

	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/cetp"
	"customeredge/nat"
)

// reopen opens the flow that had these ends, or returns nil.
func (rt *Router) reopen(now time.Time, r *Route, ends [2]nat.Tuple) *table.Flow {
	ends, ok := rt.relink(ends, r)
	if !ok {
		return nil
	}
	r.Tuple, r.Caller.Link = ends[nat.Caller], rt.Site.LinkOf(ends[nat.Caller])
	for side := range ends {
		m, ok := rt.regainPort(now, r, ends, nat.Side(side))
		if !ok {
			return nil
		}
		if m != nil {
			defer m.Release()
		}
	}
	granted := r.excused
	r.isOld, r.seenAs, r.calleeAt = true, ends[nat.Callee].Dst.Addr(), ends[nat.Callee].Src.Addr()
	f, err := rt.open(now, r)
	if err != nil {
		return nil
	}
	if f.Tuples() != ends {
		rt.Table.End(now, f)
		return nil
	}
	f.Granted = granted // a pinhole that has opened since does not free it from the rules
	return f
}

// relink moves the ends whose interface has been made anew, as the tunnel always has, and finds
// their session. It reports false if that or a link has gone.
func (rt *Router) relink(ends [2]nat.Tuple, r *Route) ([2]nat.Tuple, bool) {
	tunnel := rt.Site.Tunnel()
	for i, end := range ends {
		switch {
		case rt.Site.IsForOwnTransit(end):
			ends[i].Link = tunnel.ID()
		case tunnel != nil && cetp.IsTag(end.Src.Addr()):
			ends[i].Link = tunnel.ID()
			s, err := rt.Peers.SessionOf(end)
			if err != nil {
				return ends, false
			}
			r.Session = s
		case rt.Site.LinkOnceAt(end.Link) == nil:
			return ends, false
		default:
			ends[i].Link = rt.Site.LinkOnceAt(end.Link).ID()
		}
	}
	return ends, true
}

// regainPort arranges that reopening a flow finds the public port that one of its ends had, if any. It
// reports false if the end cannot have that port. The caller must release any mapping that it returns.
func (rt *Router) regainPort(now time.Time, r *Route, ends [2]nat.Tuple, side nat.Side) (*nat.Mapping, bool) {
	end, public := ends[side], rt.Site.Called(ends[side.Other()])
	l := rt.Site.LinkOf(end)
	if l.Kind != nat.Local || !rt.Site.Owns(public) {
		return nil, true
	}
	h, err := rt.Site.Hosts.Identify(now, l, end.Src.Addr())
	if err != nil {
		return nil, false
	}
	if side == nat.Callee && !r.excused {
		return rt.regainCalledPort(r, h, end, public), true
	}
	if side == nat.Caller {
		r.had = public
		return nil, rt.Site.Regain(h, public)
	}
	m := rt.Table.Remap(h, end.Proto, end.Src.Port(), public)
	return m, m != nil
}

// regainCalledPort is for a callee that a rule admitted.
func (rt *Router) regainCalledPort(r *Route, h *site.Host, end nat.Tuple, public netip.AddrPort) *nat.Mapping {
	r.Call.Named = h // in case the pool had led there
	if r.Caller.Link.Kind != nat.Local {
		return nil
	}
	// A hairpin may be all that holds the port.
	return rt.Table.MapAt(h, h.Socket(end.Proto, end.Src.Port(), public.Addr()), public.Port())
}
