package main

import (
	"path/filepath"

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
		Short:     "Measure ces beside nftables NAT, dnsmasq, wireguard-go and the kernel's SIP helper",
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
	cmd.Flags().IntVar(&opt.Rounds, "rounds", 0, "runs of each contender (default: each row's own)")
	cmd.Flags().DurationVar(&opt.Length, "time", 0, "length of a run (default: each row's own)")
	cmd.Flags().StringVar(&opt.Page, "write", "", "put the results into the Markdown `PAGE`, and a chart beside it")
	return cmd
}
