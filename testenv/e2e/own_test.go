package e2e

import (
	"net"
	"net/netip"
	"syscall"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// A contact is traffic between the gateway itself and one neighbour.
type contact struct {
	name, host string
	gateway    netip.Addr // the address that the neighbour calls
	device     string     // to bind to, where the neighbour's address is ambiguous
}

var contacts = []contact{
	{"office", "hosta", officeA, "lan0"},
	{"lab, on the same addresses", "twin", officeA, "lan1"},
	{"lab, to the uplink address", "twin", uplinkA, "lan1"},
	{"guest", "guest1", addr("10.2.0.1"), ""},
	{"uplink", "hostd", uplinkA, ""},
	{"uplink, past a narrow link", "far", uplinkA, ""},
}

func (c contact) dialer() net.Dialer {
	return net.Dialer{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		if failed := raw.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), c.device) }); failed != nil {
			return failed
		}
		return err
	}}
}

// open makes a conversation in each direction.
func (c contact) open(t *testing.T, bed *testbed.Bed) []conversation {
	t.Helper()
	gw, h := bed.Host("gwa"), bed.Host(c.host)
	return []conversation{
		connect(t, "tcp", h, gw, c.gateway),
		connectWith(t, c.dialer(), "tcp", gw, h, h.Addr()),
		connectWith(t, c.dialer(), "udp", gw, h, h.Addr()),
	}
}

func exercise(t *testing.T, conversations []conversation) {
	t.Helper()
	for _, c := range conversations {
		c.exchange(t, 100)
		if c.proto == "tcp" {
			c.exchange(t, 200_000)
		} else {
			c.exchange(t, 1200)
		}
	}
}

func TestGatewaysOwnTraffic(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bed := bedtest.Start(t, withFastPath(topology("hosta", "twin", "guest1", "hostd", "router", "far"), fast))
		gw := bed.Gateway("gwa")
		lasting := make(map[contact][]conversation)
		for _, c := range contacts {
			lasting[c] = c.open(t, bed)
		}
		for _, stage := range []struct {
			name  string
			enter func() error
		}{
			{"running", func() error { return nil }},
			{"killed", func() error { gw.Kill(); return nil }},
			{"restarted", func() error { return gw.Start(t.Context()) }},
			{"stopped", func() error { return gw.Stop(t.Context()) }},
		} {
			check(t, stage.enter())
			for _, c := range contacts {
				t.Run(stage.name+"/"+c.name, func(t *testing.T) {
					h := bed.Host(c.host)
					forgetPathMTU(t, gw.Host) // so that TCP needs ICMP errors again
					exercise(t, lasting[c])
					exercise(t, c.open(t, bed))
					target := h.Addr().String()
					if c.device != "" {
						target = "-I " + c.device + " " + target
					}
					for _, size := range []int{56, 5000} {
						ping(t, h, size, c.gateway.String())
						ping(t, gw.Host, size, target)
					}
					if c.device == "" {
						expectRefusal(t, "udp", gw.Host, netip.AddrPortFrom(h.Addr(), closedPort), syscall.ECONNREFUSED)
						connect(t, "udp", h, gw.Host, c.gateway).exchange(t, 5000)
					}
				})
			}
		}
	})
}

// TestLoginOutlivesEverything is the operator's SSH session, from before the
// first start until after "ces down".
func TestLoginOutlivesEverything(t *testing.T) {
	t.Parallel()
	bed := bedtest.Wire(t, topology("hosta", "hostd"))
	gw := bed.Gateway("gwa")
	logins := []conversation{
		connect(t, "tcp", bed.Host("hosta"), gw.Host, officeA),
		connect(t, "tcp", bed.Host("hostd"), gw.Host, uplinkA),
	}
	check(t, gw.Start(t.Context()))
	exercise(t, logins)
	frozen(t, gw, func() { exercise(t, logins) })
	gw.Kill()
	exercise(t, logins)
	down(t, gw)
	exercise(t, logins)
}
