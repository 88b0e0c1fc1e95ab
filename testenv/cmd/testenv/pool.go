package main

import (
	"time"

	"github.com/spf13/cobra"

	"customeredge/testenv/internal/crowd"
)

func poolCommand(o *options) *cobra.Command {
	var opt crowd.Options
	cmd := &cobra.Command{
		Use:   "bench-pool",
		Short: "Measure how many public clients get through a pool at the first attempt",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if opt.CES, err = o.findCES(); err != nil {
				return err
			}
			return crowd.Bench(cmd.Context(), cmd.OutOrStdout(), opt)
		},
	}
	cmd.Flags().IntSliceVar(&opt.Sizes, "sizes", []int{1, 2, 4, 8}, "addresses in the pool")
	cmd.Flags().IntSliceVar(&opt.Rates, "rates", []int{2, 5, 10, 20}, "new clients a second")
	cmd.Flags().DurationVar(&opt.Delay, "delay", 200*time.Millisecond, "mean time from an answer to its connection")
	cmd.Flags().DurationVar(&opt.Length, "time", time.Minute, "length of a run")
	return cmd
}
