package ces

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/standby"
	"customeredge/ces/internal/state"
	"customeredge/ces/internal/watch"
	"customeredge/cetp"
	"customeredge/internal/admin"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/wait"
)

// ErrSteppedDown is how [Run] ends when the other router of a pair has taken over. Run it again,
// with new ALGs, for this one to stand by.
var ErrSteppedDown = errors.New("the other router has taken over")

const (
	// handOverTime bounds the wait for keepalived to move the addresses.
	handOverTime = 3 * time.Second
	// unwatchedTime is how long keepalived may go without checking on us.
	unwatchedTime = 10 * time.Second
	// reviewInterval is how often the handicap is worked out, if nothing has happened.
	reviewInterval = 100 * time.Millisecond
)

var (
	keepalivedFault = subject{"standby", admin.Fault, "this router cannot take or give up the virtual addresses",
		`Start keepalived with the config from "ces standby init", after ces.`}
	virtualFault = subject{"standby", admin.Fault, "this router has only some of the virtual addresses",
		`Run "ces standby init" again if the config has changed, and restart keepalived.`}
	carrierFault = subject{"standby", admin.Warning, "this router is active only if its partner is no better off",
		"Look at the cable, and at the switch."}
	cutOffFault = subject{"standby", admin.Warning, "this router seems cut off from the Internet",
		`Look at its uplinks, and at "watch" in the config.`}
)

// A pair is the gateway's part in a site of two routers. One run goes through its stages at most once:
//
//	stand by (understudy.go) ─▶ take over, serve, step down (takeover.go)
//
// This file has what goes on through all of them: it follows the virtual addresses, and
// tells keepalived and the partner how this router is.
type pair struct {
	g       *gateway
	started time.Time
	virtual map[string][]netip.Prefix
	link    *standby.Link
	feed    *standby.Feed
	copy    *standby.Copy // to take over from; nil if there is none
	cfg     atomic.Pointer[config.Config]

	gained, lost chan struct{} // closed when it has all the addresses, and when it then has none
	serving      atomic.Bool
	checked      atomic.Pointer[time.Time] // by keepalived; nil until it has
	handingOver  atomic.Int32              // how many are waiting for that

	mu      sync.Mutex
	written standby.Handicap
	stopped bool
}

// whichRouter returns this machine's place among a config's routers.
func whichRouter(s *config.Standby) (int, error) {
	addrs, err := kernel.Addresses()
	if err != nil {
		return 0, err
	}
	var all []netip.Prefix
	for _, iface := range addrs {
		all = append(all, iface.Addrs...)
	}
	has := func(a netip.Addr) bool {
		return slices.ContainsFunc(all, func(p netip.Prefix) bool { return p.Addr() == a })
	}
	if has(s.Routers[0]) == has(s.Routers[1]) {
		return 0, fmt.Errorf(`standby: this machine must have exactly one of the addresses %s and %s; give it its own, or correct "routers"`, s.Routers[0], s.Routers[1])
	}
	return slices.IndexFunc(s.Routers[:], has), nil
}

func runInPair(ctx context.Context, g *gateway) error {
	p := &pair{g: g, started: time.Now(), virtual: g.cfg.Standby.Virtual, feed: standby.NewFeed(), gained: make(chan struct{}), lost: make(chan struct{})}
	g.pair = p
	socket, err := admin.Listen(admin.RouterSocket(g.cfg.ControlSocket))
	if err != nil {
		return err
	}
	defer socket.Close()
	if err := p.dial(); err != nil {
		return err
	}
	p.written = standby.Stopped // not what the first review finds, so that it is written
	if err := errors.Join(p.readAddresses(), p.review()); err != nil {
		p.link.Close()
		return err
	}

	// These outlast ctx, since to stop is first to hand over.
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	group, life := errgroup.WithContext(life)
	group.Go(func() error { p.link.Run(life); return nil })
	group.Go(func() error { return admin.ServeRouter(life, socket, p) })
	group.Go(func() error { return p.followAddresses(life) })
	group.Go(func() error { p.watchUplinks(life); return nil })

	if !isClosed(p.gained) {
		err = p.standBy(ctx, life)
	}
	if err == nil && ctx.Err() == nil && isClosed(p.gained) {
		err = p.serve(ctx, life)
	}
	p.giveUp()
	end()
	return errors.Join(err, group.Wait())
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func (p *pair) dial() error {
	cfg := p.g.cfg
	self, err := whichRouter(cfg.Standby)
	if err != nil {
		return err
	}
	// A secret of its own would make this router another site.
	if keys, err := state.ReadKeys(cfg.StateDir); err != nil {
		return err
	} else if keys.Key == nil || keys.Secret == nil {
		return fmt.Errorf(`%s lacks the site's keys; run "ces standby init" on the first router, and restore a backup of that on the second`, cfg.StateDir)
	}
	secret, err := state.Secret(cfg.StateDir)
	if err != nil {
		return err
	}
	p.link, err = standby.Dial(standby.Options{Routers: cfg.Standby.Routers, Self: self, Secret: secret, Count: p.g.counters.group("standby")})
	if err == nil {
		p.configure(cfg)
	}
	return err
}

// configure takes a config that is in force. Like each hook, it does nothing on a nil pair.
func (p *pair) configure(cfg *config.Config) {
	if p == nil {
		return
	}
	p.cfg.Store(cfg)
	digests := maps.Clone(cfg.Standby.Digests)
	if key := state.StoredKey(cfg.StateDir); key != nil {
		digests[standby.KeyDigest] = cetp.FormatKey(publicOf(key))
	}
	p.link.SetDigests(digests)
}

// A holding is how the machine stands with the virtual addresses.
type holding struct {
	held      int
	missing   []netip.Prefix // on interfaces that exist
	unplugged []string
}

func holdingOf(virtual map[string][]netip.Prefix) (h holding, err error) {
	ifaces, err := kernel.Addresses()
	for _, name := range slices.Sorted(maps.Keys(virtual)) {
		iface, exists := ifaces[name]
		if !iface.Up {
			h.unplugged = append(h.unplugged, name)
		}
		for _, a := range virtual[name] {
			if slices.Contains(iface.Addrs, a) {
				h.held++
			} else if exists {
				h.missing = append(h.missing, a)
			}
		}
	}
	return h, err
}

func (p *pair) readAddresses() error {
	h, err := holdingOf(p.virtual)
	if err != nil {
		return err
	}
	var partial, unplugged error
	switch {
	case h.held > 0 && len(h.missing) > 0:
		partial = fmt.Errorf("it lacks %s", h.missing[0])
	case h.held > 0 && !isClosed(p.gained):
		close(p.gained)
	case h.held == 0 && isClosed(p.gained) && !isClosed(p.lost):
		close(p.lost)
	}
	if len(h.unplugged) > 0 {
		unplugged = fmt.Errorf("%s has no carrier", strings.Join(h.unplugged, ", "))
	}
	p.g.faults.note(virtualFault, partial)
	p.g.faults.note(carrierFault, unplugged)
	return nil
}

func (p *pair) followAddresses(ctx context.Context) error {
	changed := make(chan struct{}, 1)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return kernel.WatchAddresses(ctx, changed) })
	reviews, surveys := time.Tick(reviewInterval), time.Tick(retryInterval)
	for {
		var err error
		select {
		case <-ctx.Done():
			if err := group.Wait(); !errors.Is(err, context.Canceled) {
				return err
			}
			return nil
		case <-changed:
			err = p.readAddresses()
		case <-surveys: // for a change from before the watch began, or a reading that failed
			err = p.readAddresses()
		case <-reviews:
		}
		if err != nil {
			p.g.counters.add("standby", "survey_failed")
		}
		_ = p.review() // it has noted the fault
	}
}

