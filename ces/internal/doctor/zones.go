package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/miekg/dns"

	"customeredge/ces/internal/config"
	"customeredge/internal/linux/mark"
	"customeredge/internal/linux/sockopt"
)

// checkZones asks each server in dns.zones for its zone.
func (e *examination) checkZones(ctx context.Context, r *report) {
	zones := e.Config.DNSZones
	errs := make([][]error, len(zones))
	var wg sync.WaitGroup
	for i, z := range zones {
		errs[i] = make([]error, len(z.Upstreams))
		for j, u := range z.Upstreams {
			wg.Go(func() { errs[i][j] = e.askZone(ctx, z.Name, u) })
		}
	}
	wg.Wait()

	isAlive := func(err error) bool { return err == nil || errors.Is(err, errDeclined) }
	for i, z := range zones {
		say := r.fault
		if slices.ContainsFunc(errs[i], isAlive) {
			say = r.warn
		}
		for j, err := range errs[i] {
			switch server := z.Upstreams[j].Addr; {
			case errors.Is(err, errDeclined):
				r.warn(fmt.Sprintf("asked for %s, %v", z.Name, err),
					"See that it has that zone, and lets the gateway's address ask for it.")
			case err != nil:
				say(fmt.Sprintf("%s, a server of %s, does not answer: %v", server, z.Name, err),
					"Start it, let the gateway reach that port by UDP and TCP, or correct its address in dns.zones.")
			}
		}
	}
	if len(zones) > 0 {
		r.otherwise("every server in dns.zones answers")
	}
}

// askZone goes the way that the gateway would, since two realms may have the address.
func (e *examination) askZone(ctx context.Context, zone string, u config.ZoneUpstream) error {
	dialer := &net.Dialer{Timeout: patience}
	for _, realm := range e.Config.Realms {
		for _, l := range e.Plan.Links {
			if realm.Name == u.Realm && l.Name == realm.Interface {
				dialer.Control = sockopt.Control(l.Name, mark.Service.On(l.Index))
			}
		}
	}
	_, err := exchange(ctx, dialer, new(dns.Msg).SetQuestion(dns.Fqdn(zone), dns.TypeSOA), u.Addr)
	return err
}
