package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"customeredge/ces"
)

const reachUsage = "let %s reach `TARGET[:PORTS]`, such as web:tcp/80,tcp/443; TARGET is a host, a realm, or local for every realm; repeat it for more"

func addPairingFlags(cmd *cobra.Command, p *ces.Pairing) {
	cmd.Flags().StringArrayVar(&p.Reach, "reach", nil, fmt.Sprintf(reachUsage, "the other site"))
	cmd.Flags().StringSliceVar(&p.Locators, "locator", nil, "the `HOST[:PORT]` at which the other site reaches this one; otherwise the uplinks' addresses")
	cmd.Flags().BoolVar(&p.Relay, "relay", false, "relay between the other site and each other peer that has --relay too")
}

func inviteCommand(o *ces.Options) *cobra.Command {
	var (
		pairing ces.Pairing
		zone    string
		openFor time.Duration
	)
	cmd := command("invite", "Print a token with which one other site can become a peer", func(cmd *cobra.Command) error {
		i, err := ces.Invite(cmd.Context(), *o, pairing, zone, openFor)
		if err != nil {
			return err
		}
		notes := cmd.ErrOrStderr()
		next := "The other site will call " + strings.Join(i.Locators, " or ") + "."
		if len(pairing.Via) > 0 {
			next = `The other site will get a reply, for "ces join" here.`
		}
		fmt.Fprintf(notes, "Invitation %s works once, until %s. %s\n", i.ID, i.Expires.Format("2006-01-02 15:04 MST"), next)
		if i.Private {
			fmt.Fprintln(notes, "No uplink has a public address. Across the Internet, forward that port (TCP and UDP) and use --locator, or invite from the other site.")
		}
		fmt.Fprintln(notes, `Keep this token secret, and give it to "ces join" there:`)
		_, err = fmt.Fprintln(cmd.OutOrStdout(), i.Token)
		return err
	})
	cmd.Long = `Print a token with which one other site can become a peer, by "ces join". It works once,
until it expires or is withdrawn. That site must be able to reach this one's CETP port.
If neither can reach the other, use --via.

The new peer reaches only what --reach and the config's rules open to it. Its entry goes
in a drop-in file beside the config.`
	addPairingFlags(cmd, &pairing)
	cmd.Flags().StringSliceVar(&pairing.Via, "via", nil, "the `ZONE` of a peer of both sites that relays between them")
	cmd.Flags().StringVar(&zone, "zone", "", "let only the site with this `ZONE` use the token")
	cmd.Flags().DurationVar(&openFor, "for", 24*time.Hour, "keep the invitation open for this `TIME`, up to 720h")

	withdraw := lineCommand("withdraw ID", "Close an invitation that has not been used", func(cmd *cobra.Command) (string, error) {
		return "withdrawn", ces.Withdraw(cmd.Context(), *o, cmd.Flags().Arg(0))
	})
	withdraw.Args = cobra.ExactArgs(1)
	cmd.AddCommand(invitationsCommand(o), withdraw)
	return cmd
}

func invitationsCommand(o *ces.Options) *cobra.Command {
	var asJSON bool
	cmd := command("list", "List the invitations, and who has used them", func(cmd *cobra.Command) error {
		list, err := ces.Invitations(o.ConfigFile)
		if err != nil {
			return err
		}
		return show(cmd.OutOrStdout(), asJSON, list, invitationRows)
	})
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func invitationRows(list []ces.Invitation) [][]string {
	rows := [][]string{{"ID", "STATE", "EXPIRES", "ZONE", "REACH"}}
	for _, i := range list {
		rows = append(rows, []string{i.ID, i.State, i.Expires.Local().Format(time.DateTime), cmp.Or(i.Zone, "any"), strings.Join(i.Reach, " ")})
	}
	return rows
}

func joinCommand(o *ces.Options) *cobra.Command {
	var pairing ces.Pairing
	cmd := lineCommand("join TOKEN", "Become a peer of the site that made a token", func(cmd *cobra.Command) (string, error) {
		token := strings.Join(cmd.Flags().Args(), "") // mail may have put spaces in it
		if token == "-" {
			const longest = 32 << 10
			text, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), longest))
			if err != nil {
				return "", err
			}
			token = string(text)
		}
		return ces.Join(cmd.Context(), *o, pairing, token)
	})
	cmd.Long = `Become a peer of the site at which "ces invite" printed a token. With - for TOKEN, it is
read from standard input, and so stays out of the shell's history.

The new peer reaches only what --reach and the config's rules open to it. Its entry goes
in a drop-in file beside the config.`
	cmd.Args = cobra.MinimumNArgs(1)
	addPairingFlags(cmd, &pairing)
	return cmd
}

func unpairCommand(o *ces.Options) *cobra.Command {
	cmd := lineCommand("unpair ZONE", "Remove a peer that was added by invite or join, at once", func(cmd *cobra.Command) (string, error) {
		return `unpaired; the other site goes on calling until it runs "ces unpair" too`, ces.Unpair(cmd.Context(), *o, cmd.Flags().Arg(0))
	})
	cmd.Args = cobra.ExactArgs(1)
	return cmd
}
