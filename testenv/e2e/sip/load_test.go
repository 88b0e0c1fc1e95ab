package sip

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/matrix"
	"customeredge/testenv/internal/softphone"
	"customeredge/testenv/internal/testbed"
)

// The calls go aA-dB, which takes the local, peer and public paths in turn, and
// has site B borrow a media port from site A.
func TestTenThousandCalls(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "sipp")
	const calls = 10000
	ctx, w := t.Context(), newWorldOf(t, forgetful(), testbed.SIPServerOptions{Quiet: true})

	// SIPp takes over the port of a registered phone.
	opt := softphone.Options{User: "callee", Server: matrix.Placement("dB").Server(matrix.Addresses), Port: testbed.SIPPort}
	w.register(t, "hostd", opt).Close()
	check(t, w.Host("hostd").AwaitFree(ctx, "udp", opt.Port))
	ports := []byte("SEQUENTIAL\n") // so that each call has its own pinholes
	for i := range calls {
		ports = fmt.Appendf(ports, "%d;\n", 10000+2*i)
	}
	start := func(host, scenario string, args ...string) *testbed.Process {
		h := w.Host(host)
		check(t, h.WriteFile("ports.csv", ports))
		file, err := filepath.Abs(filepath.Join("testdata", scenario))
		check(t, err)
		p, err := h.StartServer(ctx, "udp", testbed.SIPPort, "sipp", append(args, "-sf", file, "-inf", "ports.csv", "-m", fmt.Sprint(calls),
			"-i", h.Addr().String(), "-p", fmt.Sprint(testbed.SIPPort), "-nostdin", "-recv_timeout", "30s", "-trace_err", "-error_file", "errors.log")...)
		check(t, err)
		return p
	}
	callee := start("hostd", "callee.xml")
	server, err := w.Host("hosta").Lookup(ctx, "sip.cesa.test")
	check(t, err)
	// The limit on open calls sets the pace, whatever the machine's speed.
	caller := start("hosta", "caller.xml", server.String(), "-l", "16", "-r", "2000", "-timeout", "600s", "-timeout_error")

	summary := regexp.MustCompile(`Successful call +\|[ \d]+\| +(\d+) *\n +Failed call +\|[ \d]+\| +(\d+)`)
	<-caller.Done() // within its own time limit
	for _, p := range []*testbed.Process{caller, callee} {
		check(t, p.Wait(ctx))
		if m := summary.FindStringSubmatch(p.Output()); m == nil || m[1] != fmt.Sprint(calls) || m[2] != "0" {
			t.Fatalf("SIPp's summary is %q", m)
		}
	}

	unregister(t, w.start(t, "hostd", opt))
	w.settle(t)
	w.waitForNoFlows(t)
	for _, g := range w.Gateways() {
		s, err := g.Status(ctx)
		check(t, err)
		bindings, err := g.Bindings(ctx)
		check(t, err)
		if s.Mappings != 0 || slices.ContainsFunc(bindings, func(b admin.Binding) bool { return b.Pinned }) {
			t.Errorf("%s has %d mappings, and the bindings %+v", g.Name, s.Mappings, bindings)
		}
		if edited := s.Counters["sip.edited"]; edited < 5*calls {
			t.Errorf("%s edited only %d messages", g.Name, edited)
		}
	}
}
