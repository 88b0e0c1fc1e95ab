package engine_test

import (
	"errors"
	"io"
	"testing"
	"time"

	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/cetp"
	"customeredge/dnsproxy"
)

func TestLookups(t *testing.T) {
	w := newWorld(t)
	a := w.machine("hosta")
	for name, want := range map[string]error{
		"twin.cesa.test":            nil,
		"guest2.cesa.test":          nil,
		"hostb.cesb.test":           nil,
		"nobody.cesa.test":          dnsproxy.ErrNoSuchHost,
		"nobody.cesb.test":          dnsproxy.ErrNoSuchHost,
		"phone.cesb.test":           dnsproxy.ErrDenied,
		"ip-10-1-0-120.cesa.test":   dnsproxy.ErrNoSuchHost,
		"ip-10-1-0-120.cesb.test":   dnsproxy.ErrNoSuchHost,
		"ip-198-51-100-9.cesa.test": dnsproxy.ErrNoSuchHost,
	} {
		proxy, err := a.lookup(name)
		if !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", name, err, want)
		}
		if back, _ := w.a.Reverse(proxy); err == nil && back != name {
			t.Errorf("%s is %v, which is %q", name, proxy, back)
		}
		if again, _ := w.machine("guest1").lookup(name); again != proxy {
			t.Errorf("%s is %v to one host and %v to another", name, proxy, again)
		}
	}
	for name, want := range map[string]bool{"sip": true, "hosta": false, "ip-198-51-100-1": true, "ip-10-1-0-120": false} {
		if _, got := w.a.Public.Address(name); got != want {
			t.Errorf("the public has %s: %v", name, got)
		}
	}
	services, _, err := w.b.Services(w.now, "cesa.test")
	if err != nil || len(services) != 1 || services[0] != (dnsproxy.Service{Name: "sip", Host: "sip", Port: 5060}) {
		t.Errorf("site B sees the services %v, %v", services, err)
	}
}

func TestNoAddressIsRevealedBeforeItIsStored(t *testing.T) {
	w := newWorld(t)
	w.a.slow = true
	a, twin := w.machine("hosta"), w.machine("twin")
	if _, retry, _ := a.ask(twin.name); retry == nil {
		t.Fatal("answered before the write")
	}
	w.a.sync()
	a.udp(1000, a.find(twin, 8000), "from a new proxy address")
	twin.expectNothing()
	w.a.sync()
	w.settle()
	twin.receive()
}

func TestAFullDiskStopsOnlyNewNames(t *testing.T) {
	w := newWorld(t)
	a, d := w.machine("hosta"), w.machine("hostd")
	known := a.find(w.machine("twin"), 0)
	w.a.diskErr = io.ErrShortWrite
	if _, err := a.lookup("hostc.cesa.test"); err == nil {
		t.Error("a new name was answered")
	}
	if a.find(w.machine("twin"), 0) != known {
		t.Error("a stored name changed")
	}
	w.device(w.a, office, "10.1.0.77").udp(1000, d.at(9), "x")
	d.receive()

	w.a.diskErr = nil
	w.a.sync()
	a.find(w.machine("hostc"), 0)
}

func TestAddressesSurviveARestart(t *testing.T) {
	for _, restart := range []string{"hosta", "hostb"} {
		w := newWorld(t)
		stranger, b := w.device(w.a, office, "10.1.0.77"), w.machine("hostb")
		dst := stranger.find(b, 8000)
		stranger.udp(1000, dst, "before")
		src := b.receive().Src

		w.machine(restart).site.start()
		w.connect()
		stranger.udp(1000, dst, "after, with no lookup")
		if got := b.receive().Src; got != src {
			t.Errorf("the caller was %v and is now %v", src, got)
		}
	}
}

func TestAPeerThatIsDown(t *testing.T) {
	w := newWorld(t)
	a := w.machine("hosta")
	cached := a.find(w.machine("hostb"), 8000)
	w.a.offline = true
	w.a.HandlePeer(w.now, cetp.Event{Peer: "cesb.test", Kind: cetp.Down, Err: io.EOF})
	before := w.a.Status().Bindings
	for _, name := range []string{"hostb.cesb.test", "phone.cesb.test"} {
		if _, err := a.lookup(name); !errors.Is(err, dnsproxy.ErrUnreachable) || w.a.Status().Bindings != before {
			t.Errorf("%s: got %v, with %d bindings", name, err, w.a.Status().Bindings)
		}
	}
	w.wait(5 * time.Second)

	// Packets that wait for it hold up no others, and are bounded.
	for range engine.MaxParked / engine.ParkedShare {
		a.udp(1000, cached, "x")
	}
	w.a.expectDrop(reason.ParkedShare, func() { a.udp(1000, cached, "one too many") })
	a.udp(1000, w.machine("hostd").at(9), "x")
	w.machine("hostd").receive()
	w.wait(engine.ParkTimeout)
	a.expectError(3, 1, cached)
	if w.a.Parked() > 0 {
		t.Error("packets are still parked")
	}
}

func TestOneHostCannotDrainThePool(t *testing.T) {
	w := newWorld(t, "proxy_pool: 198.18.0.0/28")
	a := w.machine("hosta")
	var err error
	for _, name := range []string{"hosta", "hostc", "twin", "guest1", "guest2"} {
		_, err = a.lookup(name + ".cesa.test")
	}
	if !errors.Is(err, dnsproxy.ErrExhausted) || w.a.Status().Counters["lookup.binding_share"] != 1 {
		t.Errorf("the fifth name gave %v: %v", err, w.a.Status().Counters)
	}
	w.machine("hostc").find(w.machine("guest2"), 0)
}

func TestLearnedHostsAreBounded(t *testing.T) {
	w := newWorld(t)
	w.a.slow = true
	next := addr("10.2.1.0")
	learn := func() error {
		next = next.Next()
		_, err := w.a.identify(w.a.Site.Link(guest), next)
		return err
	}
	for range site.MaxRealmHosts {
		if err := learn(); err != nil {
			t.Fatal(err)
		}
	}
	if err := learn(); !errors.Is(err, reason.HostLimit) {
		t.Errorf("past the limit: %v", err)
	}
	if _, err := w.a.identify(w.a.Site.Link(office), addr("10.1.0.77")); err != nil {
		t.Errorf("in another realm: %v", err)
	}
	w.wait(11 * time.Minute)
	if err := learn(); err != nil {
		t.Errorf("once the others are idle: %v", err)
	}
}

func TestAPeerIsNotAskedForANameThatNoHostCanHave(t *testing.T) {
	w := newWorld(t)
	asker := dnsproxy.Client{Link: int(office), Addr: w.machine("hosta").addr}
	for _, name := range []string{"www.example.com", "example.com", "ssh.hostb", "*", "-x", "x-", "a b", "ns", "local"} {
		if _, retry, err := w.a.Lookup(w.now, asker, name, "cesb.test"); retry != nil || !errors.Is(err, dnsproxy.ErrNoSuchHost) {
			t.Errorf("%s: waits %v, %v", name, retry != nil, err)
		}
	}
}
