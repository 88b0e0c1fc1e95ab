package engine

import (
	"net/netip"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/internal/inet"
	"customeredge/internal/packet"
	"customeredge/internal/siit"
	"customeredge/nat"
)

// This file tells the edge how to translate, and ends the flows of faces that have gone. site/ipv6.go
// explains the edge, and site/face.go the faces.

// IPv6 is what the engine needs of the gateway for that family. Its methods must not block.
type IPv6 interface {
	site.Neighbourhood
	// Reconsider says that an address has changed hands. What the edge has been told, and what
	// [Native.Judge] has admitted, may hold no more.
	Reconsider()
}

// An Edge is the engine's side of the link at which IPv6 packets are translated.
type Edge struct {
	engine  *Engine
	gateway IPv6
}

// HearNeighbours takes changes to the kernel's table of neighbours.
func (x *Edge) HearNeighbours(now time.Time, all []inet.Neighbour) {
	e := x.engine
	e.now = now
	for _, n := range all {
		e.Site.Faces.Hear(now, n)
	}
	e.cutOffDeparted()
	e.wake(func(w reason.Wait) bool { return w.Neighbour.IsValid() })
}

// MapFromHost returns how to translate a packet that is on its way into the edge. It may
// return a [reason.Wait], which News ends.
func (x *Edge) MapFromHost(now time.Time, v *packet.View6) (m siit.Mapping, err error) {
	e := x.engine
	e.now = now
	if m, err = x.mapFromHost(v); err == nil {
		return m, nil
	}
	if _, waits := reason.WaitIn(err); !waits {
		e.Native.Drop(now, Passage{View6: v}, reason.Of(err))
	}
	return m, err
}

func (x *Edge) mapFromHost(v *packet.View6) (m siit.Mapping, err error) {
	e := x.engine
	host, far := v.Src.Addr(), v.Dst.Addr()
	if v.IsError() && !v.IsFragment() {
		q, err := v.Quoted()
		if err != nil {
			return m, reason.Malformed
		}
		host = q.Dst.Addr()
		if !mayReportOn(e.Site, v.Src.Addr(), host) {
			return m, reason.SpoofedSource
		}
	}
	l := e.Site.RealmOf6(host)
	if l == nil {
		return m, reason.SpoofedSource
	}
	f := e.Site.Faces.At(l, host)
	if !v.IsError() {
		if f, err = e.Site.Faces.Identify(e.now, l, host, site.Itself); err != nil {
			return m, err
		}
		e.cutOffDeparted()
	}
	if f == nil {
		return m, reason.NoFlow
	}
	m, ok := e.Site.Faces.Mapping(e.Site.Faces.Shadow(f, far))
	if !ok {
		return m, reason.Untranslatable
	}
	return m, nil
}

// mayReportOn reports whether the source of an error can be on the way to a host. The kernel
// lets nothing into the edge from outside the realms, but for its own.
func mayReportOn(s *site.Site, from, host netip.Addr) bool {
	l := s.RealmOf6(from)
	return from == host || l == nil || s.IsOwn6(from) || l == s.RealmOf6(host) && l.IsRouted6(host)
}

// followFaces ends the flows of shadows that have gone. Those that merely call a silent one
// end too, so that their next packet finds the host at another.
func (x *Edge) followFaces() {
	e := x.engine
	news := e.Site.Faces.News()
	if news.Any && x.gateway != nil {
		x.gateway.Reconsider()
	}
	if len(news.Gone)+len(news.Silent) == 0 {
		return
	}
	isAt := func(end *nat.End, shadows map[netip.Addr]bool) bool {
		return shadows[site.EvenShadow(end.Tuple().Src.Addr())]
	}
	e.Table.Sweep(func(_ time.Time, f *table.Flow) bool {
		if isAt(&f.Ends[nat.Callee], news.Silent) && (f.Proto() != nat.TCP || e.Table.Refresh(f) == nat.Opening) {
			return false
		}
		return !f.HasEnd(func(end *nat.End) bool { return isAt(end, news.Gone) })
	})
}

// portUse is attached to a UDP flow of a host that has faces. Whoever then calls that port reaches
// the address that has it.
type portUse struct {
	table.Inert
	faces *site.Faces
	use   *site.Use
}

func (u portUse) Ended(time.Time, *table.Flow) { u.faces.Release(u.use) }

func (rt *Router) noteUse(r *Route, f *table.Flow) {
	if h := r.Caller.Host; h != nil && r.Tuple.Proto == nat.UDP && rt.Site.Edge() != nil {
		if use := rt.Site.Faces.Use(h, nat.UDP, r.Caller.Port, r.Tuple.Src.Addr()); use != nil {
			f.Attach(portUse{faces: rt.Site.Faces, use: use})
		}
	}
}

// giveWay ends a flow that the caller of a new one has to the same place from the same port, at
// another of its addresses. To the callee the two would be one.
func (rt *Router) giveWay(now time.Time, r *Route, f *table.Flow) {
	if r.Caller.Host == nil || rt.Site.Edge() == nil {
		return
	}
	old, far := rt.Table.Lookup(now, f.Ends[nat.Callee].Tuple())
	if old == nil {
		return
	}
	if own := &old.Ends[far.Other()]; own.Host == r.Caller.Host.ID && own.Tuple().Src.Addr() != r.Tuple.Src.Addr() && f.Proto() != nat.TCP {
		rt.Table.End(now, old)
	}
}
