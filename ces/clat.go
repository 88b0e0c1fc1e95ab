package ces

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/translator"
	"customeredge/internal/admin"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/packet"
	"customeredge/internal/siit"
	"customeredge/internal/wait"
)

// An uplink that has only IPv6 reaches the IPv4 Internet through the provider's NAT64
// (464XLAT, RFC 6877). A translator then stands in for it: to the engine, that device is the
// uplink, with a private address.

var clatFault = subject{"uplinks", admin.Fault, "an uplink has only IPv6, and carries no IPv4",
	"Set dns.upstreams to the provider's resolvers, which tell of its NAT64. If it has none, see \"anchor\"."}

// A clatNote is on the device, so that other commands and the next run know what it stands in for.
type clatNote struct {
	uplink string
	prefix netip.Prefix
}

func (n clatNote) String() string { return fmt.Sprintf("translates for %s at %s", n.uplink, n.prefix) }

func readCLATNote() (n clatNote) {
	var prefix string
	_, _ = fmt.Sscanf(kernel.TranslatorNote(config.CLATInterface), "translates for %s at %s", &n.uplink, &prefix)
	n.prefix, _ = netip.ParsePrefix(prefix) // zero if there is no device
	return n
}

// standIn replaces the IPv4 side of an uplink that has a translator with the translator's own.
func standIn(cfg *config.Config, found map[string]kernel.Interface) {
	name := readCLATNote().uplink
	native, isThere := found[name]
	if isThere && len(native.Addrs) == 0 && slices.ContainsFunc(cfg.Uplinks, func(u config.Uplink) bool { return u.Interface == name }) {
		device := found[config.CLATInterface]
		device.Up, device.IPv6, device.Native = device.Up && native.Up, native.IPv6, native.Index
		found[name] = device
	}
}

// clat is the [translator.Mapper] of that device.
type clat struct {
	id       [5]byte                      // the random part of its address
	isWanted atomic.Bool                  // an uplink needs the translator
	wanted   chan struct{}                // wakes discover when that begins
	provider atomic.Pointer[netip.Prefix] // nil until it has been found
	failure  atomic.Pointer[error]        // of the last search
	mapping  atomic.Pointer[siit.Mapping]
	device   atomic.Pointer[translator.Device]
	hadIPv4  map[string]time.Time // when each uplink last did
	drop     func(reason.Reason)
}

// open takes up the provider's prefix from the device that the last run left, if any.
func (c *clat) open(secret [32]byte) {
	c.id, c.wanted, c.hadIPv4 = site.DeriveID(secret, "ces clat address"), make(chan struct{}, 1), make(map[string]time.Time)
	if p := readCLATNote().prefix; p.IsValid() {
		c.provider.Store(&p)
	}
}

func (c *clat) From4(src netip.Addr) (siit.Mapping, bool) {
	if m := c.mapping.Load(); m != nil && m.V4 == src {
		return *m, true
	}
	return siit.Mapping{}, false
}

func (c *clat) From6(v *packet.View6) (siit.Mapping, bool) {
	if m := c.mapping.Load(); m != nil && m.V6 == v.Dst.Addr() {
		return *m, true
	}
	c.drop(reason.Untranslatable)
	return siit.Mapping{}, false
}

func (c *clat) close() {
	c.mapping.Store(nil)
	if d := c.device.Swap(nil); d != nil {
		d.Close()
	}
}

// uplinkFor returns the first uplink that leads out only by IPv6, if any. One that has just lost
// its IPv4 address gets time to regain it. The one that is served keeps its place while it is down.
func (c *clat) uplinkFor(cfg *config.Config, ifaces map[string]config.Interface, now time.Time) (name string) {
	var resting string
	for _, u := range cfg.Uplinks {
		switch iface := ifaces[u.Interface]; {
		case len(iface.Addrs) > 0 && iface.Native == 0:
			c.hadIPv4[u.Interface] = now
		case name == "" && iface.IPv6.IsExit && now.Sub(c.hadIPv4[u.Interface]) >= site.BriefAbsence:
			name = u.Interface
		case iface.Native != 0:
			resting = u.Interface
		}
	}
	return cmp.Or(name, resting)
}

// address is in the uplink's prefix, or if it has none, in one that is delegated to a realm.
func (c *clat) address(cfg *config.Config, ifaces map[string]config.Interface, uplink string) netip.Addr {
	names := []string{uplink}
	for _, r := range cfg.Realms {
		names = append(names, r.Interface)
	}
	for _, name := range names {
		v := ifaces[name].IPv6
		for _, own := range v.Addrs {
			i := slices.IndexFunc(v.OnLink, func(p netip.Prefix) bool { return p.Contains(own) && p.Bits() <= 64 })
			if i >= 0 && (name == uplink || !own.IsPrivate()) {
				return kernel.CLATHostPart(netip.PrefixFrom(own, 64), c.id)
			}
		}
	}
	return netip.Addr{}
}

// A clatKeeper keeps that device in step with the machine and the provider.
type clatKeeper struct{ g *gateway }

// interfaces returns the machine's, once the device is in step with them.
func (k clatKeeper) interfaces(cfg *config.Config) (map[string]config.Interface, error) {
	ifaces, err := interfaces(cfg)
	if err == nil && k.mend(cfg, ifaces) {
		return interfaces(cfg)
	}
	return ifaces, err
}

