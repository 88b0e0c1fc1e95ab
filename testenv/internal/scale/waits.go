package scale

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"customeredge/testenv/internal/testbed"
)

// extraWait is the target: how much longer than at rest a probe may wait.
const extraWait = 15 * time.Millisecond

// WaitOptions say how to run [Waits].
type WaitOptions struct {
	CES   string // the gateway's binary
	Flows int
	Watch time.Duration // how long to probe from the start of each event, at least
}

// An event is something that makes a full gateway look at all that it has.
type event struct {
	name  string
	cause func(context.Context) error
}

// Waits writes how long new flows and lookups take while a full gateway does its
// housekeeping. A missed target is printed, and is no error.
func Waits(ctx context.Context, w io.Writer, opt WaitOptions) (err error) {
	if err := checkLoad(opt.Flows); err != nil {
		return err
	}
	s, err := newSite(ctx, opt.CES)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.close()) }()
	if err := s.fill(ctx, opt.Flows); err != nil {
		return err
	}
	if err := s.addSpareUplink(ctx); err != nil {
		return err
	}
	p, err := s.newProbe(ctx)
	if err != nil {
		return err
	}

	const line = "%-20s %-8v %-26v %-26v %v\n"
	fmt.Fprintf(w, "Waits in ms among %d flows: the median, the 99th percentile and the longest.\n\n", opt.Flows)
	fmt.Fprintf(w, line, "During", "Probes", "A new flow", "A lookup", "Longest, beyond that at rest")
	var rest waits
	for i, e := range s.events() {
		got, err := p.during(ctx, opt.Watch, e.cause)
		if err != nil {
			return fmt.Errorf("%s: %w", e.name, err)
		}
		result := ""
		if i == 0 {
			rest = got
		} else {
			extra := max(slices.Max(got.flows)-slices.Max(rest.flows), slices.Max(got.lookups)-slices.Max(rest.lookups))
			result = fmt.Sprintf("%.1f; %s", milliseconds(extra), verdict(milliseconds(extra), milliseconds(extraWait)))
		}
		fmt.Fprintf(w, line, e.name, len(got.flows), spread(got.flows), spread(got.lookups), result)
	}
	return nil
}

func (s *site) events() []event {
	list := func(table string) func(context.Context) error {
		return func(ctx context.Context) error { return s.gw.DiscardCES(ctx, table) }
	}
	return []event{
		{"rest", func(ctx context.Context) error { _, err := s.check(ctx); return err }},
		{"ces flows", list("flows")},
		{"ces hosts", list("hosts")},
		{"a reload", s.reloadWithNewRules},
		{"an MTU change", func(ctx context.Context) error { return s.ip(ctx, "link set wan0 mtu 1400") }},
		{"an uplink failover", s.failOver}, // last, as it ends the flows
	}
}

// addSpareUplink must come after the filling. The gateway checks two uplinks with packets
// of its own, which the filling would take for its traffic.
func (s *site) addSpareUplink(ctx context.Context) error {
	if _, err := s.gw.OpenTUN("wan1"); err != nil {
		return err
	}
	if err := s.ip(ctx, "link set wan1 up", "address add 192.0.2.1/24 dev wan1", "route add default dev wan1 metric 100"); err != nil {
		return err
	}
	s.gw.Config.Uplinks = append(s.gw.Config.Uplinks, &testbed.Uplink{Interface: "wan1"})
	return s.gw.Reload(ctx)
}

// reloadWithNewRules gives every flow a rule to be checked against, and every host a new share.
func (s *site) reloadWithNewRules(ctx context.Context) error {
	for _, r := range s.gw.Config.Realms {
		r.Deny = []testbed.Denial{{To: []string{"public"}, Ports: []string{"tcp/25"}}}
	}
	s.gw.Config.Limits.FlowsPerHost = 30000
	if err := s.gw.Reload(ctx); err != nil {
		return err
	}
	_, err := s.check(ctx)
	return err
}

// failOver returns when the flows on the first uplink have ended.
func (s *site) failOver(ctx context.Context) error {
	if _, err := s.check(ctx); err != nil {
		return err
	}
	if err := s.ip(ctx, "link set wan0 down"); err != nil {
		return err
	}
	return testbed.Until(ctx, func() error {
		status, err := s.gw.Status(ctx)
		// The probes have no public ports, and a call's pinholes keep theirs.
		if err == nil && status.Mappings > status.Pinholes {
			err = fmt.Errorf("%d public ports are still in use", status.Mappings)
		}
		return err
	})
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }

func spread(waits []time.Duration) string {
	sorted := slices.Sorted(slices.Values(waits))
	at := func(percent int) float64 { return milliseconds(sorted[(len(sorted)-1)*percent/100]) }
	return fmt.Sprintf("%.2f, %.2f, %.1f", at(50), at(99), at(100))
}

func dnsServer() netip.AddrPort { return netip.AddrPortFrom(router(0), 53) }
