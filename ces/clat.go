package ces

import (
	"context"
	"crypto/hkdf"
	"crypto/sha256"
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

// standIn gives the uplink that has a translator what that has of IPv4.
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
	id       [5]byte
	isWanted atomic.Bool
	provider atomic.Pointer[netip.Prefix] // nil until it has been found
	failure  atomic.Pointer[error]        // of the last search
	mapping  atomic.Pointer[siit.Mapping]
	device   atomic.Pointer[translator.Device]
	hadIPv4  map[string]time.Time // when each uplink last did
	isMended bool
	drop     func(reason.Reason)
}

func (c *clat) recall(secret [32]byte) {
	id, _ := hkdf.Key(sha256.New, secret[:], nil, "ces clat address", len(c.id)) // it cannot fail at this length
	c.id, c.hadIPv4 = [5]byte(id), make(map[string]time.Time)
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
	served := readCLATNote().uplink
	var resting string
	for _, u := range cfg.Uplinks {
		switch iface, isThere := ifaces[u.Interface]; {
		case len(iface.Addrs) > 0 && iface.Native == 0:
			c.hadIPv4[u.Interface] = now
		case name == "" && iface.IPv6.IsExit && now.Sub(c.hadIPv4[u.Interface]) >= site.BriefAbsence:
			name = u.Interface
		case isThere && u.Interface == served:
			resting = served
		}
	}
	if name == "" {
		return resting
	}
	return name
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

// mend makes the device or removes it, and notes what is in its way.
func (k clatKeeper) mend(cfg *config.Config) {
	c := &k.g.ipv6.clat
	var err error
	var uplink string
	var ifaces map[string]config.Interface
	if cfg.IPv6 {
		if ifaces, err = interfaces(cfg); err != nil {
			return // the survey reports that
		}
		uplink = c.uplinkFor(cfg, ifaces, time.Now())
	}
	c.isWanted.Store(uplink != "")
	provider := c.provider.Load()
	switch {
	case uplink != "" && provider != nil:
		err = k.start(clatNote{uplink, *provider}, c.address(cfg, ifaces, uplink), ifaces[uplink].IPv6.MTU)
	case cfg.IPv6:
		c.close()
		err = kernel.RemoveTranslator(config.CLATInterface)
	}
	if failure := c.failure.Load(); uplink != "" && provider == nil && failure != nil && cfg.Anchor == "" {
		err = fmt.Errorf("%s: %w", uplink, *failure)
	}
	if c.isMended = err == nil; !c.isMended || uplink == "" {
		k.g.faults.note(clatFault, err)
	}
}

// confirm ends the fault, once the routes and the engine have the device too.
func (k clatKeeper) confirm() {
	if k.g.ipv6.clat.isMended {
		k.g.faults.note(clatFault, nil)
	}
}

func (k clatKeeper) start(note clatNote, addr netip.Addr, mtu int) (err error) {
	g := k.g
	c := &g.ipv6.clat
	if !addr.IsValid() {
		return fmt.Errorf("neither %s nor a realm has a /64 in which the translator can have an address", note.uplink)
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
			return err
		}
		c.device.Store(d)
	}
	d.Reconsider()
	return d.Configure(config.CLATAddress, max(mtu, packet.LeastMTU6), note.String())
}

// needsSurvey reports whether time alone may change what mend does.
func (c *clat) needsSurvey(cfg *config.Config, ifaces map[string]config.Interface) bool {
	return cfg.IPv6 && !c.isWanted.Load() && slices.ContainsFunc(cfg.Uplinks, func(u config.Uplink) bool {
		return len(ifaces[u.Interface].Addrs) == 0 && ifaces[u.Interface].IPv6.IsExit
	})
}

// discover keeps up with the provider's prefix, while an uplink needs it.
func (k clatKeeper) discover(ctx context.Context) {
	const poll, longestRetry, refresh = 100 * time.Millisecond, 30 * time.Second, 5 * time.Minute
	c := &k.g.ipv6.clat
	for retry, pause := poll, time.Duration(0); wait.For(ctx, pause); {
		if pause = poll; !c.isWanted.Load() {
			retry = poll
			continue
		}
		prefix, err := k.askForPrefix(ctx)
		switch {
		case err == nil:
			c.provider.Store(&prefix)
			retry, pause = poll, refresh
		case errors.Is(err, errNoNAT64):
			c.provider.Store(nil)
			fallthrough
		default: // what was found stands while the resolvers are silent
			c.failure.Store(&err)
			retry = min(2*retry, longestRetry)
			pause = retry
		}
		k.g.machine.notice()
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
