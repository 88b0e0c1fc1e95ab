package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"customeredge/ces"
	"customeredge/internal/admin"
	"customeredge/internal/terminal"
)

func doctorCommand(o *ces.Options) *cobra.Command {
	var asJSON bool
	cmd := command("doctor", "Find what keeps the site from working, and say how to mend it", func(cmd *cobra.Command) error {
		findings := ces.Diagnose(cmd.Context(), *o)
		write := writeFindings
		if asJSON {
			write = writeJSON
		}
		if err := write(cmd.OutOrStdout(), findings); err != nil {
			return err
		}
		if slices.ContainsFunc(findings, func(f ces.Finding) bool { return f.Level == admin.Fault }) {
			return errors.New("the site has a fault")
		}
		return cmd.Context().Err()
	})
	cmd.Long = `Check the config, the kernel's features, ports that another program holds, how
DNS fits the servers that are there, the zone's delegation and the peers. Name the
interfaces, routes and firewall rules that would stop working or change meaning.

It changes nothing, and works whether or not the gateway runs. It exits 1 if it
finds a fault, but not for a warning.`
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func writeFindings(w io.Writer, findings []ces.Finding) error {
	var text strings.Builder
	for _, f := range findings {
		fmt.Fprintf(&text, "%-8s %-11s %s\n", f.Level, f.Check, terminal.Cell(f.Text))
		for line := range strings.Lines(f.Remedy) {
			fmt.Fprintf(&text, "%-22s %s\n", "", terminal.Cell(strings.TrimSuffix(line, "\n")))
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}
