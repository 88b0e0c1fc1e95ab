package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"customeredge/ces"
	"customeredge/internal/admin"
	"customeredge/internal/inet"
	"customeredge/internal/terminal"
)

const traceCaveat = "Packets on the fast path are not seen: of most flows, only the first packet shows."

func traceCommand(o *ces.Options) *cobra.Command {
	var filter admin.Filter
	var address string
	var asJSON bool
	cmd := command("trace", "Show each verdict and ALG edit as it happens", func(cmd *cobra.Command) (err error) {
		filter.Host = inet.Canonical(filter.Host)
		if filter.Address, err = parseTraceAddress(address); err != nil {
			return err
		}
		client, err := gateway(o)
		if err != nil {
			return err
		}
		given := make(remedies)
		show := func(ev admin.Event) error {
			if asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(ev)
			}
			_, err := fmt.Fprint(cmd.OutOrStdout(), terminal.Cell(traceLine(ev)), "\n", given.once(ev.Advice))
			return err
		}
		attached := func() { fmt.Fprintln(cmd.ErrOrStderr(), "Tracing until Ctrl-C.", traceCaveat) }
		if err := client.Trace(cmd.Context(), filter, attached, show); !errors.Is(err, context.Canceled) {
			return err
		}
		return nil
	})
	cmd.Long = cmd.Short + ".\n" + traceCaveat
	flags := cmd.Flags()
	flags.StringVar(&filter.Host, "host", "", "show only what goes to or from the host with this `NAME`")
	flags.StringVar(&address, "address", "", "show only this `ADDRESS` or prefix, before or after translation")
	flags.Uint16Var(&filter.Port, "port", 0, "show only this `PORT`, before or after translation")
	flags.BoolVar(&filter.Drops, "drops", false, "show only drops and refusals")
	flags.BoolVar(&asJSON, "json", false, "print a line of JSON for each event")
	return cmd
}

func parseTraceAddress(s string) (netip.Prefix, error) {
	if s == "" {
		return netip.Prefix{}, nil
	}
	p, err := netip.ParsePrefix(s)
	if a, addrErr := netip.ParseAddr(s); addrErr == nil {
		p, err = a.Prefix(a.BitLen())
	}
	if err != nil {
		return p, fmt.Errorf("--address %q is not an address or prefix; for a name, use --host", s)
	}
	return p, nil
}

func traceLine(ev admin.Event) string {
	line := fmt.Sprintf("%s %-7s", ev.Time.Local().Format("15:04:05.000"), ev.Verdict)
	add := func(when bool, format string, args ...any) {
		if when {
			line += fmt.Sprintf(format, args...)
		}
	}
	add(ev.Lost > 0, " %d events, because the output was read too slowly", ev.Lost)
	add(ev.Interface != "", " %s", ev.Interface)
	add(ev.From != "", " %s %s > %s", ev.Proto, ev.From, ev.To)
	add(ev.Flags != "", " [%s]", ev.Flags)
	add(ev.ALG != "", "  %s", ev.ALG)
	if ev.Verdict == admin.Edit {
		add(ev.Field != "", " %s", ev.Field)
		return line + ": " + strconv.Quote(ev.Before) + " => " + strconv.Quote(ev.After)
	}
	add(ev.Sent.Dst.IsValid(), "  %s > %s", ev.Sent.Src, ev.Sent.Dst)
	add(ev.Verdict == admin.Forward, " => %s > %s", ev.Delivered.Src, ev.Delivered.Dst)
	add(ev.Reason != "", "  %s: %s", ev.Reason, ev.Why)
	add(ev.AfterCall, " (after hang-up)")
	add(ev.LateAnswer, " (late answer)")
	return line
}

// remedies are those that a trace has printed, so that a retry does not repeat one.
type remedies map[admin.Advice]bool

func (given remedies) once(a admin.Advice) (text string) {
	const most = 1024
	if a.Remedy == "" || given[a] {
		return ""
	}
	if len(given) == most {
		clear(given)
	}
	given[a] = true
	for line := range strings.SplitSeq(strings.TrimSpace(a.Remedy+"\n"+a.Config), "\n") {
		text += "    " + terminal.Cell(line) + "\n"
	}
	return text
}
