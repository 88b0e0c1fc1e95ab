package cetp

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestARealmsOwnRules(t *testing.T) {
	t.Parallel()
	topo := pair("twin", "hostc", "sipb")
	a := configOf(topo, "gwa")
	a.Hosts = slices.DeleteFunc(a.Hosts, func(h *testbed.HostConfig) bool { return h.Name == "hostc" })
	a.Realms[0].Allow = []testbed.Rule{{From: []string{"lab", "peers"}, Ports: []string{fmt.Sprint("udp/", openPort), fmt.Sprint("tcp/", openPort)}}}
	bed := start(t, topo)
	gwa, unlisted := bed.Gateway("gwa"), bed.Host("hostc")
	serveEcho(t, unlisted)
	ask(t, unlisted, "twin.cesa.test") // so that the gateway knows of it
	hosts := bedtest.Must(gwa.Hosts(t.Context()))(t)
	name := hosts[slices.IndexFunc(hosts, func(h admin.Host) bool { return !h.Configured })].Name

	var refused []func() error
	for _, from := range []string{"twin", "hostb"} {
		running := dial(t, bed.Host(from), "udp", name, openPort)
		for range 5 { // until it is on the fast path
			bedtest.Must(echo(running, "x"))(t)
		}
		if _, err := echo(dial(t, bed.Host(from), "udp", name, 9), "x"); !errors.Is(err, syscall.EHOSTUNREACH) {
			t.Errorf("%s to a port that the rule lacks: %v", from, err)
		}
		refused = append(refused, func() error {
			if _, err := echo(running, "x"); !errors.Is(err, syscall.EHOSTUNREACH) {
				return fmt.Errorf("the flow from %s gave %v", from, err) //nolint:errorlint // It may be nil.
			}
			return nil
		})
	}
	bedtest.Contains(t, ces(t, gwa, "explain", "twin", name, fmt.Sprint("udp/", openPort)), "allow rule 1 of realm office")

	gwa.Config.Realms[0].Allow[0].From = []string{"public"}
	bedtest.Contains(t, fmt.Sprint(bedtest.Reload(t, gwa)), "cannot be let in to a whole realm")
	gwa.Config.Realms[0].Allow = nil
	reload(t, gwa)
	for _, isRefused := range refused {
		check(t, isRefused())
	}
	bedtest.Contains(t, ask(t, bed.Host("sipb"), name), "REFUSED", "no rule of the host admits the caller")
}
