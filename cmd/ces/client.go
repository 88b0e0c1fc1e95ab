package main

import (
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"customeredge/ces"
	"customeredge/cmd/ces/internal/qrtext"
	"customeredge/internal/admin"
	"customeredge/internal/terminal"
)

func clientCommand(o *ces.Options) *cobra.Command {
	cmd := command("client", "Let in laptops and phones that have the WireGuard app", (*cobra.Command).Help)
	remove := lineCommand("remove NAME", "End a device's access at once", func(cmd *cobra.Command) (string, error) {
		nameStays, err := ces.RemoveClient(cmd.Context(), *o, cmd.Flags().Arg(0))
		return choose(nameStays, "removed; its name is kept, with no device, as the config may still use it", "removed"), err
	})
	remove.Args = cobra.ExactArgs(1)
	cmd.AddCommand(addClientCommand(o), remove, listCommand(o, "list", "List the devices, and when each last connected", admin.Client.Devices, deviceRows))
	return cmd
}

func addClientCommand(o *ces.Options) *cobra.Command {
	var c ces.ClientOptions
	cmd := command("add NAME", "Make a device a host of this site, and print its config and a QR code", func(cmd *cobra.Command) error {
		c.Name = cmd.Flags().Arg(0)
		p, err := ces.AddClient(cmd.Context(), *o, c)
		if err != nil {
			return err
		}
		if _, err := io.WriteString(cmd.OutOrStdout(), p.Text); err != nil {
			return fmt.Errorf("the client is added, but its config is lost; remove it, and add it again: %w", err)
		}
		notes := cmd.ErrOrStderr()
		code, err := qrtext.Draw(p.Text, terminal.Is(notes))
		fmt.Fprintf(notes, "\n%s\nThe device is %s. Scan the code or import the config in its WireGuard app.\n", code, p.Host)
		fmt.Fprintln(notes, "Both hold its private key, which is kept nowhere else.")
		if p.Private {
			fmt.Fprintf(notes, "%s is not a public address. Across the Internet, forward that UDP port, and change the Endpoint or use --endpoint.\n", p.Endpoint)
		}
		return err
	})
	cmd.Long = `Make a device a host of this site, and print the config for its WireGuard app. The config
goes to standard output, and a QR code of it to standard error.

The device reaches what --reach and the config's rules open to it, here and at peers. Its
entry goes in a drop-in file beside the config.`
	cmd.Args = cobra.ExactArgs(1)
	cmd.Flags().StringArrayVar(&c.Reach, "reach", nil, fmt.Sprintf(reachUsage, "the device"))
	cmd.Flags().StringVar(&c.Endpoint, "endpoint", "", "the `HOST[:PORT]` at which the device reaches this site; otherwise an uplink's address")
	cmd.Flags().TextVar(&c.Address, "address", netip.Addr{}, "the device's `ADDRESS` in the tunnel; otherwise a free one")
	cmd.Flags().BoolVar(&c.AllTraffic, "all-traffic", false, "send the device's Internet traffic through this site too")
	return cmd
}

func deviceRows(devices []admin.Device) [][]string {
	rows := [][]string{{"NAME", "ADDRESS", "LAST HANDSHAKE", "FROM", "RECEIVED", "SENT"}}
	for _, d := range devices {
		row := []string{d.Name, d.Address.String(), "none", "", strconv.FormatUint(d.Received, 10), strconv.FormatUint(d.Sent, 10)}
		switch {
		case d.Key == "":
			row = []string{d.Name, "", "has no device", "", "", ""}
		case !d.Handshake.IsZero():
			row[2], row[3] = fmt.Sprint(time.Since(d.Handshake).Round(time.Second), " ago"), d.From.String()
		}
		rows = append(rows, row)
	}
	return rows
}
