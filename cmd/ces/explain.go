package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"customeredge/ces"
	"customeredge/internal/admin"
	"customeredge/nat"
)

func explainCommand(o *ces.Options) *cobra.Command {
	var q admin.Question
	ask := func(c admin.Client, ctx context.Context) (admin.Explanation, error) { return c.Explain(ctx, q) }
	cmd := listCommand(o, "explain FROM TO PROTO/PORT", "Say what would become of a new flow, and why", ask, explanationRows)
	cmd.Long = cmd.Short + `.

FROM is a host's name, the full name of a peer's host, or an address. Write a private
address as ADDRESS or REALM:ADDRESS. It may be in a peer's subnet.

TO is such a name, or the address that FROM would send to. Either name may be that of
an address, such as 10-1-0-99.office.

Write PROTO/PORT like tcp/22, udp/53 or icmp.`
	cmd.Args = cobra.ExactArgs(3)
	cmd.PreRunE = func(_ *cobra.Command, args []string) (err error) {
		q.From, q.To = args[0], args[1]
		q.Proto, q.Port, err = parseService(args[2])
		return err
	}
	return cmd
}

func parseService(text string) (nat.Proto, uint16, error) {
	name, number, _ := strings.Cut(strings.ToLower(text), "/")
	port, err := strconv.ParseUint(number, 10, 16)
	for _, proto := range []nat.Proto{nat.TCP, nat.UDP, nat.ICMP} {
		if name == proto.String() && (proto == nat.ICMP && number == "" || proto != nat.ICMP && err == nil) {
			return proto, uint16(port), nil
		}
	}
	return 0, 0, fmt.Errorf("%q is not a service; write it like tcp/22, udp/53 or icmp", text)
}

func explanationRows(x admin.Explanation) [][]string {
	party := func(p admin.Party) string {
		words := []string{p.Name, choose(p.Address.IsValid(), p.Address.String(), ""), choose(p.Realm != "", "realm "+p.Realm, "")}
		return strings.Join(slices.DeleteFunc(words, func(w string) bool { return w == "" }), ", ")
	}
	var path string
	if x.Peer != nil {
		path = x.Peer.Zone + ": " + x.Peer.Way()
	}
	rows := [][]string{
		{"from", party(x.From)}, {"to", party(x.To)}, {"rule", x.Rule},
		{"sent as", x.Sent}, {"delivered as", x.Delivered}, {"ALG", x.ALG}, {"path", path},
		{"verdict", choose(x.Admitted, "admitted", "dropped: "+x.Reason)}, {"remedy", x.Remedy},
	}
	for line := range strings.SplitSeq(x.Config, "\n") {
		rows = append(rows, []string{" ", line})
	}
	return slices.DeleteFunc(rows, func(row []string) bool { return row[1] == "" })
}
