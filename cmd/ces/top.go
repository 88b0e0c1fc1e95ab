package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"customeredge/ces"
	"customeredge/internal/admin"
	"customeredge/internal/terminal"
)

const clearScreen = "\x1b[H\x1b[2J"

func topCommand(o *ces.Options) *cobra.Command {
	var interval time.Duration
	var count, rows uint
	var asJSON bool
	cmd := command("top", "Show who is using the line, as it happens", func(cmd *cobra.Command) error {
		if interval < 100*time.Millisecond {
			return errors.New("--interval must be at least 100ms")
		}
		client, err := gateway(o)
		if err != nil {
			return err
		}
		giveWayToPackets()
		ctx, out := cmd.Context(), cmd.OutOrStdout()
		was, err := client.Traffic(ctx)
		for n := uint(0); err == nil && (count == 0 || n < count); n++ {
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(interval):
			}
			var now admin.Traffic
			if now, err = client.Traffic(ctx); err == nil {
				err = showRates(out, asJSON, ratesBetween(was, now, int(rows)))
			}
			was = now
		}
		if errors.Is(err, context.Canceled) {
			return nil
		}
		return err
	})
	flags := cmd.Flags()
	flags.DurationVar(&interval, "interval", 2*time.Second, "the `TIME` between two screens")
	flags.UintVar(&count, "count", 0, "stop after `N` screens; otherwise run until Ctrl-C")
	flags.UintVar(&rows, "rows", 6, "show `N` each of hosts, peers and flows")
	flags.BoolVar(&asJSON, "json", false, "print a JSON document for each screen")
	return cmd
}

// rates is one screen.
type rates struct {
	Time     time.Time `json:"time"`
	Internet rate      `json:"internet"`
	Hosts    []rate    `json:"hosts"`
	Peers    []rate    `json:"peers"`
	Flows    []rate    `json:"flows"`
	IPv6     bool      `json:"native_ipv6,omitempty"`
}

type rate struct {
	admin.Talker
	Up   float64 `json:"sent_bits_per_second"`
	Down float64 `json:"received_bits_per_second"`
}

func ratesBetween(was, now admin.Traffic, rows int) rates {
	seconds := now.Time.Sub(was.Time).Seconds()
	rateOf := func(t admin.Talker, before admin.Volume) rate {
		if seconds <= 0 || t.SentBytes < before.SentBytes || t.ReceivedBytes < before.ReceivedBytes { // the gateway or the flow is a new one
			return rate{Talker: t}
		}
		return rate{t, 8 * float64(t.SentBytes-before.SentBytes) / seconds, 8 * float64(t.ReceivedBytes-before.ReceivedBytes) / seconds}
	}
	// One that was not listed before started from nothing, unless the list may have left it out.
	fastest := func(old, talkers []admin.Talker, wasComplete bool) []rate {
		before := make(map[string]admin.Volume)
		for _, t := range old {
			before[t.Name] = t.Volume
		}
		list := []rate{}
		for _, t := range talkers {
			if v, ok := before[t.Name]; ok || wasComplete {
				list = append(list, rateOf(t, v))
			}
		}
		slices.SortStableFunc(list, func(a, b rate) int { return cmp.Compare(b.Up+b.Down, a.Up+a.Down) })
		return list[:min(len(list), max(rows, 0))]
	}
	return rates{
		Time: now.Time, IPv6: now.IPv6, Internet: rateOf(admin.Talker{Name: "Internet", Volume: now.Internet}, was.Internet),
		Hosts: fastest(was.Hosts, now.Hosts, !was.Truncated), Peers: fastest(was.Peers, now.Peers, !was.Truncated),
		Flows: fastest(asTalkers(was.Flows), asTalkers(now.Flows), false),
	}
}

func asTalkers(flows []admin.Flow) (list []admin.Talker) {
	for _, f := range flows {
		name := fmt.Sprintf("%s %s:%d > %s:%d", f.Proto, f.From, f.Sent.Src.Port(), f.To, f.Sent.Dst.Port())
		list = append(list, admin.Talker{Name: name, Volume: f.Volume})
	}
	return list
}

func showRates(out io.Writer, asJSON bool, r rates) error {
	if asJSON {
		return writeJSON(out, r)
	}
	var screen strings.Builder
	if terminal.Is(out) {
		screen.WriteString(clearScreen)
	}
	_ = show(&screen, false, r, rateRows) // a builder does not fail
	if r.IPv6 {
		screen.WriteString("Native IPv6 is not counted.\n")
	}
	_, err := fmt.Fprintln(out, screen.String())
	return err
}

func rateRows(r rates) (rows [][]string) {
	section := func(title string, list ...rate) {
		rows = append(rows, []string{title, "SENDING", "RECEIVING", "SENT", "RECEIVED"})
		for _, t := range list {
			rows = append(rows, []string{t.Name, scaled(t.Up, "b/s"), scaled(t.Down, "b/s"), size(t.SentBytes), size(t.ReceivedBytes)})
		}
	}
	section(r.Time.Local().Format(time.TimeOnly), r.Internet)
	section("HOST", r.Hosts...)
	section("PEER", r.Peers...)
	section("FLOW", r.Flows...)
	return rows
}

// size has no space in it, so that a listing's columns can be split at spaces.
func size(bytes uint64) string { return scaled(float64(bytes), "B") }

func scaled(n float64, unit string) string {
	prefixes := []string{"", "k", "M", "G", "T", "P", "E"}
	for n >= 999.5 && len(prefixes) > 1 {
		n, prefixes = n/1000, prefixes[1:]
	}
	return fmt.Sprintf("%.3g%s%s", n, prefixes[0], unit)
}
