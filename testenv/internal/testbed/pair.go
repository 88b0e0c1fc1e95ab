package testbed

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"

	"customeredge/internal/admin"
)

// StandbyConfig is the "standby" section.
type StandbyConfig struct {
	Routers []string `yaml:"routers,flow"`
}

// AddStandby gives a finished site a second router. The addresses of the first become the
// virtual ones. The routers' own end in .251 and .252, and those in the first realm join the two.
func (t *Topology) AddStandby(gateway, standby string) {
	first := t.Node(gateway)
	second, c := *first, *first.Gateway
	second.Name, second.Gateway, second.Interfaces = standby, &c, slices.Clone(first.Interfaces)
	c.Standby = new(StandbyConfig)
	first.Gateway.Standby = c.Standby
	for i, ifc := range second.Interfaces {
		var virtual []string
		first.Interfaces[i].Addrs, second.Interfaces[i].Addrs = nil, nil
		for _, p := range ifc.Addrs {
			virtual = append(virtual, p.String())
			for n, node := range []*Node{first, &second} {
				bytes := p.Addr().AsSlice()
				bytes[len(bytes)-1] = byte(251 + n)
				own, _ := netip.AddrFromSlice(bytes)
				node.Interfaces[i].Addrs = append(node.Interfaces[i].Addrs, netip.PrefixFrom(own, p.Bits()))
				if ifc.Name == c.Realms[0].Interface && own.Is4() {
					c.Standby.Routers = append(c.Standby.Routers, own.String())
				}
			}
		}
		if u := find(c.Uplinks, func(u *Uplink) bool { return u.Interface == ifc.Name }); u != nil {
			u.Virtual = virtual
		} else if r := find(c.Realms, func(r *Realm) bool { return r.Interface == ifc.Name }); r != nil {
			r.Virtual = virtual
		}
	}
	t.Nodes = append(t.Nodes, &second)
}

// siteAddr is where others reach a gateway's site.
func (n *Node) siteAddr() netip.Addr {
	if n.Gateway.Standby != nil {
		return netip.MustParsePrefix(n.Gateway.Uplinks[0].Virtual[0]).Addr()
	}
	return n.Addr()
}

// A Router is one of a pair, with the programs that run beside its gateway.
type Router struct {
	*Gateway
	NATS, Keepalived *Process
	own              string // its address among the routers
	isOff            bool
}

// A Pair is the two routers of a site.
type Pair [2]*Router

// StartWithPair is Start for a topology with one pair. It sets that up as docs/guides/standby.md
// says, and waits until the first router is active and the second ready.
func (b *Bed) StartWithPair(ctx context.Context) (p Pair, err error) {
	var others errgroup.Group
	n := 0
	for _, g := range b.gateways {
		if s := g.Config.Standby; s != nil {
			p[n] = &Router{Gateway: g, own: s.Routers[n]}
			n++
		} else {
			others.Go(func() error { return g.Start(ctx) })
		}
	}
	if err := errors.Join(others.Wait(), p.setUp(ctx)); err != nil {
		return p, err
	}
	if err := p[0].PowerOn(ctx); err != nil {
		return p, err
	}
	if err := p[0].AwaitActive(ctx); err != nil {
		return p, err
	}
	if err := errors.Join(p[1].PowerOn(ctx), b.StartResolvers(ctx)); err != nil {
		return p, err
	}
	_, _, err = p.Settle(ctx)
	return p, err
}

func (p Pair) setUp(ctx context.Context) error {
	if err := errors.Join(p[0].WriteConfig(ctx), p[1].WriteConfig(ctx)); err != nil {
		return err
	}
	backup := p[0].Path("site.backup")
	for i, args := range [][]string{{"standby", "init"}, {"backup", backup}, {"restore", "--keep-config", backup}, {"standby", "init"}} {
		if _, err := p[i/2].CES(ctx, args[0], args[1:]...); err != nil {
			return err
		}
	}
	return nil
}

// Settle waits until one router is active, and both say that the other is ready to take over.
func (p Pair) Settle(ctx context.Context) (active, standby *Router, err error) {
	err = Until(ctx, func() error {
		actives := 0
		for i, r := range p {
			s, err := r.Status(ctx)
			if err != nil {
				return err
			}
			if !s.Standby.Ready {
				return fmt.Errorf("%s is not ready: %+v %v", r.Name, *s.Standby, s.Faults)
			}
			if s.Standby.Role == admin.Active {
				active, standby = r, p[1-i]
				actives++
			}
		}
		if actives != 1 { // as the two are not asked at the same moment
			return fmt.Errorf("%d routers are active", actives)
		}
		return nil
	})
	return active, standby, err
}

