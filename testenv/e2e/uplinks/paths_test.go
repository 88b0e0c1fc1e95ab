package uplinks

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"customeredge/internal/admin"
	"customeredge/internal/linux/mark"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// keepBusy sends payload both ways between the sites.
func (w world) keepBusy() {
	w.t.Helper()
	bedtest.Must(w.Host("hosta").Start("ping", "-q", "-i", "0.2", "-w", "120", "hostb.cesb.test"))(w.t)
}

func isProbe(ip []byte) bool { return len(ip) == 28+240 && ip[28] == 0x50 }

func TestPathsAreMeasuredAndTheBetterChosen(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "ping")
	bed := bedtest.Wire(t, topology("gwb", "hostb"))
	// Losing every nth, and only probes, makes the true share known.
	bed.Line("gwa", fibre).Out.Set(testbed.Fault{Delay: 50 * time.Millisecond, Every: 5, Only: isProbe})
	bed.Line("gwa", fibre).In.Set(testbed.Fault{Delay: 30 * time.Millisecond, Every: 8, Only: isProbe})
	bed.Line("gwa", mobile).Set(testbed.Fault{Delay: 20 * time.Millisecond})
	check(t, bed.Start(t.Context()))
	w := world{bed, t, bed.Gateway("gwa"), bed.Gateway("gwb")}
	w.awaitPaths(2)
	w.keepBusy()
	w.awaitUse(mobileAddr)

	for g, loss := range map[*testbed.Gateway][2]float64{w.a: {20, 12.5}, w.b: {12.5, 20}} {
		p := w.await(g, "enough probes", func(p admin.PeerDetail) bool { return p.Paths[0].Up && p.Paths[0].Probes >= 90 })
		t.Logf("%s: %+v", g.Name, p.Paths)
		bad, good := p.Paths[0], p.Paths[1]
		for _, f := range [][2]float64{{bad.RTT, 80}, {bad.LossOut, loss[0]}, {bad.LossIn, loss[1]}, {good.RTT, 40}, {good.LossOut + good.LossIn, 0}, {p.RTT, 40}} {
			if math.Abs(f[0]-f[1]) > f[1]/10 {
				t.Errorf("%s reports %.1f for %.1f", g.Name, f[0], f[1])
			}
		}
		if !good.InUse || bad.InUse {
			t.Errorf("%s has gone back to the worse path", g.Name)
		}
	}
	bedtest.Contains(t, bedtest.Must(w.a.CES(t.Context(), "peers"))(t), "wan0 to 198.51.100.2:7410: standby, rtt 8", "wan1 to 198.51.100.2:7410: in use, rtt 4", "% in, ipdv ")
}

func TestMeasureTellsRandomLoss(t *testing.T) {
	t.Parallel()
	w := start(t, topology("gwb"), 2)
	w.Line("gwa", fibre).Out.Set(testbed.Fault{Loss: 0.2})
	w.Line("gwa", fibre).In.Set(testbed.Fault{Loss: 0.25})
	var peers []admin.PeerDetail
	check(t, json.Unmarshal([]byte(w.run("gwa", bedtest.CES(t), "peers", "measure", "CESB.test.", "-c", "ces.yaml", "--for", "12s", "--json")), &peers))
	bad, good := peers[0].Paths[0], peers[0].Paths[1]
	t.Logf("%+v", bad)
	if math.Abs(bad.LossOut-20) > 2 || math.Abs(bad.LossIn-25) > 2.5 || good.LossOut+good.LossIn > 0 || !good.InUse {
		t.Errorf("the paths are %+v", peers[0].Paths)
	}
	for _, args := range [][]string{{"measure", "cesc.test"}, {"measure", "cesb.test", "--for", "1h"}} {
		if out, err := w.a.CES(t.Context(), "peers", args...); err == nil {
			t.Errorf("%v gave %q", args, out)
		}
	}
}

