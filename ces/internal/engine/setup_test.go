package engine_test

import (
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/portmap"
	"customeredge/nat"
)

func TestARestartEndsWhatAReloadWould(t *testing.T) {
	for _, tc := range []struct {
		name, old, new           string
		flows, pinholes, session int // that are left
	}{
		{"no change", "", "", 2, 3, 1},
		{"a move", "10.1.0.121", "10.1.0.122", 1, 0, 0},
		{"an ALG off for a host", "10.1.0.121", "10.1.0.121, disable_alg: [sip]", 1, 0, 1},
		{"an ALG off", "uplinks:", "alg: {sip: {ports: [], name_ports: []}}\nuplinks:", 0, 0, 1}, // the mapped port's flow might be its
		{"port mapping off", "port_mapping: true", "port_mapping: false", 1, 3, 1},
	} {
		t.Run(tc.name, func(t *testing.T) {
			w := newCachingWorld(t)
			w.a.reload("interface: lan1", "interface: lan1, port_mapping: true")
			c, twin, d := w.machine("hostc"), w.machine("twin"), w.machine("hostd")
			c.find(w.machine("hostb"), 0)
			expect(t, "audio", d.reaches(c, 40000, w.call()), true)
			mapped, _ := w.a.MapPort(w.now, portmap.Request{Link: lab, Client: twin.addr, Proto: nat.UDP, Port: 3000, Lifetime: time.Hour})
			expect(t, "a mapped port", d.reaches(twin, 9, mapped.Public.String()), true)

			w.a.yaml = strings.Replace(w.a.yaml, tc.old, tc.new, 1)
			w.a.start()
			s := w.a.Status()
			expect(t, "flows, pinholes and sessions", [...]int{s.Flows, s.Pinholes, s.Sessions}, [...]int{tc.flows, tc.pinholes, tc.session})
			expect(t, "cached flows", len(w.a.cache.(memoryCache)), tc.flows)
		})
	}
}

func TestBindingsOutsideANewPoolLeaveTheDisk(t *testing.T) {
	w := newWorld(t)
	w.machine("hosta").find(w.machine("twin"), 0)
	expect(t, "stored", len(w.a.disk().Bindings), 1)
	w.a.yaml += "proxy_pool: 198.19.0.0/16"
	w.a.start()
	expect(t, "stored afterwards", len(w.a.disk().Bindings), 0)
}
