// Package translator runs a device that turns IPv6 packets into IPv4 ones, and back.
//
// The kernel routes a packet to the device, and gets it back there in the other family. The
// first packet of each mapping, and any that is unusual, is read here and given to package
// siit. eBPF then repeats that for the rest.
package translator

import (
	"errors"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/internal/linux/fastpath"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/packet"
	"customeredge/internal/siit"
	"customeredge/internal/wait"
	"customeredge/nat"
)

// maxCached is how many mappings eBPF has. The daemon translates for any more.
const maxCached = 32768

// A Mapper says how to translate. Its methods are called one at a time.
type Mapper interface {
	// From4 returns the mapping that has an IPv4 address.
	From4(netip.Addr) (siit.Mapping, bool)
	// From6 returns the mapping of a packet. If there is none, it counts the drop, or keeps a copy to try again.
	From6(*packet.View6) (siit.Mapping, bool)
}

// Config is what a Device is made from.
type Config struct {
	Name     string
	ForHosts bool // the mappings' own parties are on the IPv6 side
	FastPath bool
	Mapper   Mapper
	Rand     *rand.Rand
	Drop     func(reason.Reason)
}

// A Device is safe for concurrent use.
type Device struct {
	config     Config
	file       *os.File
	changed    chan struct{}
	closed     chan struct{}
	tasks      sync.WaitGroup
	hasFailed  atomic.Bool
	translated atomic.Uint64

	cache      *fastpath.Crossing // may be nil
	cacheError error

	mu     sync.Mutex
	siit   *siit.Translator
	cached map[netip.Addr]siit.Mapping
}

// Open makes the device or takes it over, and starts to translate. Call Configure next.
func Open(c Config) (*Device, error) {
	file, err := kernel.OpenTranslator(c.Name)
	if err != nil {
		return nil, err
	}
	d := &Device{
		config: c, file: file, changed: make(chan struct{}, 1), closed: make(chan struct{}),
		siit: siit.New(c.Rand), cached: make(map[netip.Addr]siit.Mapping),
	}
	if c.FastPath {
		size := 1
		if c.ForHosts {
			size = maxCached
		}
		d.cache, d.cacheError = fastpath.LoadCrossing(size, c.ForHosts)
	}
	d.tasks.Go(d.read)
	d.tasks.Go(d.keepHouse)
	return d, nil
}

// Configure brings the device up, and repairs what others have undone. It and CacheError are
// for one goroutine.
func (d *Device) Configure(addr netip.Prefix, mtu int, note string) error {
	err := kernel.ConfigureTranslator(d.config.Name, addr, mtu, note)
	iface, lookupErr := net.InterfaceByName(d.config.Name)
	switch {
	case lookupErr != nil:
		d.hasFailed.Store(true)
	case d.cache != nil:
		d.cacheError = d.cache.Attach(nat.Link(iface.Index))
	default:
		err = errors.Join(err, fastpath.DetachCrossing(nat.Link(iface.Index)))
	}
	return errors.Join(err, lookupErr)
}

// CacheError returns why eBPF translates nothing, if it should.
func (d *Device) CacheError() error { return d.cacheError }

// HasFailed reports whether someone has removed the device.
func (d *Device) HasFailed() bool { return d.hasFailed.Load() }

// Close leaves the device, where eBPF goes on with the mappings that it has.
func (d *Device) Close() {
	close(d.closed)
	d.file.Close()
	d.tasks.Wait()
	if d.cache != nil {
		d.cache.Close()
	}
}

// Packets returns how many the daemon has translated, and how many eBPF has.
func (d *Device) Packets() (daemon, fast uint64) {
	if d.cache != nil {
		fast = d.cache.Packets()
	}
	return d.translated.Load(), fast
}

// Reconsider has the Mapper asked again for all that eBPF has. It does not wait.
func (d *Device) Reconsider() {
	wait.Wake(d.changed)
}

func (d *Device) read() {
	buf := make([]byte, packet.HeaderLen6+packet.MaxLen)
	for {
		n, err := d.file.Read(buf)
		if err != nil {
			d.hasFailed.Store(true)
			return
		}
		d.Translate(buf[:n])
	}
}

// Translate takes a packet as if it had been read from the device.
func (d *Device) Translate(b []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	translate := d.to6
	if packet.IsIPv6(b) {
		translate = d.to4
	}
	switch err := translate(b); {
	case err == nil:
	case errors.Is(err, packet.ErrSourceRoute):
		d.config.Drop(reason.SourceRouted)
	case errors.Is(err, packet.ErrMalformed):
		d.config.Drop(reason.Malformed)
	case errors.Is(err, packet.ErrBadFragment):
		d.config.Drop(reason.BadFragment)
	default:
		d.config.Drop(reason.Untranslatable)
	}
}

func (d *Device) to4(b []byte) error {
	var v packet.View6
	if err := v.Parse(b); err != nil || v.Dst.Addr().IsMulticast() { // the kernel announces itself on any link
		return err
	}
	m, ok := d.config.Mapper.From6(&v)
	if !ok {
		return nil
	}
	out, err := d.siit.To4(time.Now(), m, &v)
	if err == nil && out != nil {
		d.write(out)
	}
	d.remember(m)
	return err
}

func (d *Device) to6(b []byte) error {
	var v packet.View
	if err := v.Parse(b); err != nil || v.Dst.Addr().IsMulticast() {
		return err
	}
	own := v.Src.Addr()
	if d.config.ForHosts {
		own = v.Dst.Addr()
	}
	m, ok := d.config.Mapper.From4(own)
	if !ok {
		return siit.ErrAddress
	}
	defer d.remember(m)
	return d.siit.To6(time.Now(), m, &v, d.write)
}

func (d *Device) write(b []byte) {
	if _, err := d.file.Write(b); err != nil {
		d.config.Drop(reason.InjectFailed)
		return
	}
	d.translated.Add(1)
}

// remember gives eBPF a mapping. It must follow the write, or later packets would overtake that one.
func (d *Device) remember(m siit.Mapping) {
	was, isCached := d.cached[m.V4]
	if d.cache == nil || was == m || !isCached && len(d.cached) == maxCached {
		return
	}
	d.forget(m.V4)
	if d.cache.Put(m) == nil {
		d.cached[m.V4] = m
	}
}

func (d *Device) forget(a netip.Addr) {
	if m, ok := d.cached[a]; ok {
		d.cache.Delete(m)
		delete(d.cached, a)
	}
}

func (d *Device) keepHouse() {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-d.closed:
			return
		case <-d.changed:
			d.review()
		case now := <-tick.C:
			d.mu.Lock()
			for range d.siit.Expire(now) {
				d.config.Drop(reason.IncompleteDatagram)
			}
			d.mu.Unlock()
		}
	}
}

func (d *Device) review() {
	d.mu.Lock()
	all := slices.Collect(maps.Keys(d.cached))
	d.mu.Unlock()
	for _, a := range all {
		d.mu.Lock()
		if m, ok := d.config.Mapper.From4(a); !ok || m != d.cached[a] {
			d.forget(a)
		}
		d.mu.Unlock()
	}
}