// Restore powers on a router that is off.
func (p Pair) Restore(ctx context.Context) error {
	for _, r := range p {
		if r.isOff {
			return r.PowerOn(ctx)
		}
	}
	return nil
}

// Await waits until the router's status passes a test.
func (r *Router) Await(ctx context.Context, test func(admin.Standby) bool) error {
	return Until(ctx, func() error {
		s, err := r.Status(ctx)
		if err == nil && !test(*s.Standby) {
			err = fmt.Errorf("%s has %+v %v", r.Name, *s.Standby, s.Faults)
		}
		return err
	})
}

// AwaitActive waits until the router serves the site.
func (r *Router) AwaitActive(ctx context.Context) error {
	return r.Await(ctx, func(s admin.Standby) bool { return s.Role == admin.Active })
}

// AwaitCopied waits until the standby has read all that there is.
func (r *Router) AwaitCopied(ctx context.Context) error {
	return r.Await(ctx, func(s admin.Standby) bool { return s.CaughtUp && s.Behind == 0 })
}

// PowerOn plugs the router in, and starts its programs.
func (r *Router) PowerOn(ctx context.Context) error {
	r.isOff = false
	if err := errors.Join(r.Plug(true), r.StartNATS()); err != nil {
		return err
	}
	if err := r.Start(ctx); err != nil {
		return err
	}
	var err error
	r.Keepalived, err = r.Host.Start("keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp",
		"--use-file", r.Path("standby", r.own, "keepalived.conf"), "--pid", r.Path("keepalived.pid"), "--vrrp_pid", r.Path("vrrp.pid"))
	return err
}

// StartNATS starts nats-server, and does not wait for it.
func (r *Router) StartNATS() (err error) {
	r.NATS, err = r.Host.Start("nats-server", "-c", r.Path("standby", r.own, "nats-server.conf"), "--store_dir", r.Path("nats"))
	return err
}

// PowerOff cuts the router's links and kills its programs. It then clears what a kernel would forget.
func (r *Router) PowerOff(ctx context.Context) error {
	r.isOff = true
	programs := []*Process{r.Keepalived, r.Daemon, r.NATS}
	for _, p := range programs {
		select {
		case <-p.Done(): // its number may be another's by now
		default:
			_ = syscall.Kill(-p.PID(), syscall.SIGSTOP) // so that none has a last word
		}
	}
	if err := r.Plug(false); err != nil {
		return err
	}
	for _, p := range programs {
		p.Kill()
	}
	_, err := r.CES(ctx, "down")
	return errors.Join(err, os.Remove(r.Path("keepalived.pid")), os.Remove(r.Path("vrrp.pid")), r.Do(func() error {
		for _, ifc := range r.Interfaces {
			link, err := netlink.LinkByName(ifc.Name)
			if err != nil {
				return err
			}
			addrs, err := netlink.AddrList(link, netlink.FAMILY_ALL)
			for _, a := range addrs {
				isOwn := func(p netip.Prefix) bool { return a.IP.Equal(p.Addr().AsSlice()) }
				if !slices.ContainsFunc(ifc.Addrs, isOwn) && !a.IP.IsLinkLocalUnicast() {
					err = errors.Join(err, netlink.AddrDel(link, &a))
				}
			}
			if err != nil {
				return err
			}
		}
		return nil
	}))
}

// Plug puts the cables of some interfaces in the switch, or pulls them. With no names it does so to all.
func (h *Host) Plug(in bool, names ...string) error {
	set := netlink.LinkSetDown
	if in {
		set = netlink.LinkSetUp
	}
	return h.atSwitch(names, set)
}

// Isolate keeps the host from hearing any other that is isolated too, though it hears the rest.
func (h *Host) Isolate(on bool) error {
	return h.atSwitch(nil, func(port netlink.Link) error { return netlink.LinkSetIsolated(port, on) })
}

func (h *Host) atSwitch(names []string, change func(port netlink.Link) error) error {
	topo := h.bed.topo
	return Place{h.bed.Name, switchHost}.Do(func() (err error) {
		for _, ifc := range h.Interfaces {
			if len(names) > 0 && !slices.Contains(names, ifc.Name) {
				continue
			}
			bridge, i := slices.Index(topo.Networks, topo.Network(ifc.Network)), slices.Index(topo.ends(ifc.Network), end{h.Name, ifc.Name})
			port, err := netlink.LinkByName(fmt.Sprint("br", bridge, "p", i))
			if err == nil {
				err = change(port)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}
