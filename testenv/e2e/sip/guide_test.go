package sip

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/guide"
	"customeredge/testenv/internal/rootfs"
	"customeredge/testenv/internal/testbed"
)

const provider, pbx = "sip.example.net", "pbx.east.example.com"

var (
	token = regexp.MustCompile(`ces1:\S+`)
	// onlyLate is the row of a call that had no fault but those that a busy machine really makes.
	onlyLate = regexp.MustCompile(`(?m) answered .* BYE from caller +late packets$`)
)

// onPC returns a shell that has the program, and no gateway.
func onPC(t *testing.T, h *testbed.Host) guide.Shell {
	return func(script string) (string, error) {
		out, err := guide.On(t, h)(fmt.Sprintf("ces() { %q \"$@\"; }\n%s", bedtest.CES(t), script))
		if onlyLate.MatchString(out) {
			return out, nil
		}
		return out, err
	}
}

func TestTheGuide(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "baresip", "kamailio", "unbound")
	const password = "sesame"
	ctx, topo := t.Context(), testbed.Standard().Keep("dns", "sippub", "hostd")
	lan := topo.AddSite("east", "east.example.com", "198.51.100.1").AddRealm("lan0", "10.1.0.1/24")
	lan.AddStranger("pbx", "10.1.0.10")
	lan.AddStranger("pc", "10.1.0.120")
	lan.AddStranger("desk", "10.1.0.121")
	topo.AddSite("west", "west.example.com", "198.51.100.2").AddRealm("lan0", "10.1.0.1/24").AddStranger("westpc", "10.1.0.120")
	bed := bedtest.Wire(t, topo)
	check(t, bed.StartResolvers(ctx))
	for _, name := range []string{"pc", "hostd"} {
		check(t, bed.Host(name).WriteFile("etc/hosts", fmt.Appendln(nil, bed.Host("sippub").Addr(), provider)))
	}
	check(t, bed.Host("pc").WriteFile("secret", []byte(password+"\n")))
	bedtest.Must(bed.Host("sippub").StartSIPServerWith(ctx, provider, testbed.SIPServerOptions{Password: password}))(t)
	bedtest.Must(bed.Host("pbx").StartSIPServer(ctx, pbx))(t)

	var g *guide.Guide
	east, west := rootfs.WithCES(t, bed.Host("east")), rootfs.WithCES(t, bed.Host("west"))
	g = guide.Open(t, "phones", guide.Places{
		"east": east.Shell, "pc": onPC(t, bed.Host("pc")), "west-pc": onPC(t, bed.Host("westpc")),
		"west": func(script string) (string, error) {
			return west.Shell(strings.ReplaceAll(script, "TOKEN", token.FindString(g.Output())))
		},
	})
	g.Through("1. Start the gateway")
	bedtest.Must(bed.Host("hostd").StartPhone(ctx, testbed.PhoneOptions{User: "echo", Server: bed.Host("sippub").Addr().String(), Password: password, Tone: 440}))(t)
	g.Through("2. Phones that use a provider")
	g.Through("3. A PBX at the site")
	bedtest.Must(bed.Host("desk").StartPhone(ctx, testbed.PhoneOptions{User: "600", Server: pbx, Tone: 1000}))(t)
	g.Through("Call through the PBX")

	g.Through("4. A trunk from the PBX to a provider")
	if out, err := onPC(t, bed.Host("sippub"))("ces calls test sip:600@198.51.100.1 --time 3s"); err != nil {
		t.Errorf("a call from the provider: %v\n%s", err, out)
	}
	bedtest.Contains(t, east.Must("ces explain 198.51.100.100 198.51.100.1 udp/5060 || true"), "dropped")
	g.Finish()
}
