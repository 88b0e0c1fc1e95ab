package main

import (
	"errors"

	"github.com/spf13/cobra"

	"customeredge/testenv/internal/bench"
	"customeredge/testenv/internal/demo"
)

func standbyDemoCommand(o *options) *cobra.Command {
	var ces string
	return reportCommand(o, "demo-standby", "Show calls and transfers outlast a router's power cut, checking each step",
		demo.RunStandby, &ces, &ces)
}

func standbyBenchCommand(o *options) *cobra.Command {
	var opt bench.Options
	cmd := &cobra.Command{
		Use:       "bench-standby [PART...]",
		Short:     "Measure takeovers, what replication costs, and how fast a standby catches up",
		Args:      cobra.OnlyValidArgs,
		ValidArgs: bench.StandbyParts,
		PreRunE:   o.locate(&opt.CES),
		RunE: func(cmd *cobra.Command, parts []string) error {
			if opt.Rows = parts; opt.Rounds < 0 || opt.Length < 0 {
				return errors.New("--rounds and --time cannot be negative")
			}
			return bench.RunStandby(cmd.Context(), cmd.OutOrStdout(), opt)
		},
	}
	cmd.Flags().IntVar(&opt.Rounds, "rounds", 0, "takeovers of each kind, and runs of connect (default 6 and 3)")
	cmd.Flags().DurationVar(&opt.Length, "time", 0, "length of one run of connect (default 1m)")
	return cmd
}