// The mobile uplink is behind a carrier's NAT, so only site A can reach out by it.
func TestMobileUplinkBehindNAT(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "ping", "nft", "curl")
	const carrier = "198.51.100.254"
	topo := testbed.Standard().Keep("dns", "router", "gwa", "hosta", "gwb", "hostb")
	topo.Site("gwa").AddUplink("100.64.0.1/24")
	topo.AddLine("gwa", fibre)
	bed := bedtest.Wire(t, topo)
	w := world{bed, t, bed.Gateway("gwa"), bed.Gateway("gwb")}
	w.run("router", "nft", `table ip carrier { chain out { type nat hook postrouting priority 100; iifname eth2 masquerade random; }; }`)
	check(t, w.Host("hosta").StartHTTP(80))
	w.cutFibre() // from the start
	check(t, bed.Start(t.Context()))
	w.awaitPaths(1)
	bedtest.Contains(t, w.run("hostb", "curl", "-sS", "http://hosta.cesa.test"), "hosta sees ")

	w.keepBusy()
	w.mendFibre()
	w.awaitUse(fibreAddr)
	w.cutFibre()
	w.await(w.b, "a connection by the carrier", func(p admin.PeerDetail) bool { return p.Connected && p.Address.Addr().String() == carrier })
	bedtest.Contains(t, w.run("hostb", "curl", "-sS", "http://hosta.cesa.test"), "hosta sees ")
	if lost := w.counter(w.a, "cetp.peer_lost"); lost > 0 {
		t.Errorf("the connection was lost %d times, and not moved", lost)
	}
}

func TestPublicFlowsUseALiveUplink(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "curl")
	for name, watch := range map[string][]string{"by the resolver": nil, "by ping": {"198.51.100.100"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			topo := topology("hostd", "sippub")
			for _, u := range topo.Node("gwa").Gateway.Uplinks {
				u.Watch = watch
			}
			bed := bedtest.Start(t, topo)
			w := world{bed, t, bed.Gateway("gwa"), nil}
			awaitLive := func(want ...bool) {
				t.Helper()
				bedtest.Until(t, func() error {
					uplinks := bedtest.Must(w.a.Status(t.Context()))(t).Uplinks
					if !slices.EqualFunc(uplinks, want, func(u admin.Uplink, live bool) bool { return u.Live == live }) {
						return fmt.Errorf("the uplinks are %+v", uplinks)
					}
					return nil
				})
			}
			check(t, w.Host("hostd").StartHTTP(80))
			check(t, w.Host("sippub").StartHTTP(80))
			bedtest.Contains(t, w.run("hosta", "curl", "-sS", "http://hostd.public.test"), "sees "+fibreAddr+":")

			w.cutFibre()
			awaitLive(false, true)
			// A name that is not in the cache.
			bedtest.Contains(t, w.run("hosta", "curl", "-sS", "http://sip.public.test"), "sees "+mobileAddr+":")
			bedtest.Contains(t, bedtest.Must(w.a.CES(t.Context(), "status"))(t), "down [198.51.100.1]", "live [192.0.2.1]")
			if watch != nil {
				return
			}
			w.mendFibre()
			awaitLive(true, true)
			bedtest.Contains(t, w.run("hosta", "curl", "-sS", "http://hostd.public.test"), "sees "+fibreAddr+":")
		})
	}
}

// A USB modem has no interface until it is plugged in, and a new one each time.
func TestModemComesAndGoes(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "curl")
	topo := testbed.Standard().Keep("dns", "router", "gwa", "hosta", "gwb", "hostd")
	topo.Site("gwa").AddUplink(mobileAddr + "/24")
	bed := bedtest.Wire(t, anchor(topo))
	w := world{bed, t, bed.Gateway("gwa"), bed.Gateway("gwb")}
	ip := func(commands ...string) {
		t.Helper()
		w.run("gwa", "sh", "-ec", "ip "+strings.Join(commands, "; ip "))
	}
	ip("address flush dev wan1", "link set wan1 down", "link set wan1 name usb up")
	check(t, bed.Start(t.Context()))
	w.awaitPaths(1)
	bedtest.Must(w.a.Daemon.WaitOutput(t.Context(), "an uplink does not exist"))(t)
	bedtest.Contains(t, bedtest.Must(w.a.CES(t.Context(), "doctor"))(t), "there is no interface wan1")
	check(t, w.Host("hostd").StartHTTP(80))
	sum := bedtest.Must(w.Host("hostd").Publish("big", 1<<20))(t)

	ip("link set wan0 down")
	for _, mtu := range []int{1300, 1500} {
		ip(fmt.Sprintf("link add wan1 link usb mtu %d up type macvlan", mtu), "address add "+mobileAddr+"/24 dev wan1")
		if mtu == 1300 {
			findings, _ := w.a.CES(t.Context(), "doctor")
			bedtest.Contains(t, findings, "wan0 is down", "wan1 has no default route")
		}
		ip("route add default via 192.0.2.254")
		w.awaitUse(mobileAddr)
		bedtest.Until(t, func() error { // the gateway sets it last, so a path can be in use sooner
			if link := w.run("gwa", "ip", "link", "show", "ces0"); !strings.Contains(link, fmt.Sprint("mtu ", mtu-80)) {
				return fmt.Errorf("beside an uplink with MTU %d, the tunnel is %s", mtu, link)
			}
			return nil
		})
		w.run("hosta", "curl", "-sSO", "http://198.51.100.100/big")
		if bedtest.Must(w.Host("hosta").Checksum("big"))(t) != sum {
			t.Error("the download is corrupt")
		}
		ip("link delete wan1")
		w.await(w.a, "the loss of its paths", func(p admin.PeerDetail) bool { return !inUse(p).Up })
	}
}

