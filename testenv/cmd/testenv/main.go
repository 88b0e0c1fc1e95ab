// Testenv runs two ces sites and a public network in network namespaces, for
// trying things by hand, for the demo and for benchmarks. See docs/testbed.md.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"
)

// options are the flags that commands share.
type options struct {
	name string
	ces  string
}

func main() {
	// A signal must not end us before the bed is removed, and neither must a
	// second one or a closed pipe.
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	err := rootCommand().ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "testenv:", err)
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:               "testenv",
		Short:             "Two ces sites and a public network, in network namespaces",
		SilenceUsage:      true,
		SilenceErrors:     true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	o := new(options)
	root.PersistentFlags().StringVarP(&o.name, "name", "n", "default", "which bed; the checks and benchmarks make their own")
	root.PersistentFlags().StringVar(&o.ces, "ces", "", "the ces binary (default: the one beside testenv, or in PATH)")
	root.AddCommand(
		upCommand(o), downCommand(o), listCommand(),
		shellCommand(o), execCommand(o), captureCommand(o), guestCommand(o),
		demoCommand(o), matrixCommand(o), soakCommand(o),
		standbyDemoCommand(o), standbyBenchCommand(o),
		benchCommand(o), poolCommand(o), scaleCommand(o), waitsCommand(o), exchangesCommand(o), voiceCommand(o),
	)
	return root
}

// reportCommand returns a command that takes no arguments. It puts the path of the gateway's
// binary in ces, which is opt or a field of it, and then calls run with opt.
func reportCommand[T any](o *options, name, short string, run func(context.Context, io.Writer, T) error, opt *T, ces *string) *cobra.Command {
	return &cobra.Command{
		Use:     name,
		Short:   short,
		Args:    cobra.NoArgs,
		PreRunE: o.locate(ces),
		RunE:    func(cmd *cobra.Command, _ []string) error { return run(cmd.Context(), cmd.OutOrStdout(), *opt) },
	}
}

// locate returns a PreRunE that finds the gateway's binary.
func (o *options) locate(ces *string) func(*cobra.Command, []string) error {
	return func(*cobra.Command, []string) (err error) {
		*ces, err = o.findCES()
		return err
	}
}

// findCES returns the absolute path of the gateway's binary.
func (o *options) findCES() (string, error) {
	name := o.ces
	if name == "" {
		if beside, err := exec.LookPath(filepath.Join(ownDir(), "ces")); err == nil {
			return beside, nil
		}
		name = "ces"
	}
	path, err := exec.LookPath(name)
	if err != nil {
		return "", fmt.Errorf("%w: run \"make build\", or give --ces", err)
	}
	return filepath.Abs(path)
}

// ownDir returns the directory of this program, or "/" if that is unknown.
func ownDir() string {
	self, err := os.Executable()
	if err != nil {
		return "/"
	}
	return filepath.Dir(self)
}
