package matrix

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sync/errgroup"

	"customeredge/testenv/internal/testbed"
)

// Topology returns the four phones' hosts, the three servers and any further
// nodes of the standard topology. No phone's host has an "allow" rule.
//
// The two sites have the same subnet, host addresses and proxy pool.
func Topology(more ...string) *testbed.Topology {
	keep := append([]string{"dns", "gwa", "gwb"}, more...)
	for _, m := range machines() {
		keep = append(keep, m.host)
	}
	t := testbed.Standard().Keep(keep...)
	for _, c := range t.Configs() {
		for _, h := range c.Hosts {
			if !h.SIPServer {
				h.Allow = nil
			}
		}
	}
	return t
}

// MakeDirect has every realm give its hosts each other's real addresses.
func MakeDirect(t *testbed.Topology) *testbed.Topology {
	for _, c := range t.Configs() {
		for _, r := range c.Realms {
			r.Direct = true
		}
	}
	return t
}

// distinctTopology keeps the shared subnet, but gives site B addresses that
// site A does not use. Only then can a host that receives 10.1.0.120 tell its
// own address from one that has leaked.
func distinctTopology() *testbed.Topology {
	t := Topology()
	b := t.Node("gwb").Gateway
	b.ProxyPool = "198.19.0.0/16"
	move := func(node, entry, addr string) {
		t.Node(node).Interfaces[0].Addrs[0] = netip.MustParsePrefix(addr + "/24")
		b.Host(entry).Address = addr
	}
	move("hostb", "hostb", "10.1.0.220")
	move("sipb", "sip", "10.1.0.20")
	return t
}

// StartServers starts the three servers of a [Topology].
func StartServers(ctx context.Context, bed *testbed.Bed, opt testbed.SIPServerOptions) error {
	var group errgroup.Group
	for _, m := range machines() {
		if m.domain != "" {
			group.Go(func() error {
				_, err := bed.Host(m.host).StartSIPServerWith(ctx, m.domain, opt)
				return err
			})
		}
	}
	return group.Wait()
}

// Settled waits until no gateway has a pinhole or a lease. It gives up long
// before a call's would expire, so they have to have been closed.
func Settled(ctx context.Context, bed *testbed.Bed) error {
	return testbed.Until(ctx, func() error {
		for _, g := range bed.Gateways() {
			s, err := g.Status(context.WithoutCancel(ctx))
			if err != nil {
				return err
			}
			if s.Pinholes > 0 || s.Leases > 0 {
				return fmt.Errorf("%s still has %d pinholes and %d leases", g.Name, s.Pinholes, s.Leases)
			}
		}
		return nil
	})
}

// noStandIns fails if a gateway has met an outsider's private address. It then
// writes a stand-in, which would hide the other gateway's leak from the hosts.
func noStandIns(ctx context.Context, bed *testbed.Bed) error {
	var errs []error
	for _, g := range bed.Gateways() {
		bindings, err := g.Bindings(ctx)
		errs = append(errs, err)
		for _, b := range bindings {
			if addr, _ := netip.ParseAddr(b.Name); b.Kind == "foreign" && !publicNetwork(bed).Contains(addr) {
				errs = append(errs, fmt.Errorf("%s was sent %s, which means nothing there", g.Name, b.Name))
			}
		}
	}
	return errors.Join(errs...)
}

func publicNetwork(bed *testbed.Bed) netip.Prefix { return bed.Host("dns").Interfaces[0].Addrs[0] }
