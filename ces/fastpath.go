package ces

import (
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"

	"customeredge/internal/admin"
	"customeredge/internal/linux/fastpath"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/packet"
	"customeredge/nat"
)

var errNotLoaded = errors.New("the eBPF programs could not be loaded; the log says why")

// attachments is where the fast path is, and why it is not elsewhere.
type attachments struct {
	links     []kernel.Link
	outcomes  map[nat.Link]error                // of the last try on each
	tcx       bool                              // they are, or are to be, attached without a qdisc
	screen    *fastpath.Screen                  // only without the fast path, and nil if the kernel has no place for it
	published atomic.Pointer[[]admin.Interface] // for other goroutines
}

// attach tries the links that are new.
func (g *gateway) attach(links []kernel.Link) {
	a := &g.machine.attachments
	outcomes := make(map[nat.Link]error)
	if tcx := g.cache != nil && g.machine.cfg.Coexist && g.cache.CanUseTCX(); tcx != a.tcx {
		a.tcx, a.outcomes = tcx, nil
	}
	for _, l := range links {
		err, tried := a.outcomes[l.Index]
		if !tried {
			err = g.tryAttach(l, nil)
		}
		outcomes[l.Index] = err
	}
	a.links, a.outcomes = links, outcomes
	g.publishAttachments()
}

// reattach tries again where it has failed, or someone has removed our programs.
func (g *gateway) reattach() {
	a := &g.machine.attachments
	for _, l := range a.links {
		if last := a.outcomes[l.Index]; last != nil || g.cache != nil && !fastpath.Attached(l.Index) {
			a.outcomes[l.Index] = g.tryAttach(l, last)
		}
	}
	g.publishAttachments()
}

// tryAttach logs an outcome that differs from the last.
func (g *gateway) tryAttach(l kernel.Link, last error) error {
	switch {
	case !g.cfg.FastPath:
		return nil
	case g.cache == nil:
		return errNotLoaded
	}
	err := g.cache.Fits(l.Index)
	switch {
	case err != nil:
	case g.machine.attachments.tcx:
		err = errors.Join(g.cache.AttachTCX(l.Index), g.machine.RemoveQdiscs())
	default:
		if err = g.machine.NeedClsact(l); err == nil {
			err = g.cache.AttachFilters(l.Index)
		}
	}
	switch {
	case err == nil && last != nil:
		g.log.Info("an interface has the fast path again", "interface", l.Name)
	case err != nil && (last == nil || last.Error() != err.Error()):
		g.log.Warn("no fast path on an interface; its packets go through NFQUEUE", "interface", l.Name, "cause", err)
	}
	return err
}

func indexesOf(links []kernel.Link) (indexes []nat.Link) {
	for _, l := range links {
		indexes = append(indexes, l.Index)
	}
	return indexes
}

func publicAddrs(links []kernel.Link) (addrs []netip.Addr) {
	for _, l := range links {
		for _, p := range l.Addrs {
			if l.Kind == nat.Public {
				addrs = append(addrs, p.Addr())
			}
		}
		addrs = append(addrs, l.Lent...)
	}
	return addrs
}

// openScreen loads the small program that stands in where there is no fast path.
func (g *gateway) openScreen() {
	screen, err := fastpath.LoadScreen()
	if err != nil {
		g.log.Info("with no fast path here, a firewall reload that flushes all of nftables may reset connections", "cause", err)
		return
	}
	g.machine.attachments.screen = screen
	g.onClose(screen.Close)
}

// publishAttachments tells the programs and the status how things stand.
func (g *gateway) publishAttachments() {
	a := &g.machine.attachments
	s := fastpath.Settings{Links: indexesOf(a.links), Public: publicAddrs(a.links), Tracked: g.machine.Tracked(), NoShortcut: g.machine.cfg.NoShortcut}
	var err error
	if g.cache != nil {
		err = g.cache.Configure(s)
	} else if a.screen != nil {
		err = a.screen.Configure(s)
	}
	if err != nil {
		g.counters.add("kernel", "setup_failed")
		g.log.Error("cannot configure the eBPF programs; trying again", "cause", err)
	}
	list := []admin.Interface{}
	for _, l := range a.links {
		i := admin.Interface{Name: l.Name, FastPath: g.cache != nil}
		if err := a.outcomes[l.Index]; err != nil {
			i.FastPath, i.FastPathError = false, err.Error()
		}
		list = append(list, i)
	}
	a.published.Store(&list)
}

// addTo lets a status claim the fast path only if every interface has it.
func (a *attachments) addTo(s *admin.Status) {
	s.Interfaces = *a.published.Load()
	s.FastPath = s.FastPath && !slices.ContainsFunc(s.Interfaces, func(i admin.Interface) bool { return !i.FastPath })
}

// lastRunsFlows returns what the fast path has gone on forwarding, even if this run has none.
func (g *gateway) lastRunsFlows(p kernel.Plan) ([]packet.Translation, error) {
	if g.cache == nil {
		return fastpath.Left(indexesOf(p.Links))
	}
	return g.cache.Flows()
}
