package sip

import (
	"fmt"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/matrix"
	"customeredge/testenv/internal/testbed"
)

// TestBaresipInADirectRealm calls between two neighbours through a server in each place,
// and in and out through the server that is their neighbour too.
func TestBaresipInADirectRealm(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "baresip")
	topo := matrix.Topology()
	pbx := topo.Site("gwa").Realm("lab").AddHost("pbx", "10.1.0.121") // a phone's address, in the office
	pbx.SIPServer, pbx.Allow = true, []testbed.Rule{{From: []string{"office"}, Ports: []string{"udp/5060", "tcp/5060"}}}
	w := newWorldOf(t, matrix.MakeDirect(topo), testbed.SIPServerOptions{})
	bedtest.Must(w.Host("pbx").StartSIPServer(t.Context(), "pbx.cesa.test"))(t)

	t.Run("all", func(t *testing.T) {
		for name, c := range map[string]struct{ caller, callee, server, machine, transport string }{
			"their own realm":  {"hosta", "hostc", "sip.cesa.test", "sipa", ""},
			"another realm":    {"hosta", "hostc", "pbx.cesa.test", "pbx", ""},
			"a peer":           {"hosta", "hostc", "sip.cesb.test", "sipb", ""},
			"the Internet":     {"hosta", "hostc", "sip.public.test", "sippub", ""},
			"to a peer by TCP": {"hosta", "hostb", "sip.cesa.test", "sipa", "tcp"},
			"from the public":  {"hostd", "hosta", "sip.cesa.test", "sipa", ""},
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				ctx, port := t.Context(), w.port()
				alice := fmt.Sprint("alice", port)
				start := func(host, user string, hz int) *testbed.Phone {
					opt := testbed.PhoneOptions{User: user, Server: c.server, Transport: c.transport, Tone: hz, Port: port}
					return bedtest.Must(w.Host(host).StartPhone(ctx, opt))(t)
				}
				caller, callee := start(c.caller, alice, 440), start(c.callee, fmt.Sprint("bob", port), 1000)
				check(t, caller.Call(ctx, callee.URI))
				check(t, caller.Command("/hold"))
				w.awaitAnswer(t, c.machine, alice, "recvonly")
				check(t, caller.Command("/resume"))
				w.awaitAnswer(t, c.machine, alice, "sendrecv")
				check(t, caller.Hears(ctx, callee.Tone))
				check(t, callee.Hears(ctx, caller.Tone))
				check(t, callee.HangUp())
				check(t, caller.Ended(ctx))
				check(t, caller.Stop(ctx))
				check(t, callee.Stop(ctx))
			})
		}
	})
	w.settle(t)
}
