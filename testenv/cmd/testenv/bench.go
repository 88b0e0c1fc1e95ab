package main

import (
	"errors"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"customeredge/testenv/internal/bench"
	"customeredge/testenv/internal/crowd"
	"customeredge/testenv/internal/scale"
	"customeredge/testenv/internal/voicebench"
)

func benchCommand(o *options) *cobra.Command {
	var opt bench.Options
	cmd := &cobra.Command{
		Use:       "bench [ROW...]",
		Short:     "Measure ces beside nftables NAT, dnsmasq, wireguard-go and the kernel's SIP helper",
		ValidArgs: bench.Rows(),
		Args:      cobra.OnlyValidArgs,
		PreRunE:   o.locate(&opt.CES),
		RunE: func(cmd *cobra.Command, rows []string) error {
			if opt.Rounds == 0 && cmd.Flags().Changed("rounds") {
				return errors.New("a benchmark needs at least one round")
			}
			opt.Rows = rows
			return bench.Run(cmd.Context(), cmd.OutOrStdout(), opt)
		},
	}
	cmd.Flags().StringVar(&opt.WireGuard, "wireguard", filepath.Join(ownDir(), "wireguard"), "the wireguard-go `PROGRAM`, which \"make bench\" builds")
	cmd.Flags().IntVar(&opt.Rounds, "rounds", 0, "runs of each contender (default: each row's own)")
	cmd.Flags().DurationVar(&opt.Length, "time", 0, "length of a run (default: each row's own)")
	cmd.Flags().StringVar(&opt.Page, "write", "", "put the results into the Markdown `PAGE`, and a chart beside it")
	return cmd
}

func poolCommand(o *options) *cobra.Command {
	var opt crowd.Options
	cmd := reportCommand(o, "bench-pool", "Measure how many public clients get through a pool at the first attempt",
		crowd.Bench, &opt, &opt.CES)
	cmd.Flags().IntSliceVar(&opt.Sizes, "sizes", []int{1, 2, 4, 8}, "addresses in the pool")
	cmd.Flags().IntSliceVar(&opt.Rates, "rates", []int{2, 5, 10, 20}, "new clients a second")
	cmd.Flags().DurationVar(&opt.Delay, "delay", 200*time.Millisecond, "mean time from an answer to its connection")
	cmd.Flags().DurationVar(&opt.Length, "time", time.Minute, "length of a run")
	return cmd
}

func scaleCommand(o *options) *cobra.Command {
	var opt scale.Options
	cmd := reportCommand(o, "bench-scale", "Measure memory and costs with full tables",
		scale.Run, &opt, &opt.CES)
	cmd.Flags().IntVar(&opt.Flows, "flows", 500_000, "how many; hosts, bindings and calls are in proportion")
	cmd.Flags().IntVar(&opt.Rounds, "rounds", 25, "of each cost")
	return cmd
}

func waitsCommand(o *options) *cobra.Command {
	var opt scale.WaitOptions
	cmd := reportCommand(o, "bench-waits", "Measure how long a reload, a failover or a listing keeps new flows and lookups waiting",
		scale.Waits, &opt, &opt.CES)
	cmd.Flags().IntVar(&opt.Flows, "flows", 500_000, "how many; hosts, bindings and calls are in proportion")
	cmd.Flags().DurationVar(&opt.Watch, "time", 15*time.Second, "to probe from the start of each event, at least")
	return cmd
}

func exchangesCommand(o *options) *cobra.Command {
	var opt scale.ExchangeOptions
	cmd := reportCommand(o, "bench-exchanges", "Have one host make short UDP exchanges for a long time, beside calls",
		scale.Exchanges, &opt, &opt.CES)
	cmd.Flags().IntVar(&opt.Rate, "rate", 2000, "new exchanges a second")
	cmd.Flags().DurationVar(&opt.Length, "time", 10*time.Minute, "length of the run")
	return cmd
}

func voiceCommand(o *options) *cobra.Command {
	var opt voicebench.Options
	cmd := reportCommand(o, "bench-voice", "Measure the time and memory of ces voice analyze beside tshark",
		voicebench.Bench, &opt, &opt.CES)
	cmd.Flags().Int64Var(&opt.Megabytes, "megabytes", 1000, "size of the capture")
	cmd.Flags().IntVar(&opt.Lines, "lines", 100, "calls at a time")
	return cmd
}
