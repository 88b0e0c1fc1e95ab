package pairing

import (
	"errors"
	"net/netip"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestAClientCallsAndFetchesByFTP(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "baresip", "kamailio", "vsftpd")
	topo := strangers()
	topo.AddPublicHost("laptop", "198.51.100.70")
	topo.Site("gwa").Realm("office").AddHost("sip", "10.1.0.10").SIPServer = true
	bed, a, _ := wire(t, topo)
	ctx, laptop, hosta := t.Context(), bed.Host("laptop"), bed.Host("hosta")
	a.start()
	bedtest.StartWireGuardApp(t, laptop, a.ces("client", "add", "laptop", "--reach", "sip:udp/5060", "--reach", "hosta:tcp/21"))

	bedtest.Must(hosta.StartFTP(ctx))(t)
	want := bedtest.Must(hosta.Publish("file", 1<<16))(t)
	for _, mode := range []string{"--ftp-pasv", "-P-"} {
		bedtest.Must(laptop.Run(ctx, "curl", "-sS", "-m", "20", mode, "-o", mode, "ftp://hosta.cesa.test/file"))(t)
		if bedtest.Must(laptop.Checksum(mode))(t) != want {
			t.Errorf("with %s, the file is damaged", mode)
		}
	}

	bedtest.Must(bed.Host("sip").StartSIPServer(ctx, "sip.cesa.test"))(t)
	laptop.Interfaces[0].Addrs[0] = netip.MustParsePrefix("10.203.232.2/32") // where its phone listens
	away := bedtest.Must(laptop.StartPhone(ctx, testbed.PhoneOptions{User: "away", Server: "sip.cesa.test", Tone: 500}))(t)
	desk := bedtest.Must(hosta.StartPhone(ctx, testbed.PhoneOptions{User: "desk", Server: "sip.cesa.test", Tone: 900}))(t)
	check(t, desk.Call(ctx, away.URI))
	check(t, errors.Join(away.Hears(ctx, desk.Tone), desk.Hears(ctx, away.Tone)))
}
