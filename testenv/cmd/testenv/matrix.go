package main

import (
	"slices"

	"github.com/spf13/cobra"

	"customeredge/testenv/internal/matrix"
	"customeredge/testenv/internal/testbed"
)

func matrixCommand(o *options) *cobra.Command {
	var opt matrix.Options
	cmd := &cobra.Command{
		Use:   "matrix [SUITE...]",
		Short: "Call between phones and SIP servers in every place, and print the results",
		Args:  cobra.OnlyValidArgs,
		RunE: func(cmd *cobra.Command, names []string) (err error) {
			if opt.CES, err = o.findCES(); err != nil {
				return err
			}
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
