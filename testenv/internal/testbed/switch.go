package testbed

import (
	"context"
	"crypto/rand"
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
)

// A Tally counts the IPv4 packets that enter one network's switch and match a
// rule. A gateway's fast path cannot get around it.
type Tally struct {
	bed   *Bed
	table string
}

// Count tallies the packets on a network that match an nftables expression, such
// as "tcp dport 21". Without [Bed.CutAggregates], many segments may be one packet.
func (b *Bed) Count(ctx context.Context, network, match string) (Tally, error) {
	return b.tally(ctx, network, "prerouting", match+" counter")
}

// Lose drops a share of the IPv4 packets on a network at random, and tallies
// those. Count still sees them.
func (b *Bed) Lose(ctx context.Context, network string, percent int) (Tally, error) {
	return b.tally(ctx, network, "forward", fmt.Sprintf("numgen random mod 100 < %d counter drop", percent))
}

func (b *Bed) tally(ctx context.Context, network, hook, rule string) (Tally, error) {
	i := slices.IndexFunc(b.topo.Networks, func(n *Network) bool { return n.Name == network && !n.Cable })
	if i < 0 {
		return Tally{}, fmt.Errorf("no network %q with a switch", network)
	}
	t := Tally{b, "t" + rand.Text()}
	_, err := b.nft(ctx, fmt.Sprintf(`table bridge %s { chain c { type filter hook %s priority 0; iifname "br%dp*" ether type ip %s; }; }`, t.table, hook, i, rule))
	return t, err
}

var counterText = regexp.MustCompile(`counter packets (\d+)`)

// Packets returns the count so far.
func (t Tally) Packets(ctx context.Context) (int, error) {
	out, err := t.bed.nft(ctx, "list table bridge "+t.table)
	if err != nil {
		return 0, err
	}
	m := counterText.FindSubmatch(out)
	if m == nil {
		return 0, fmt.Errorf("no counter in %q", out)
	}
	return strconv.Atoi(string(m[1]))
}

func (b *Bed) nft(ctx context.Context, command string) (out []byte, err error) {
	err = Place{b.Name, switchHost}.Do(func() (err error) {
		out, err = exec.CommandContext(ctx, "nft", command).CombinedOutput()
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("nft on the switch: %w: %s", err, out)
	}
	return out, nil
}

// CutAggregates turns segmentation offload off on every machine, so that each
// TCP segment and UDP datagram crosses a network as a packet of its own.
func (b *Bed) CutAggregates(ctx context.Context) error {
	for _, n := range b.topo.Nodes {
		for _, ifc := range n.Interfaces {
			if _, err := b.hosts[n.Name].run(ctx, "ethtool", "-K", ifc.Name, "tso", "off", "gso", "off", "tx-udp-segmentation", "off"); err != nil {
				return err
			}
		}
	}
	return nil
}
