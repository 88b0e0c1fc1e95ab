package main

import (
	"github.com/spf13/cobra"

	"customeredge/testenv/internal/voicebench"
)

func voiceCommand(o *options) *cobra.Command {
	var opt voicebench.Options
	cmd := &cobra.Command{
		Use:   "bench-voice",
		Short: "Measure the time and memory of ces voice analyze beside tshark",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if opt.CES, err = o.findCES(); err != nil {
				return err
			}
			return voicebench.Bench(cmd.Context(), cmd.OutOrStdout(), opt)
		},
	}
	cmd.Flags().Int64Var(&opt.Megabytes, "megabytes", 1000, "size of the capture")
	cmd.Flags().IntVar(&opt.Lines, "lines", 100, "calls at a time")
	return cmd
}