// mend makes the device or removes it, and notes what is in its way. It reports whether
// ifaces are out of date as a result.
func (k clatKeeper) mend(cfg *config.Config, ifaces map[string]config.Interface) (changed bool) {
	c := &k.g.ipv6.clat
	var uplink string
	if cfg.IPv6 {
		uplink = c.uplinkFor(cfg, ifaces, time.Now())
	}
	if was := c.isWanted.Swap(uplink != ""); !was && uplink != "" {
		wait.Wake(c.wanted)
	}
	var err error
	provider := c.provider.Load()
	switch {
	case uplink != "" && provider != nil:
		changed, err = k.start(clatNote{uplink, *provider}, c.address(cfg, ifaces, uplink), ifaces)
	case cfg.IPv6:
		_, changed = ifaces[config.CLATInterface]
		c.close()
		err = kernel.RemoveTranslator(config.CLATInterface)
	}
	if failure := c.failure.Load(); uplink != "" && provider == nil && failure != nil && cfg.Anchor == "" {
		err = fmt.Errorf("%s: %w", uplink, *failure)
	}
	k.g.faults.noteRepair(clatFault, err)
	return changed
}

func (k clatKeeper) start(note clatNote, addr netip.Addr, ifaces map[string]config.Interface) (changed bool, err error) {
	g := k.g
	c := &g.ipv6.clat
	if !addr.IsValid() {
		return false, fmt.Errorf("neither %s nor a realm has a /64 in which the translator can have an address", note.uplink)
	}
	d := c.device.Load()
	if d != nil && d.HasFailed() {
		c.close()
		d = nil
	}
	m := siit.Mapping{V4: config.CLATAddress.Addr(), V6: addr, Prefix: note.prefix, MTU: packet.LeastMTU6, Router: site.Nowhere}
	if was := c.mapping.Swap(&m); was == nil || *was != m {
		g.log.Info("an uplink carries IPv4 through the provider's NAT64", "interface", note.uplink, "prefix", note.prefix, "address", addr)
		g.turn(func(e *engine.Engine, _ time.Time) { e.Site.ProviderPrefix = note.prefix })
	}
	if d == nil {
		c.drop = g.counters.drop
		if d, err = translator.Open(translator.Config{Name: config.CLATInterface, FastPath: g.cfg.FastPath, Mapper: c, Rand: newRand(), Drop: c.drop}); err != nil {
			return false, err
		}
		c.device.Store(d)
		changed = true
	}
	d.Reconsider()
	uplink, device := ifaces[note.uplink], ifaces[config.CLATInterface]
	mtu := max(uplink.IPv6.MTU, packet.LeastMTU6)
	isInStep := uplink.Native != 0 && device.Up && device.MTU == mtu && slices.Equal(device.Addrs, []netip.Prefix{config.CLATAddress})
	return changed || !isInStep, d.Configure(config.CLATAddress, mtu, note.String())
}

// needsSurvey reports whether time alone may change what mend does.
func (c *clat) needsSurvey(cfg *config.Config, ifaces map[string]config.Interface) bool {
	return cfg.IPv6 && !c.isWanted.Load() && slices.ContainsFunc(cfg.Uplinks, func(u config.Uplink) bool {
		return len(ifaces[u.Interface].Addrs) == 0 && ifaces[u.Interface].IPv6.IsExit
	})
}

// discover keeps up with the provider's prefix, while an uplink needs it.
func (k clatKeeper) discover(ctx context.Context) {
	const firstRetry, longestRetry, refresh = 200 * time.Millisecond, 30 * time.Second, 5 * time.Minute
	c := &k.g.ipv6.clat
	retry := firstRetry
	for ctx.Err() == nil {
		if !c.isWanted.Load() {
			retry = firstRetry
			select {
			case <-c.wanted:
			case <-ctx.Done():
			}
			continue
		}
		pause := refresh
		prefix, err := k.askForPrefix(ctx)
		switch {
		case err == nil:
			c.provider.Store(&prefix)
			retry = firstRetry
		case errors.Is(err, errNoNAT64):
			c.provider.Store(nil)
			fallthrough
		default: // what was found stands while the resolvers are silent
			c.failure.Store(&err)
			pause, retry = retry, min(2*retry, longestRetry)
		}
		k.g.machine.notice()
		wait.For(ctx, pause)
	}
}

var errNoNAT64 = errors.New("the resolvers tell of no NAT64")

// askForPrefix is RFC 7050.
func (k clatKeeper) askForPrefix(ctx context.Context) (netip.Prefix, error) {
	answer, err := k.g.dns.Exchange(ctx, new(dns.Msg).SetQuestion("ipv4only.arpa.", dns.TypeAAAA))
	if err == nil && answer.Rcode != dns.RcodeSuccess && answer.Rcode != dns.RcodeNameError {
		err = errors.New(dns.RcodeToString[answer.Rcode])
	}
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("asking for the provider's NAT64: %w", err)
	}
	var addrs []netip.Addr
	for _, rr := range answer.Answer {
		if rr, ok := rr.(*dns.AAAA); ok {
			a, _ := netip.AddrFromSlice(rr.AAAA)
			addrs = append(addrs, a)
		}
	}
	if p, ok := siit.Discover(addrs); ok {
		return p, nil
	}
	return netip.Prefix{}, errNoNAT64
}
