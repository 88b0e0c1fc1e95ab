package main

import (
	"time"

	"github.com/spf13/cobra"

	"customeredge/testenv/internal/scale"
	"customeredge/testenv/internal/soak"
)

func soakCommand(o *options) *cobra.Command {
	var opt soak.Options
	cmd := &cobra.Command{
		Use:   "soak",
		Short: "Run mixed traffic with faults, and check that nothing is corrupted or leaked",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if opt.CES, err = o.findCES(); err != nil {
				return err
			}
			return soak.Run(cmd.Context(), cmd.OutOrStdout(), opt)
		},
	}
	cmd.Flags().DurationVar(&opt.Length, "time", 20*time.Minute, "length of the traffic; 90s has time for each fault")
	cmd.Flags().Uint64Var(&opt.Seed, "seed", 1, "for the order of the faults")
	return cmd
}

func scaleCommand(o *options) *cobra.Command {
	var opt scale.Options
	cmd := &cobra.Command{
		Use:   "bench-scale",
		Short: "Measure memory and costs with full tables",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if opt.CES, err = o.findCES(); err != nil {
				return err
			}
			return scale.Run(cmd.Context(), cmd.OutOrStdout(), opt)
		},
	}
	cmd.Flags().IntVar(&opt.Flows, "flows", 500_000, "how many; hosts, bindings and calls are in proportion")
	cmd.Flags().IntVar(&opt.Rounds, "rounds", 25, "of each cost")
	return cmd
}
