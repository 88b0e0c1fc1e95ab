package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"customeredge/testenv/internal/guest"
)

// inGuest is a script whose arguments are a directory, the path of ces, and a command to run.
// It sets CI, so that a test that lacks something in the guest fails and is not skipped.
const inGuest = `cd "$1"; export CES_BINARY="$2" PATH="${2%/*}:$PATH" CI=true; shift 2; "$@"`

func guestCommand(o *options) *cobra.Command {
	var ces, kernel string
	cmd := &cobra.Command{
		Use:     "guest COMMAND [ARG...]",
		Short:   "Run a command in a virtual machine with Debian's kernel",
		Args:    cobra.MinimumNArgs(1),
		PreRunE: o.locate(&ces),
		RunE: func(cmd *cobra.Command, args []string) error {
			dir, err := os.Getwd()
			if err != nil {
				return err
			}
			shares := []string{dir, filepath.Dir(ces)}
			if filepath.IsAbs(args[0]) { // as from "go test -exec"
				shares = append(shares, filepath.Dir(args[0]))
			}
			slices.Sort(shares) // a directory before those in it
			g, err := guest.Boot(cmd.Context(), guest.Options{Kernel: kernel, Shares: slices.Compact(shares)})
			if err != nil {
				return err
			}
			defer g.Close()
			if err := g.Run(cmd.Context(), os.Stdout, inGuest, append([]string{dir, ces}, args...)...); err != nil {
				return fmt.Errorf("%w; the console has:\n%s", err, g.Console())
			}
			return nil
		},
	}
	cmd.Flags().StringVarP(&kernel, "kernel", "k", "6.1", "6.1 or 6.12")
	cmd.Flags().SetInterspersed(false) // flags after COMMAND are its own
	return cmd
}
