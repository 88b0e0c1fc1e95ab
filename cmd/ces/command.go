package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"customeredge/ces"
	"customeredge/internal/admin"
	"customeredge/internal/terminal"
)

// command takes no arguments, unless its caller sets Args.
func command(name, summary string, run func(*cobra.Command) error) *cobra.Command {
	return &cobra.Command{
		Use:   name,
		Short: summary,
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return run(cmd) },
	}
}

// showUsageForWrongArgs covers cmd and all below it. Cobra would only give the number of arguments.
func showUsageForWrongArgs(cmd *cobra.Command) {
	if check := cmd.Args; check != nil {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if err := check(cmd, args); err != nil {
				return fmt.Errorf("%w\nusage: %s", err, cmd.UseLine())
			}
			return nil
		}
	}
	for _, sub := range cmd.Commands() {
		showUsageForWrongArgs(sub)
	}
}

// lineCommand prints the line that run returns.
func lineCommand(name, summary string, run func(*cobra.Command) (string, error)) *cobra.Command {
	return command(name, summary, func(cmd *cobra.Command) error {
		line, err := run(cmd)
		if err == nil {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), line)
		}
		return err
	})
}

// listCommand prints a document from the running gateway, as a table or as JSON.
func listCommand[T any](o *ces.Options, name, summary string, fetch func(admin.Client, context.Context) (T, error), rows func(T) [][]string) *cobra.Command {
	var asJSON bool
	cmd := command(name, summary, func(cmd *cobra.Command) error {
		client, err := gateway(o)
		if err != nil {
			return err
		}
		giveWayToPackets()
		document, err := fetch(client, cmd.Context())
		if err != nil {
			return err
		}
		return show(cmd.OutOrStdout(), asJSON, document, rows)
	})
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// gateway returns a client for the gateway that runs with the config.
func gateway(o *ces.Options) (admin.Client, error) {
	socket, err := ces.ControlSocket(o.ConfigFile)
	return admin.Client(socket), err
}

func show[T any](out io.Writer, asJSON bool, document T, rows func(T) [][]string) error {
	if asJSON {
		return writeJSON(out, document)
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, row := range rows(document) {
		for i, text := range row {
			row[i] = terminal.Cell(text)
		}
		fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	return w.Flush()
}

func writeJSON[T any](out io.Writer, document T) error {
	enc := json.NewEncoder(out)
	enc.SetIndent("", "  ")
	enc.SetEscapeHTML(false)
	return enc.Encode(document)
}

func choose(b bool, yes, no string) string {
	if b {
		return yes
	}
	return no
}
