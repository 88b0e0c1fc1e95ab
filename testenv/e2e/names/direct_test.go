package names

import (
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestNeighboursMeetOnTheSwitch(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "vsftpd")
	topo := testbed.Standard().Keep("dns", "gwa", "gwb", "hosta", "hostc", "twin", "guest1", "guest2", "hostb")
	for _, c := range topo.Configs() {
		for _, r := range c.Realms {
			r.Direct = true
		}
	}
	bed, g := start(t, topo)
	a, c := bed.Host("hosta"), bed.Host("hostc")
	for _, name := range []string{"hosta", "guest1"} {
		check(t, bed.Host(name).StartHTTP(80))
	}
	sum := bedtest.Must(a.Publish("file", 100_000))(t)
	bedtest.Must(a.StartFTP(t.Context()))(t)
	fetch := func(h *testbed.Host) {
		t.Helper()
		for _, mode := range []string{"--epsv", "--disable-epsv --no-ftp-skip-pasv-ip", "-P -", "-P - --disable-eprt"} {
			bedtest.Must(h.Run(t.Context(), "sh", "-ec", "rm -f got; curl -sS -m 20 -o got ftp://hosta.cesa.test/file "+mode))(t)
			if got := bedtest.Must(h.Checksum("got"))(t); got != sum {
				t.Errorf("%s got another file with %s", h.Name, mode)
			}
		}
	}

	expect(t, c, map[string]string{"hosta.cesa.test": "NOERROR 10.1.0.120", "-x 10.1.0.120": "NOERROR hosta.cesa.test."})
	expect(t, bed.Host("twin"), map[string]string{"-x 10.1.0.120": "NOERROR twin.cesa.test.", "-x 10.1.0.121": "NXDOMAIN"})
	bedtest.Contains(t, visit(t, c, "hosta.cesa.test"), "hosta sees 10.1.0.121:")
	fetch(c)
	if flows := bedtest.Must(g.Flows(t.Context()))(t); len(flows) > 0 {
		t.Errorf("the gateway carried %+v", flows)
	}

	t.Log("no one else is a neighbour")
	for _, name := range []string{"twin", "hostb"} {
		bedtest.Contains(t, visit(t, bed.Host(name), "hosta.cesa.test"), "hosta sees 198.18.")
		fetch(bed.Host(name))
	}
	bedtest.Contains(t, visit(t, bed.Host("guest2"), "guest1.cesa.test"), "guest1 sees 198.18.")

	g.Config.Realms[0].Direct = false
	check(t, bedtest.Reload(t, g))
	bedtest.Contains(t, visit(t, c, "hosta.cesa.test"), "hosta sees 198.18.")
}
