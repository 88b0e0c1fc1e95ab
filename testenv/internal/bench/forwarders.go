package bench

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/testbed"
)

// The hosts of a forwarding benchmark, joined by two cables.
const (
	client = "hosta"
	middle = "gwa"
	server = "hostd"
)

const masquerade = `table ip nat {
	chain postrouting {
		type nat hook postrouting priority srcnat
		oifname "wan0" masquerade
	}
}
`

// forwarders returns the ways to get a private host's packets to a public one.
func forwarders() []contender {
	return []contender{{
		name:     "ces",
		topology: line,
		start:    startGateways,
		verify: func(ctx context.Context, bed *testbed.Bed, _ float64) error {
			return errors.Join(seenAs(ctx, bed, middle), hooks{ebpf: true}.check(ctx, bed), mostlyFast(ctx, bed))
		},
	}, {
		name:     "nftables NAT",
		topology: routedLine,
		start:    loadRules(masquerade),
		verify: func(ctx context.Context, bed *testbed.Bed, _ float64) error {
			return errors.Join(seenAs(ctx, bed, middle), hooks{nat: true}.check(ctx, bed))
		},
	}, {
		name:     "plain routing",
		topology: routedLine,
		start:    func(context.Context, *testbed.Bed) (daemons, error) { return nil, nil },
		verify: func(ctx context.Context, bed *testbed.Bed, _ float64) error {
			return errors.Join(seenAs(ctx, bed, client), hooks{}.check(ctx, bed))
		},
	}}
}

const firewall = `table inet filter {
	chain forward {
		type filter hook forward priority filter; policy drop
		ct state invalid drop
		ct state established,related accept
		iifname "lan0" oifname "wan0" accept
	}
}
`

// firewalled returns ces and NAT on a router whose firewall drops by default. ces has
// coexist, and finds the masquerade rule still there.
func firewalled() []contender {
	ces, nat := forwarders()[0], forwarders()[1]
	nat.start = loadRules(masquerade + firewall)
	ces.topology = func() *testbed.Topology {
		t := line()
		t.Node(middle).Gateway.Coexist = true
		return t
	}
	ces.start = func(ctx context.Context, bed *testbed.Bed) (daemons, error) {
		if _, err := nat.start(ctx, bed); err != nil {
			return nil, err
		}
		return startGateways(ctx, bed)
	}
	ces.verify = func(ctx context.Context, bed *testbed.Bed, _ float64) error {
		return errors.Join(seenAs(ctx, bed, middle), mostlyFast(ctx, bed))
	}
	return []contender{ces, nat}
}

func startGateways(ctx context.Context, bed *testbed.Bed) (d daemons, err error) {
	err = bed.Start(ctx)
	for _, g := range bed.Gateways() {
		d = append(d, g.Daemon)
	}
	return d, err
}

// loadRules starts a contender that is nothing but nftables rules.
func loadRules(rules string) func(context.Context, *testbed.Bed) (daemons, error) {
	return func(ctx context.Context, bed *testbed.Bed) (daemons, error) {
		if err := bed.Host(middle).WriteFile("rules.nft", []byte(rules)); err != nil {
			return nil, err
		}
		_, err := bed.Host(middle).Run(ctx, "nft", "-f", "rules.nft")
		return nil, err
	}
}

func line() *testbed.Topology {
	t := &testbed.Topology{Networks: []*testbed.Network{{Name: testbed.PublicNetwork}}}
	t.AddSite(middle, "cesa.test", "198.51.100.1").AddRealm("office", "10.1.0.1/24").AddHost(client, "10.1.0.120")
	t.AddHost(server, testbed.PublicNetwork, "198.51.100.100/24", "198.51.100.1")
	for _, n := range t.Networks {
		n.Cable = true
	}
	return t
}

func routedLine() *testbed.Topology {
	t := line()
	t.Node(middle).Gateway, t.Node(middle).Router = nil, true
	return t
}

// seenAs checks whose address the server sees for the client.
func seenAs(ctx context.Context, bed *testbed.Bed, host string) error {
	if err := bed.Host(server).StartHTTP(80); err != nil {
		return err
	}
	page, err := bed.Host(client).Run(ctx, "curl", "-sS", "-m10", "http://"+bed.Host(server).Addr().String())
	if want := fmt.Sprintf("%s sees %s:", server, bed.Host(host).Addr()); err == nil && !strings.HasPrefix(page, want) {
		err = fmt.Errorf("the server says %q, not %q", page, want)
	}
	return err
}

// hooks says what the kernel of the middle host runs for a packet.
type hooks struct{ ebpf, nat bool }

func (want hooks) verify(ctx context.Context, bed *testbed.Bed, _ float64) error {
	return want.check(ctx, bed)
}

func (want hooks) check(ctx context.Context, bed *testbed.Bed) error {
	filters, err := bed.Host(middle).Run(ctx, "tc", "filter", "show", "dev", "lan0", "ingress")
	if err != nil {
		return err
	}
	chains, err := bed.Host(middle).Run(ctx, "nft", "list", "chains")
	if err != nil {
		return err
	}
	if got := (hooks{strings.Contains(filters, "bpf"), strings.Contains(chains, "type nat")}); got != want {
		return fmt.Errorf("the hooks are %+v, not %+v", got, want)
	}
	return nil
}

func mostlyFast(ctx context.Context, bed *testbed.Bed) error {
	s, err := bed.Gateway(middle).Status(ctx)
	if err == nil && s.FastPackets <= s.EnginePackets {
		err = fmt.Errorf("eBPF carried %d packets and the engine %d", s.FastPackets, s.EnginePackets)
	}
	return err
}

// counted verifies that ces has counted an event at least so often for each item,
// and has refused nothing.
func counted(event string, each float64) func(context.Context, *testbed.Bed, float64) error {
	return func(ctx context.Context, bed *testbed.Bed, items float64) error {
		s, err := bed.Gateway(middle).Status(ctx)
		if n := s.Counters[event]; err == nil && float64(n) < each*items {
			err = fmt.Errorf("%s is %d, and should be at least %.0f", event, n, each*items)
		}
		return errors.Join(err, withinLimits(s))
	}
}

// withinLimits fails if ces has turned work away, which a client's second try
// would hide. The limits of the call records turn nothing away.
func withinLimits(s admin.Status) (err error) {
	for name, n := range s.Counters {
		limit := strings.Contains(name, "limit") || strings.HasSuffix(name, "_share") || strings.HasSuffix(name, "_full")
		if limit && !strings.HasPrefix(name, "calls.") {
			err = errors.Join(err, fmt.Errorf("%s is %d", name, n))
		}
	}
	return err
}