// A modem comes back with a new hardware address. The kernel's own ARP tells the router
// nothing of that if the first packet to leave has another uplink's address.
func TestRouterLearnsOfANewModem(t *testing.T) {
	t.Parallel()
	const pooled, router, oldMAC, newMAC = "192.0.2.9", "192.0.2.254", "02:00:00:00:00:01", "02:00:00:00:00:02"
	topo := testbed.Standard().Keep("dns", "router", "gwa")
	topo.Site("gwa").AddUplink(mobileAddr + "/24")
	topo.Node("gwa").Gateway.Uplinks[1].Pool = []string{pooled}
	w := world{Bed: bedtest.Wire(t, topo), t: t}
	w.a = w.Gateway("gwa")
	w.run("gwa", "sh", "-ec", "ip address flush dev wan1; ip link set wan1 down; ip link set wan1 name usb up")
	facing := strings.Fields(w.run("router", "ip", "-oneline", "address", "show", "to", router))[1]
	for _, addr := range []string{mobileAddr, pooled} {
		w.run("router", "ip", "neighbour", "replace", addr, "lladdr", oldMAC, "dev", facing, "nud", "stale")
	}
	check(t, w.Start(t.Context()))

	check(t, w.a.Daemon.Signal(syscall.SIGSTOP))
	w.run("gwa", "ip", "link", "add", "wan1", "link", "usb", "address", newMAC, "up", "type", "macvlan")
	w.run("gwa", "ip", "address", "add", mobileAddr+"/24", "dev", "wan1")
	// Even before the gateway knows of the modem, its sockets on the fibre keep off it.
	bedtest.Contains(t, w.run("gwa", "ip", "route", "get", router, "from", fibreAddr, "mark", fmt.Sprint(mark.Service.On(0))), "dev "+fibre)
	check(t, w.a.Daemon.Signal(syscall.SIGCONT))

	// With no route by the modem, nothing else makes the gateway speak there.
	for _, addr := range []string{mobileAddr, pooled} {
		bedtest.Until(t, func() error {
			if entry := w.run("router", "ip", "neighbour", "show", addr); !strings.Contains(entry, newMAC) {
				return fmt.Errorf("the router has %s", entry)
			}
			return nil
		})
	}
}

// New addresses mean new rules, and the kernel empties its queues if a hook goes.
func TestNewAddressesLoseNoQueuedPacket(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "nft")
	topo := testbed.Standard().Keep("dns", "gwa", "hosta", "hostd")
	topo.Node("gwa").Gateway.FastPath = false
	bed := bedtest.Start(t, topo)
	server := bedtest.Must(bed.Host("hostd").ListenUDP(":9"))(t)
	client := bedtest.Must(bed.Host("hosta").Dial(t.Context(), "udp", "198.51.100.100:9"))(t)
	changes := bedtest.Must(bed.Host("gwa").Start("sh", "-ec", `for i in 1 2 3 4 5 6 7 8; do
		ip address add 192.0.2.$i/32 dev wan0
		until nft list table ip ces | grep -qw 192.0.2.$i; do sleep 0.02; done
	done`))(t)
	const inFlight = 64
	for sent, packet := 0, make([]byte, 1); ; sent++ {
		select {
		case <-changes.Done():
			check(t, changes.Wait(t.Context()))
			return
		default:
		}
		bedtest.Must(client.Write([]byte{byte(sent)}))(t)
		if sent < inFlight {
			continue
		}
		check(t, server.SetReadDeadline(time.Now().Add(10*time.Second)))
		if bedtest.Must(server.Read(packet))(t); packet[0] != byte(sent-inFlight) {
			t.Fatalf("packet %d is lost", sent-inFlight)
		}
	}
}
