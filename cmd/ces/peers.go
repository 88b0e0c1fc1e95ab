package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"customeredge/ces"
	"customeredge/internal/admin"
	"customeredge/internal/inet"
	"customeredge/internal/terminal"
)

func peersCommand(o *ces.Options) *cobra.Command {
	cmd := listCommand(o, "peers", "List the peers, their paths, their sessions and their last refusals", admin.Client.Peers, peerRows)
	cmd.AddCommand(measureCommand(o), blockCommand(o), unblockCommand(o))
	return cmd
}

func measureCommand(o *ces.Options) *cobra.Command {
	var cmd *cobra.Command
	var r admin.MeasureRequest
	measure := func(c admin.Client, ctx context.Context) ([]admin.PeerDetail, error) {
		r.Zone = inet.Canonical(cmd.Flags().Arg(0))
		if err := c.Measure(ctx, r); err != nil {
			return nil, err
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(r.For):
		}
		peers, err := c.Peers(ctx)
		return slices.DeleteFunc(peers, func(p admin.PeerDetail) bool { return p.Zone != r.Zone }), err
	}
	cmd = listCommand(o, "measure ZONE", "Probe the paths to a peer hundreds of times a second, and then show them", measure, peerRows)
	cmd.Args = cobra.ExactArgs(1)
	cmd.Flags().DurationVar(&r.For, "for", 20*time.Second, "probe for this `TIME`, up to 30s")
	return cmd
}

func blockCommand(o *ces.Options) *cobra.Command {
	var d time.Duration
	cmd := lineCommand("block HOST.ZONE", "Refuse a peer's host for a time, and have its own gateway stop it", func(cmd *cobra.Command) (string, error) {
		if d < time.Second {
			return "", errors.New("--for must be 1s or more")
		}
		result, err := block(cmd, o, d)
		return fmt.Sprintf("%s is blocked for %v; sessions ended: %d", terminal.Cell(cmd.Flags().Arg(0)), d, result.Ended), err
	})
	cmd.Args = cobra.ExactArgs(1)
	cmd.Flags().DurationVar(&d, "for", time.Hour, "block it for this `TIME`, up to 720h")
	return cmd
}

func unblockCommand(o *ces.Options) *cobra.Command {
	cmd := lineCommand("unblock HOST.ZONE", "Lift a block", func(cmd *cobra.Command) (string, error) {
		_, err := block(cmd, o, 0)
		return terminal.Cell(cmd.Flags().Arg(0)) + " is no longer blocked", err
	})
	cmd.Args = cobra.ExactArgs(1)
	return cmd
}

func block(cmd *cobra.Command, o *ces.Options, d time.Duration) (admin.BlockResult, error) {
	client, err := gateway(o)
	if err != nil {
		return admin.BlockResult{}, err
	}
	return client.Block(cmd.Context(), admin.BlockRequest{Host: cmd.Flags().Arg(0), For: d})
}

// peerRows puts text of any length in the last column, and gives it further rows.
func peerRows(peers []admin.PeerDetail) [][]string {
	rows := [][]string{{"ZONE", "STATE", "ADDRESS", "RTT", "TRUST", "SESSIONS", "NOTES"}}
	for _, p := range peers {
		row := []string{p.Zone, "down", "", "", "", strconv.Itoa(p.Sessions)}
		if p.Connected {
			row[1], row[2], row[3] = "up", choose(p.Address.IsValid(), p.Address.String(), ""), fmt.Sprintf("%.1f ms", p.RTT)
			if !p.Carries() {
				row[1], row[3] = "stalled", ""
			}
			row[4] = choose(p.Expires.IsZero(), "key", "certificate to "+p.Expires.Local().Format(time.DateOnly))
		}
		for _, note := range peerNotes(p) {
			rows = append(rows, append(row, note))
			row = slices.Repeat([]string{" "}, len(row)) // spaces, since an empty cell gets a dash
		}
	}
	return rows
}

func pathNote(p admin.PeerPath) string {
	name := fmt.Sprintf("%s to %s", cmp.Or(p.Uplink, p.From.String()), choose(p.To.IsValid(), p.To.String(), "an uplink that is down"))
	switch p.Reach {
	case admin.OverTCP:
		name = "TCP to " + p.To.String()
	case admin.Relayed:
		name = "through " + p.Via
	}
	if !p.Up {
		state := choose(p.Since.IsZero(), "being tried", fmt.Sprintf("down for %v", time.Since(p.Since).Round(time.Second)))
		return strings.TrimSuffix(fmt.Sprintf("%s: %s: %s", name, state, p.Cause), ": ")
	}
	return fmt.Sprintf("%s: %s, rtt %.1f ms, loss %.1f%% out %.1f%% in, ipdv %.1f ms, pdv %.1f ms, mtu %d%s",
		name, choose(p.InUse, "in use", choose(p.Copies, "copies media", "standby")), p.RTT, p.LossOut, p.LossIn, p.IPDV, p.PDV,
		p.MTU, choose(p.MTUProbed, "", " (not probed)"))
}

// peerNotes returns at least one, which may be empty.
func peerNotes(p admin.PeerDetail) (notes []string) {
	if p.Cause != "" {
		notes = append(notes, p.Cause)
	}
	if p.Connected {
		notes = append(notes, p.Way())
	}
	if r := p.LastRefusal; r != nil {
		note := fmt.Sprintf("last refusal, %v ago by %s", time.Since(r.At).Round(time.Second), r.By)
		if r.Local != "" && r.Remote != "" {
			note += fmt.Sprintf(", for %s and %s", r.Local, r.Remote)
		}
		notes = append(notes, strings.TrimSuffix(fmt.Sprintf("%s: %s: %s", note, r.Reason, r.Text), ": "))
	}
	for _, path := range p.Paths {
		notes = append(notes, pathNote(path))
	}
	if p.Total() > 0 {
		notes = append(notes, fmt.Sprintf("sent %s, received %s", size(p.SentBytes), size(p.ReceivedBytes)))
	}
	if p.RelayedBytes > 0 {
		notes = append(notes, fmt.Sprintf("we have relayed %.1f MB from it", float64(p.RelayedBytes)/1e6))
	}
	switch t := p.Transit; {
	case t != nil:
		notes = append(notes, fmt.Sprintf("%s %v, ports %d-%d", choose(p.IsAnchor, "our anchor: we have", "transit: it has"), t.Address, t.FirstPort, t.LastPort))
	case p.IsAnchor:
		notes = append(notes, "our anchor, but it has granted no transit: hosts cannot reach the Internet")
	}
	notes = append(notes, subnetNotes(p)...)
	for _, b := range p.Blocks {
		notes = append(notes, fmt.Sprintf("%s is blocked by %s for %v more", b.Host, b.By, time.Until(b.Until).Round(time.Second)))
	}
	if notes == nil {
		return []string{""}
	}
	return notes
}
