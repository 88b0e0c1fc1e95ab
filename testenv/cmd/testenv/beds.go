package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"customeredge/testenv/internal/testbed"
)

func upCommand(o *options) *cobra.Command {
	var bare, fastPath bool
	cmd := &cobra.Command{
		Use:   "up",
		Short: "Bring a bed up, and keep it until Ctrl-C or \"down\"",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			ces, err := o.findCES()
			if err != nil {
				return err
			}
			topo := testbed.Standard()
			for _, c := range topo.Configs() {
				c.FastPath = fastPath
			}
			bed, err := testbed.Up(topo, testbed.Options{Name: o.name, CES: ces})
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, bed.Close()) }()

			ctx := cmd.Context()
			if err := start(ctx, bed, bare); err != nil {
				return err
			}
			describe(cmd.OutOrStdout(), topo, bed)
			<-ctx.Done()
			return nil
		},
	}
	cmd.Flags().BoolVar(&bare, "bare", false, "write the gateways' configuration, but start only the resolver")
	cmd.Flags().BoolVar(&fastPath, "fast-path", true, "let the gateways use eBPF")
	return cmd
}

func start(ctx context.Context, bed *testbed.Bed, bare bool) error {
	if !bare {
		if err := bed.Start(ctx); err != nil {
			return err
		}
		return bed.StartServices(ctx)
	}
	for _, g := range bed.Gateways() {
		if err := g.WriteConfig(ctx); err != nil {
			return err
		}
	}
	return bed.StartResolvers(ctx)
}

func describe(w io.Writer, topo *testbed.Topology, bed *testbed.Bed) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "HOST\tINTERFACE\tNETWORK\tADDRESS")
	for _, n := range topo.Nodes {
		for _, ifc := range n.Interfaces {
			for _, addr := range ifc.Addrs {
				fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", n.Name, ifc.Name, ifc.Network, addr)
			}
		}
	}
	table.Flush()
	fmt.Fprintf(w, `
Logs and files are in %[2]s. In another terminal, try:
  testenv -n %[1]s exec hosta curl http://hostb.cesb.test/
  testenv -n %[1]s exec gwa ces flows -c ces.yaml
  testenv -n %[1]s shell hosta

Bed %[1]s is up. Ctrl-C takes it down.
`, bed.Name, bed.Dir())
}

func downCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:   "down",
		Short: "Remove a bed and end its programs, even if its owner was killed",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return testbed.Down(cmd.Context(), o.name) },
	}
}

func listCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "List the beds on this machine",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			beds, err := testbed.List()
			if err != nil {
				return err
			}
			table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			fmt.Fprintln(table, "NAME\tOWNER\tHOSTS")
			for _, b := range beds {
				owner := "gone"
				if b.Owner != 0 {
					owner = strconv.Itoa(b.Owner)
				}
				fmt.Fprintf(table, "%s\t%s\t%s\n", b.Name, owner, strings.Join(b.Hosts, " "))
			}
			return table.Flush()
		},
	}
}
