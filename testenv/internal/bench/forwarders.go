package bench

import (
	"context"
	"errors"
	"fmt"
	"strings"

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
}`

// forwarders returns the ways to get a private host's packets to a public one.
func forwarders() []contender {
	return []contender{{
		name:     "ces",
		topology: line,
		start:    func(ctx context.Context, bed *testbed.Bed) error { return bed.Start(ctx) },
		verify: func(ctx context.Context, bed *testbed.Bed) error {
			return errors.Join(seenAs(ctx, bed, middle), hooks{ebpf: true}.check(ctx, bed), mostlyFast(ctx, bed))
		},
	}, {
		name:     "nftables NAT",
		topology: routedLine,
		start: func(ctx context.Context, bed *testbed.Bed) error {
			if err := bed.Host(middle).WriteFile("nat.nft", []byte(masquerade+"\n")); err != nil {
				return err
			}
			_, err := bed.Host(middle).Run(ctx, "nft", "-f", "nat.nft")
			return err
		},
		verify: func(ctx context.Context, bed *testbed.Bed) error {
			return errors.Join(seenAs(ctx, bed, middle), hooks{nat: true}.check(ctx, bed))
		},
	}, {
		name:     "plain routing",
		topology: routedLine,
		start:    func(context.Context, *testbed.Bed) error { return nil },
		verify: func(ctx context.Context, bed *testbed.Bed) error {
			return errors.Join(seenAs(ctx, bed, client), hooks{}.check(ctx, bed))
		},
	}}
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
