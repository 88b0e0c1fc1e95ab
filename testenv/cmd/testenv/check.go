package main

import (
	"slices"
	"time"

	"github.com/spf13/cobra"

	"customeredge/testenv/internal/demo"
	"customeredge/testenv/internal/matrix"
	"customeredge/testenv/internal/soak"
	"customeredge/testenv/internal/testbed"
)

func demoCommand(o *options) *cobra.Command {
	var ces string
	return reportCommand(o, "demo", "Show DNS, HTTP, FTP and a call between two sites, checking each step",
		demo.Run, &ces, &ces)
}

func matrixCommand(o *options) *cobra.Command {
	var opt matrix.Options
	cmd := &cobra.Command{
		Use:     "matrix [SUITE...]",
		Short:   "Call between phones and SIP servers in every place, and print the results",
		Args:    cobra.OnlyValidArgs,
		PreRunE: o.locate(&opt.CES),
		RunE: func(cmd *cobra.Command, names []string) error {
			suites := slices.DeleteFunc(matrix.Suites(), func(s matrix.Suite) bool {
				return len(names) > 0 && !slices.Contains(names, s.Name)
			})
			return matrix.Report(cmd.Context(), cmd.OutOrStdout(), suites, opt)
		},
	}
	for _, s := range matrix.Suites() {
		cmd.ValidArgs = append(cmd.ValidArgs, s.Name)
	}
	cmd.Flags().DurationVar(&opt.Timeout, "timeout", testbed.Patience, "how long a run may take")
	cmd.Flags().BoolVar(&opt.NoALG, "no-alg", false, "switch the SIP ALG off, to see what fails without it")
	return cmd
}

func soakCommand(o *options) *cobra.Command {
	var opt soak.Options
	cmd := reportCommand(o, "soak", "Run mixed traffic with faults, and check that nothing is corrupted or leaked",
		soak.Run, &opt, &opt.CES)
	cmd.Flags().DurationVar(&opt.Length, "time", 20*time.Minute, "length of the traffic; 3m has time for each fault")
	cmd.Flags().Uint64Var(&opt.Seed, "seed", 1, "for the order of the faults")
	return cmd
}
