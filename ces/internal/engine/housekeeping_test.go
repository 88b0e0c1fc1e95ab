package engine_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/chore"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/reason"
	"customeredge/cetp"
	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// countingCache counts what the engine asks of the kernel.
type countingCache struct {
	memoryCache
	calls *int
}

func (c countingCache) Put(t packet.Translation) { *c.calls++; c.memoryCache.Put(t) }
func (c countingCache) Delete(ends [2]nat.Tuple) { *c.calls++; c.memoryCache.Delete(ends) }

// changes each have to do with every flow of hostc.
var changes = map[string]struct {
	to       string
	make     func(s *simSite)
	survives bool
}{
	"a rule":      {"hostd", func(s *simSite) { s.reload("10.1.0.121", "10.1.0.121, deny: [{to: public}]") }, false},
	"a move":      {"hostd", func(s *simSite) { s.reload("10.1.0.121", "10.1.0.122") }, false},
	"a failover":  {"hostd", func(s *simSite) { s.SetFailed(s.w.now, []string{"wan0"}) }, false},
	"a lost peer": {"hostb", func(s *simSite) { s.HandlePeer(s.w.now, cetp.Event{Peer: "cesb.test", Kind: cetp.Gone}) }, false},
	"an MTU":      {"hostd", func(s *simSite) { s.change("lan0", func(i *config.Interface) { i.MTU = 1400 }) }, true},
}

func TestAChangeReachesEveryFlowInSmallSteps(t *testing.T) {
	const flows = 5 * chore.Step
	for name, change := range changes {
		t.Run(name, func(t *testing.T) {
			w, cache := twoUplinks(t), countingCache{make(memoryCache), new(int)}
			w.a.cache = cache
			w.a.start()
			w.connect()
			c := w.machine("hostc")
			dst := c.find(w.machine(change.to), 8000)
			for port := range uint16(flows) {
				c.udp(1000+port, dst, "x")
			}
			expect(t, "cached flows", len(cache.memoryCache), flows)

			w.behind, *cache.calls = true, 0
			change.make(w.a)
			expect(t, "writes to the cache by the change itself", *cache.calls, 0)
			for more := true; more; *cache.calls = 0 {
				if more = w.a.Work(w.now); *cache.calls > 2*chore.Step {
					t.Fatalf("one step wrote %d times", *cache.calls)
				}
			}
			expect(t, "whether any is still cached", len(cache.memoryCache) > 0, change.survives)
			for _, entry := range cache.memoryCache {
				expect(t, "the MTU", entry.MTU[nat.Caller], 1400)
			}
		})
	}
}

func TestAPacketDoesNotWaitForTheSweep(t *testing.T) {
	w := twoUplinks(t)
	a, c, d := w.machine("hosta"), w.machine("hostc"), w.machine("hostd")
	expect(t, "at first", a.source(1000)+" "+c.source(1000), "198.51.100.1 198.51.100.1")
	w.behind = true
	w.a.reload("10.1.0.121", "10.1.0.121, deny: [{to: public}]")
	w.a.SetFailed(w.now, []string{"wan0"})
	expect(t, "flows that are yet to be swept", w.a.Table.Len(), 2)
	w.a.expectDrop(reason.DenyRule, func() { c.udp(1000, d.at(9), "x") })
	expect(t, "the other flow", a.source(1000), "192.0.2.1")
	w.a.finishWork()
	expect(t, "the flows, of which the sweep spares the new one", fmt.Sprint(w.a.flowNames()), "[hosta>203]")
}

