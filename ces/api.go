package ces

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"time"

	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/inspect"
	"customeredge/ces/internal/reason"
	"customeredge/dnsproxy"
	"customeredge/internal/admin"
	"customeredge/internal/inet"
	"customeredge/internal/linux/kernel"
	"customeredge/nat"
)

// api is the gateway as the control socket sees it.
type api struct{ g *gateway }

func (a api) Stop() { a.g.stop() }

func (a api) Status() (s admin.Status, err error) {
	a.g.look(func(i *inspect.Inspector, _ time.Time) { s = i.Status() })
	s.Started, s.Peers = a.g.started, []admin.Peer{}
	for _, p := range a.g.node.Peers() {
		s.Peers = append(s.Peers, inspect.Reach(p))
	}
	a.g.machine.attachments.addTo(&s)
	a.g.ipv6.addTo(&s)
	a.g.faults.uplinks.Load().addTo(&s)
	s.Standby = a.g.pair.status()
	s.Counters, s.Faults = a.g.allCounters(), a.g.listFaults()
	if a.g.cache != nil {
		if n := a.g.cache.Repeated(); n > 0 {
			s.Counters["dns.repeated"] = n
		}
		var dropped uint64
		if s.FastPackets, dropped, err = a.g.cache.Packets(); dropped > 0 {
			s.Counters[reason.FastPathFailed.Counter()] = dropped
		}
	}
	return s, err
}

// directory is the gateway as the DNS server sees it.
type directory struct{ g *gateway }

func (d directory) Lookup(c dnsproxy.Client, name, zone string) (a netip.Addr, retry <-chan struct{}, err error) {
	d.g.turn(func(e *engine.Engine, now time.Time) { a, retry, err = e.Lookup(now, c, name, zone) })
	return a, retry, err
}

func (d directory) Lookup6(c dnsproxy.Client, name, zone string) (a netip.Addr, retry <-chan struct{}, err error) {
	d.g.turn(func(e *engine.Engine, now time.Time) { a, retry, err = e.Edge.Lookup(now, c, name, zone) })
	return a, retry, err
}

func (d directory) Public6(name string) (a netip.Addr) {
	d.g.turn(func(e *engine.Engine, _ time.Time) { a = e.Edge.Public(name) })
	return a
}

func (d directory) Services(zone string) (s []dnsproxy.Service, retry <-chan struct{}, err error) {
	d.g.turn(func(e *engine.Engine, now time.Time) { s, retry, err = e.Services(now, zone) })
	return s, retry, err
}

func (d directory) Reverse(proxy netip.Addr) (name string, ok bool) {
	d.g.turn(func(e *engine.Engine, _ time.Time) { name, ok = e.Reverse(proxy) })
	return name, ok
}

func (d directory) Public(name string) (a netip.Addr, ok bool) {
	d.g.turn(func(e *engine.Engine, _ time.Time) { a, ok = e.Public.Address(name) })
	return a, ok
}

func (d directory) Reserve(r dnsproxy.Requester, name string) (a netip.Addr, retry <-chan struct{}, err error) {
	d.g.turn(func(e *engine.Engine, now time.Time) { a, retry, err = e.Reserve(now, r, name) })
	return a, retry, err
}

func (d directory) Address(realm, name string) (a netip.Addr, ok bool) {
	d.g.turn(func(e *engine.Engine, _ time.Time) { a, ok = e.Address(realm, name) })
	return a, ok
}

func (d directory) Update(u dnsproxy.Update) (retry <-chan struct{}, err error) {
	d.g.turn(func(e *engine.Engine, now time.Time) { retry, err = e.Update(now, u) })
	d.g.forgetAnswers()
	return retry, err
}

// Explain waits, for up to ten seconds, for any peer that has to be asked.
func (a api) Explain(ctx context.Context, q admin.Question) (x admin.Explanation, err error) {
	if err := a.checkCaller(q.From); err != nil {
		return x, err
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	for {
		var retry <-chan struct{}
		a.g.turn(func(_ *engine.Engine, now time.Time) { x, retry, err = a.g.inspector.Explain(now, q) })
		var soon <-chan time.Time
		if retry == nil {
			if !a.g.explainPath(&x) {
				return x, err
			}
			soon = time.After(20 * time.Millisecond)
		}
		select {
		case <-retry:
		case <-soon:
		case <-ctx.Done():
			return x, ctx.Err()
		}
	}
}

// checkCaller refuses a container or the like, which the engine would take for someone on the Internet.
func (a api) checkCaller(from string) error {
	addr, _ := netip.ParseAddr(from)
	if !addr.Is4() || !inet.IsPrivate(addr) {
		return nil
	}
	link, isUnlisted := kernel.LinkTo(addr), false
	a.g.look(func(i *inspect.Inspector, _ time.Time) {
		isUnlisted = i.Site.IsOutside(addr) && i.Site.Link(nat.Link(link)) == nil
	})
	if iface, _ := net.InterfaceByIndex(link); isUnlisted && iface != nil {
		return fmt.Errorf("%v is behind %s, which is no realm or uplink; the kernel and your firewall decide on its traffic", addr, iface.Name)
	}
	return nil
}
