// Package takeover has a site of two routers carry calls, transfers and logins, and checks that
// those outlast whatever is done to the routers. The tests, the demo and the benchmark share it.
package takeover

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"customeredge/testenv/internal/testbed"
)

const publicServer = "sip." + testbed.PublicZone

// Programs are those that a scene runs.
var Programs = []string{"keepalived", "nats-server", "unbound", "kamailio", "baresip", "vsftpd", "curl", "ssh", "sshd"}

// Topology returns the standard one less its guests, with gwa2 as a second router at site A.
func Topology() *testbed.Topology {
	t := testbed.Standard().Keep("dns", "gwa", "hosta", "hostc", "twin", "sipa", "gwb", "hostb", "sipb", "hostd", "sippub")
	t.Node("gwa").Gateway.Realms[0].PortMapping = true
	t.AddStandby("gwa", "gwa2")
	return t
}

// A Scene is a bed with a pair, and what is going on through that.
type Scene struct {
	*testbed.Bed
	Pair testbed.Pair

	phones  atomic.Int32 // how many have been started
	calls   []*call
	uploads []*upload
	login   *login
	cached  map[string]netip.Addr // hosta's proxy addresses, by the host that each means
}

// Start starts the routers and the servers on a bed of [Topology], and then a call between the sites,
// one to a public phone, FTP uploads to the other site and to the public, and an SSH session.
func Start(ctx context.Context, bed *testbed.Bed) (s *Scene, err error) {
	s = &Scene{Bed: bed, calls: make([]*call, 2), uploads: make([]*upload, 2), cached: make(map[string]netip.Addr)}
	var group errgroup.Group
	group.Go(func() (err error) { s.Pair, err = bed.StartWithPair(ctx); return err })
	for host, domain := range map[string]string{"sipa": "sip.cesa.test", "sipb": "sip.cesb.test", "sippub": publicServer} {
		group.Go(func() error { _, err := bed.Host(host).StartSIPServer(ctx, domain); return err })
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	group.Go(func() (err error) {
		s.calls[0], err = s.dial(ctx, "between the sites", party{"hosta", "sip.cesa.test", ""}, party{"hostb", "sip.cesb.test", ""})
		return err
	})
	group.Go(func() (err error) {
		s.calls[1], err = s.dial(ctx, "to a public phone", party{"hostc", publicServer, "tcp"}, party{"hostd", publicServer, ""})
		return err
	})
	for i, server := range []string{"hostb.cesb.test", "hostd." + testbed.PublicZone} {
		group.Go(func() (err error) { s.uploads[i], err = startUpload(ctx, bed, "twin", server); return err })
	}
	group.Go(func() (err error) { s.login, err = logIn(ctx, bed.Host("hosta"), bed.Host("hostd")); return err })
	group.Go(func() error { return s.lookUp(ctx, "hostc.cesa.test", "twin.cesa.test", "hostb.cesb.test") })
	return s, group.Wait()
}

func (s *Scene) lookUp(ctx context.Context, names ...string) (err error) {
	for _, name := range names {
		host, _, _ := strings.Cut(name, ".")
		if err = s.Host(host).StartHTTP(80); err == nil {
			s.cached[host], err = s.Host("hosta").Lookup(ctx, name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// An Event is something that is done to the active router.
type Event func(context.Context, *testbed.Router) error

// HandOver is an Event.
func HandOver(ctx context.Context, r *testbed.Router) error {
	_, err := r.CES(ctx, "standby", "handover")
	return err
}

// PowerOff is an Event.
func PowerOff(ctx context.Context, r *testbed.Router) error { return r.PowerOff(ctx) }

// A Gap is the longest that either phone of a call got no audio.
type Gap struct {
	Call   string
	Length time.Duration
}

// Outlast has an event move the site to the other router. It then checks that each phone hears
// its call, that a phone which had registered rings, and that cached addresses mean the same hosts.
func (s *Scene) Outlast(ctx context.Context, event Event) (gaps []Gap, err error) {
	idle, err := s.phone(ctx, party{"twin", publicServer, ""}, 0)
	if err != nil {
		return nil, err
	}
	defer idle.Kill()
	for _, c := range s.calls {
		if err := c.record(ctx); err != nil {
			return nil, err
		}
	}
	active, standby, err := s.Pair.Settle(ctx)
	if err == nil {
		err = active.AwaitCopied(ctx) // a power cut loses what is still on its way, as the registration may be
	}
	if err != nil {
		return nil, err
	}
	began := time.Now()
	if err := errors.Join(event(ctx, active), standby.AwaitActive(ctx)); err != nil {
		return nil, err
	}
	gaps = make([]Gap, len(s.calls))
	var group errgroup.Group
	for i, c := range s.calls {
		group.Go(func() (err error) { gaps[i], err = c.gapSince(ctx, began); return err })
	}
	if err := group.Wait(); err != nil { // before more is asked of the processors
		return nil, err
	}
	return gaps, errors.Join(s.ring(ctx, idle), s.checkCached(ctx))
}

func (s *Scene) checkCached(ctx context.Context) error {
	for host, proxy := range s.cached {
		page, err := s.Host("hosta").Run(ctx, "curl", "-sS", "-m20", "http://"+proxy.String())
		if err == nil && !strings.HasPrefix(page, host+" sees ") {
			err = fmt.Errorf("%s meant %s, and now gives %q", proxy, host, page)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// AwaitUploads waits until more of each has arrived.
func (s *Scene) AwaitUploads(ctx context.Context) error {
	return errors.Join(s.uploads[0].awaitGrowth(ctx), s.uploads[1].awaitGrowth(ctx))
}

// Finish checks that the uploads are whole, that the idle SSH session answers, and that a hang-up
// at the far end of each call gets through.
func (s *Scene) Finish(ctx context.Context) error {
	var group errgroup.Group
	for _, u := range s.uploads {
		group.Go(func() error { return u.finish(ctx) })
	}
	for _, c := range s.calls {
		group.Go(func() error { return errors.Join(c.phones[1].HangUp(), c.phones[0].Ended(ctx)) })
	}
	group.Go(func() error { return s.login.echo(ctx, "still here") })
	return group.Wait()
}
