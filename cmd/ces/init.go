package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"customeredge/ces"
	"customeredge/cmd/ces/internal/propose"
	"customeredge/internal/dnsmasq"
	"customeredge/internal/linux/survey"
)

func initCommand(o *ces.Options) *cobra.Command {
	var choices propose.Choices
	var printOnly bool
	cmd := &cobra.Command{
		Use:   "init [ZONE]",
		Short: "Write a first config, and print what the parent zone and the peers need",
		Long: `Write a first config from this machine's interfaces, make the site's key, and print
the DNS records that delegate the zone and the lines to give a peer. Before those, it
names what is in the gateway's way or would stop working, and the remedy.

A config that exists is never changed. With no arguments, the records and lines
for that one are printed again.`,
		Args: cobra.MaximumNArgs(1),
	}
	cmd.Flags().StringSliceVar(&choices.Uplinks, "uplink", nil, "an `INTERFACE` toward the Internet; otherwise those with a default route")
	cmd.Flags().StringSliceVar(&choices.Realms, "realm", nil, "an `INTERFACE` toward a LAN; otherwise those with a private subnet")
	cmd.Flags().BoolVar(&printOnly, "print", false, "only print the config")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		out := cmd.OutOrStdout()
		if _, err := os.Lstat(o.ConfigFile); err == nil && !printOnly {
			if len(args)+len(choices.Uplinks)+len(choices.Realms) > 0 {
				return fmt.Errorf("%s exists, and was left as it is; edit it, or see the proposal with --print", o.ConfigFile)
			}
			fmt.Fprintf(out, "%s exists, and was left as it is.\n\n", o.ConfigFile)
			return errors.Join(writeSurvey(out, ces.Survey(cmd.Context(), *o)), ces.Introduce(*o, out))
		}
		hostname, _ := os.Hostname() // any zone will do
		if choices.Zone = propose.Zone(hostname); len(args) > 0 {
			choices.Zone = args[0]
		}
		text, findings, err := proposal(cmd.Context(), *o, choices)
		if err != nil {
			return err
		}
		if printOnly {
			_, err = io.WriteString(out, text)
			return errors.Join(err, writeSurvey(cmd.ErrOrStderr(), findings))
		}
		if err := create(o.ConfigFile, text); err != nil {
			return err
		}
		fmt.Fprintf(out, "Wrote %s:\n\n%s\n", o.ConfigFile, text)
		return errors.Join(writeSurvey(out, findings), ces.Introduce(*o, out))
	}
	return cmd
}

func writeSurvey(w io.Writer, findings []ces.Finding) error {
	if len(findings) == 0 {
		return nil
	}
	fmt.Fprint(w, "Before you start the gateway:\n\n")
	err := writeFindings(w, findings)
	fmt.Fprintln(w)
	return err
}

// proposal returns a config that "ces check" accepts, and what a survey finds with it.
func proposal(ctx context.Context, o ces.Options, choices propose.Choices) (string, []ces.Finding, error) {
	machine, err := survey.Read(ctx)
	if err != nil {
		return "", nil, err
	}
	text, err := propose.Config(choices, machine, dnsmasq.Running())
	if err != nil {
		return "", nil, err
	}
	dir, err := os.MkdirTemp("", "ces-init-")
	if err != nil {
		return "", nil, err
	}
	defer os.RemoveAll(dir)
	o.ConfigFile = filepath.Join(dir, "proposal")
	if err := create(o.ConfigFile, text); err != nil {
		return "", nil, err
	}
	o.Log = slog.New(slog.DiscardHandler) // the text and the survey have its warnings
	if err := ces.Check(o); err != nil {
		return "", nil, errors.New(strings.ReplaceAll(err.Error(), dir+"/", ""))
	}
	return text, ces.Survey(ctx, o), nil
}

// create writes a file that does not exist, and leaves none if it fails.
func create(path, text string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	// A config may come to hold the secrets of update keys.
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		os.Remove(path)
	}
	return err
}