// watchUplinks pings from the router's own address, so that both know whether they would do better.
func (p *pair) watchUplinks(ctx context.Context) {
	for wait.For(ctx, retryInterval) {
		var hosts []netip.Addr
		for _, u := range p.cfg.Load().Uplinks {
			hosts = append(hosts, u.Watch...)
		}
		var err error
		if len(hosts) > 0 && !watch.Reaches(ctx, hosts) && ctx.Err() == nil {
			err = errors.New("no watched host answers")
		}
		p.g.faults.note(cutOffFault, err)
	}
}

// review tells keepalived and the partner of any change in the handicap.
func (p *pair) review() (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	isUnwatched := time.Since(*cmp.Or(p.checked.Load(), &p.started)) > unwatchedTime
	if h := p.handicap(isUnwatched); h != p.written {
		p.link.SetHandicap(h)
		if err = h.Write(standby.HandicapFile(p.cfg.Load().ControlSocket)); err == nil {
			p.written = h
		}
	}
	if err == nil && isUnwatched {
		p.g.faults.note(keepalivedFault, errors.New("keepalived does not check on it"))
	} else {
		p.g.faults.note(keepalivedFault, err)
	}
	return err
}

func (p *pair) handicap(isUnwatched bool) (h standby.Handicap) {
	faults := &p.g.faults
	if p.stopped || isClosed(p.lost) {
		return standby.Stopped
	}
	if p.handingOver.Load() > 0 {
		h |= standby.HandingOver
	}
	if !isClosed(p.gained) {
		if s, _ := p.link.Status(time.Now()); !s.CaughtUp || p.checked.Load() == nil {
			h |= standby.Behind
		}
	}
	if isUnwatched || faults.cause(virtualFault) != nil || faults.cause(stateFault) != nil {
		h |= standby.Unfit
	}
	if faults.cause(cutOffFault) != nil {
		h |= standby.CutOff
	}
	if faults.cause(carrierFault) != nil {
		h |= standby.NoCarrier
	}
	return h
}

// giveUp tells keepalived at once that the gateway is stopping, so that the partner need not wait for its next check.
func (p *pair) giveUp() {
	p.mu.Lock()
	p.stopped = true
	p.mu.Unlock()
	_ = p.review() // that check will fail in any case
}

// Check implements [admin.Router].
func (p *pair) Check() error {
	p.checked.Store(new(time.Now()))
	if p.serving.Load() {
		p.g.showLife()
	}
	return nil
}

// HandOver implements [admin.Router].
func (p *pair) HandOver(ctx context.Context) error {
	switch s, findings := p.link.Status(time.Now()); {
	case !p.serving.Load():
		return errors.New("this router is the standby; run that on the active one")
	case !s.Ready && len(findings) > 0:
		return fmt.Errorf("the partner is not ready: %s", findings[0].Text)
	case !s.Ready:
		return errors.New("the partner is not ready")
	}
	p.handingOver.Add(1)
	defer p.handingOver.Add(-1)
	if err := p.review(); err != nil {
		return err
	}
	select {
	case <-p.lost:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(handOverTime):
		return errors.New("keepalived has not moved the addresses, and this router stays active; see whether the partner has all its links")
	}
}

func (p *pair) status() *admin.Standby {
	if p == nil {
		return nil
	}
	s, _ := p.link.Status(time.Now())
	return &s
}

func (p *pair) findings() []admin.Finding {
	if p == nil {
		return nil
	}
	_, list := p.link.Status(time.Now())
	return append(list, p.g.faults.of(keepalivedFault, virtualFault, carrierFault, cutOffFault)...)
}
