package engine_test

import (
	"fmt"
	"strings"
	"testing"

	"customeredge/nat"
)

func twoUplinks(t *testing.T) *world {
	w := newWorld(t)
	w.a.reload("{interface: wan0}", "{interface: wan0}, {interface: wan1}")
	return w
}

// source returns the address from which hostd sees a host's packet come.
func (m machine) source(port uint16) string {
	m.w.t.Helper()
	d := m.w.machine("hostd")
	m.open(nat.UDP, port, d.at(9))
	return d.receive().Src.Addr().String()
}

func TestFlowsLeaveADeadUplink(t *testing.T) {
	w := twoUplinks(t)
	c, server := w.machine("hostc"), w.machine("sip")
	expect(t, "at first", c.source(1000)+" "+server.source(1000), "198.51.100.1 198.51.100.10")
	w.a.SetFailed(w.now, []string{"wan0"})
	expect(t, "the same flows", c.source(1000)+" "+server.source(1000), "192.0.2.1 192.0.2.1")
	w.a.SetFailed(w.now, nil)
	expect(t, "an old flow and a new", c.source(1000)+" "+c.source(1001), "192.0.2.1 198.51.100.1")
	w.a.SetFailed(w.now, []string{"wan0", "wan1"})
	expect(t, "with none to choose", c.source(1000)+" "+c.source(1002), "192.0.2.1 198.51.100.1")
}

func TestMediaKeepsToTheUplinkOfItsCall(t *testing.T) {
	w := twoUplinks(t)
	w.a.SetFailed(w.now, []string{"wan0"})
	w.call()
	w.a.SetFailed(w.now, nil)
	expect(t, "the source", w.machine("hostc").source(40000), "192.0.2.1")
	expect(t, "the link", strings.Contains(w.trace[len(w.trace)-1], "forwards to link 6"), true)
}

// A PPP interface goes when its line does.
func TestPublicAddressStaysWithItsUplink(t *testing.T) {
	w := twoUplinks(t)
	w.a.change("wan0", nil)
	expect(t, "the source", w.machine("sip").source(1000), "192.0.2.1")
	expect(t, "the status", fmt.Sprint(w.a.Status().Uplinks), "[{wan0 [] false  [] false} {wan1 [192.0.2.1] true  [] false}]")
}
