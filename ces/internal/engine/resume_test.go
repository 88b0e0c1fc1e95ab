package engine_test

import (
	"cmp"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

// memoryCache is a Cache that forwards nothing, and reports what a test sets.
type memoryCache map[[2]nat.Tuple]*cached

type cached struct {
	packet.Translation
	usage [2]nat.Usage
}

func (c memoryCache) Put(t packet.Translation)             { c[t.Ends] = &cached{Translation: t} }
func (c memoryCache) Usage(ends [2]nat.Tuple) [2]nat.Usage { return c[ends].usage }
func (c memoryCache) Delete(ends [2]nat.Tuple)             { delete(c, ends) }

// translations returns the entries in an order that is the same on each run.
func (c memoryCache) translations() (all []packet.Translation) {
	for _, entry := range c {
		all = append(all, entry.Translation)
	}
	slices.SortFunc(all, func(x, y packet.Translation) int {
		a, b := x.Ends[nat.Caller], y.Ends[nat.Caller]
		return cmp.Or(cmp.Compare(a.Proto, b.Proto), cmp.Compare(a.Link, b.Link), a.Src.Compare(b.Src), a.Dst.Compare(b.Dst))
	})
	return all
}

func newCachingWorld(t *testing.T) *world {
	w := newWorld(t)
	for _, s := range []*simSite{w.a, w.b} {
		s.cache = make(memoryCache)
		s.start()
	}
	w.connect()
	return w
}

func TestCachedFlowsAreAdoptedIfStillAllowed(t *testing.T) {
	w := newCachingWorld(t)
	a, d, cache := w.machine("hosta"), w.machine("hostd"), w.a.cache.(memoryCache)
	a.udp(40000, d.at(9), "out")
	public := d.receive().Src
	d.udp(10, public, "in, on the strength of that")
	d.udp(9, addrPort(w.line("hostc", "hostd", probePort).forth("data", "10.1.0.121:50000")), "in, by a pinhole")
	d.udp(9, d.find(w.machine("sip"), 8000), "in, by a rule")
	a.udp(1000, a.find(w.machine("hostc"), 9), "local")
	a.udp(1000, a.find(w.machine("hostb"), 8000), "to a peer")
	a.udp(1000, a.find(w.machine("twin"), 8000), "by a rule that will go")
	expect(t, "cached flows, which the ALG's is not among", len(cache), 7)

	for _, entry := range cache {
		entry.usage[nat.Caller] = nat.Usage{Packets: 1, Last: w.now.Add(4 * time.Minute)}
	}
	w.a.yaml = strings.Replace(w.a.yaml, "from: [office]", "from: [guest]", 1)
	w.a.start()
	w.connect()
	expect(t, "cached flows", len(cache), 6)
	expect(t, "adopted flows", w.a.Status().Flows, 6)

	w.wait(8 * time.Minute)
	a.udp(40000, w.machine("hoste").at(9), "x")
	expect(t, "the mapping", w.machine("hoste").receive().Src, public)
	w.wait(15 * time.Minute)
	expect(t, "cached flows", len(cache), 0)
	w.a.expectIdle()
}

func TestAConnectionBetweenSitesOutlivesEitherGateway(t *testing.T) {
	for _, victim := range []string{"hosta", "hostb"} {
		w := newCachingWorld(t)
		a, b := w.machine("hosta"), w.machine("hostb")
		dst := a.find(b, 80)
		a.open(nat.TCP, 1000, dst)
		b.send(answer(b.receive()).Bytes())
		a.receive()

		w.machine(victim).site.start()
		w.connect()
		a.send(packettest.Spec{Proto: nat.TCP, Src: a.at(1000), Dst: dst, Flags: packet.ACK}.Bytes())
		expect(t, "what arrives", b.receive().Flags(), packet.ACK)
	}
}

func TestThePublicLearnsThatAnEditedConnectionHasGone(t *testing.T) {
	w := newWorld(t)
	d := w.machine("hostd")
	for _, port := range []uint16{80, 21} {
		d.send(packettest.Spec{Proto: nat.TCP, Src: d.at(port), Dst: addrPort("198.51.100.1:2000"), Flags: packet.ACK}.Bytes())
	}
	if got := d.receive(); got.Flags() != packet.RST || got.Dst.Port() != 21 {
		t.Errorf("got %s", summary(got.Bytes))
	}
	d.expectNothing()
}