// The name keeps its identity and address, so only the departure tells old from new.
func TestANewMachineInheritsNothingWhileTheOldIsClearedUp(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	w.lease(leaseOf("nas", 50, 1))
	nas, d := w.machine("nas"), w.machine("hostd")
	nas.udp(1000, d.at(9), "x")
	ways := []string{d.receive().Src.String(), w.line("nas", "hostd", probePort).forth("media", "10.1.0.50:4000")}
	for _, dst := range ways {
		expect(t, "before, "+dst, d.reaches(nas, 9, dst), true)
	}

	w.behind = true
	w.lease(leaseOf("nas", 50, 2))
	for w.a.Site.Hosts.Busy() {
		w.a.Work(w.now)
	}
	expect(t, "whether pinholes are left", w.a.Inspector.Status().Pinholes > 0, true)
	for _, dst := range ways {
		expect(t, "a new flow to "+dst, d.reaches(nas, 10, dst), false)
		expect(t, "the old flow to "+dst, d.reaches(nas, 9, dst), false)
	}
	nas.udp(2000, d.at(9), "its own")
	public := d.receive().Src.String()
	expect(t, "an answer to the new machine", d.reaches(nas, 9, public), true)
	w.behind = false
	w.settle()
	expect(t, "a call back, once all is cleared up", d.reaches(nas, 10, public), true)
}

func TestChoresAreBounded(t *testing.T) {
	w := twoUplinks(t)
	for range engine.MaxChores + 1 {
		w.a.SetFailed(w.now, []string{"wan0"})
	}
	expect(t, "whether one step leaves any", w.a.Work(w.now), false)
	expect(t, "the counter", w.a.Status().Counters["engine.fell_behind"], 1)
}

func TestNewsWakesOnlyWhatWaitsForIt(t *testing.T) {
	const each = 50
	w := newWorld(t)
	a, c, twin := w.machine("hosta"), w.machine("hostc"), w.machine("twin")
	local, far := a.find(twin, 8000), a.find(w.machine("hostb"), 8000)
	w.a.slow, w.a.offline = true, true
	for i := range uint16(each) {
		a.udp(1000, local, fmt.Sprint(i)) // needs its own binding on the disk
		c.udp(2000+i, far, "needs a session")
	}
	expect(t, "parked", w.a.Parked(), 2*each)

	tried := w.a.CountTries()
	w.a.Stored(w.now, uint64(w.a.written), nil)
	w.a.HandlePeer(w.now, cetp.Event{Peer: "cesc.test", Kind: cetp.Down})
	expect(t, "tries after an older write, and another peer's news", *tried, 0)
	w.a.Tick(w.now)
	expect(t, "tries at a tick, which asks for one of those with the same question", *tried, 1)

	*tried = 0
	w.a.sync()
	w.settle()
	expect(t, "tries after the write", *tried, each)
	for i := range each {
		expect(t, "the next to arrive", string(twin.receive().Payload()), fmt.Sprint(i))
	}
	w.wait(engine.ParkTimeout + time.Second)
	expect(t, "parked in the end", w.a.Parked(), 0)
}

func TestADatagramDoesNotOvertakeOneThatAnALGHolds(t *testing.T) {
	w := newProbeWorld(t)
	l := w.line("sip", "hostc", probePort)
	w.a.slow = true
	l.ends[0].udp(probePort, l.dst[0], "mention 10.1.0.120:1") // needs a new binding
	l.ends[0].udp(probePort, l.dst[0], "second")
	w.wait(time.Second)
	l.ends[1].expectNothing()
	w.a.slow = false
	w.a.sync()
	w.settle()
	expect(t, "the first", strings.HasPrefix(string(l.ends[1].receive().Payload()), "mention 198.18."), true)
	expect(t, "the second", string(l.ends[1].receive().Payload()), "second")
}

func TestExplainWithNoPublicAddress(t *testing.T) {
	w := newWorld(t)
	w.a.uplink = []netip.Prefix{}
	w.a.plugIn()
	for proto, port := range map[nat.Proto]uint16{nat.ICMP: 0, nat.TCP: 80} {
		x := w.explain(admin.Question{From: "203.0.113.4", To: "hosta", Proto: proto, Port: port})
		expect(t, "the answer", fmt.Sprint(x.To.Name, " ", x.Admitted, " ", x.Reason), "hosta.cesa.test false no_uplink")
	}
}
