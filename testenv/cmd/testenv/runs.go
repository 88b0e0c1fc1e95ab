package main

import (
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"customeredge/testenv/internal/bench"
	"customeredge/testenv/internal/demo"
)

func demoCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Show DNS, HTTP, FTP and a call between two sites, checking each step",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ces, err := o.findCES()
			if err != nil {
				return err
			}
			return demo.Run(cmd.Context(), cmd.OutOrStdout(), ces)
		},
	}
}

func benchCommand(o *options) *cobra.Command {
	var opt bench.Options
	cmd := &cobra.Command{
		Use:       "bench [ROW...]",
		Short:     "Measure ces beside nftables NAT, plain routing and wireguard-go",
		ValidArgs: bench.Rows(),
		Args:      cobra.OnlyValidArgs,
		RunE: func(cmd *cobra.Command, rows []string) (err error) {
			if opt.CES, err = o.findCES(); err != nil {
				return err
			}
			opt.Rows = rows
			return bench.Run(cmd.Context(), cmd.OutOrStdout(), opt)
		},
	}
	cmd.Flags().StringVar(&opt.WireGuard, "wireguard", filepath.Join(ownDir(), "wireguard"), "the wireguard-go `PROGRAM`, which \"make bench\" builds")
	cmd.Flags().IntVar(&opt.Rounds, "rounds", 9, "runs of each contender")
	cmd.Flags().DurationVar(&opt.Length, "time", 2*time.Second, "length of a run")
	return cmd
}
