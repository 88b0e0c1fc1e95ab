package demo

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/testbed"
)

func (d *demo) start(ctx context.Context) error {
	fmt.Fprint(d.out, picture+"\n")
	if err := d.bed.Start(ctx); err != nil {
		return err
	}
	if err := d.bed.StartServices(ctx); err != nil {
		return err
	}
	d.ok("both gateways, unbound, vsftpd and Kamailio are running")
	return nil
}

// proxyPool returns the range of a gateway's proxy addresses.
func (d *demo) proxyPool(gateway string) netip.Prefix {
	return netip.MustParsePrefix(d.bed.Gateway(gateway).Config.ProxyPool)
}

func (d *demo) dns(ctx context.Context) error {
	out, err := d.show(ctx, "hosta", "dig", "+short", "hostb.cesb.test")
	if err != nil {
		return err
	}
	pool := d.proxyPool("gwa")
	if addr, err := netip.ParseAddr(out); err != nil || !pool.Contains(addr) {
		return fmt.Errorf("the answer %q is not an address in %s", out, pool)
	}
	d.ok("hostb has the same address as hosta, so in site A it goes by %s", out)
	return nil
}

func (d *demo) http(ctx context.Context) error {
	uplink := netip.PrefixFrom(d.bed.Gateway("gwa").Addr(), 32)
	for _, c := range []struct {
		host, zone string
		caller     netip.Prefix // where the server should see hosta
		moral      string
	}{
		{"hostc", "cesa.test", d.proxyPool("gwa"), "a neighbour sees a proxy address for hosta"},
		{"twin", "cesa.test", d.proxyPool("gwa"), "so does a host in a second realm, on hosta's very address"},
		{"hostb", "cesb.test", d.proxyPool("gwb"), "through the tunnel, hostb sees the proxy address that site B gave hosta"},
		{"hostd", testbed.PublicZone, uplink, "a public server sees the gateway's uplink, as with any NAT"},
	} {
		page, err := d.show(ctx, "hosta", "curl", "-sS", "-m20", "http://"+c.host+"."+c.zone+"/")
		if err != nil {
			return err
		}
		caller, err := netip.ParseAddrPort(strings.TrimPrefix(page, c.host+" sees "))
		if err != nil || !c.caller.Contains(caller.Addr()) {
			return fmt.Errorf("got %q, but %s should see an address in %s", page, c.host, c.caller)
		}
		d.ok("%s", c.moral)
	}
	return nil
}

func (d *demo) ftp(ctx context.Context) error {
	want, err := d.bed.Host("hostb").Checksum("files/" + testbed.SampleFile)
	if err != nil {
		return err
	}
	// PORT and PASV carry addresses, which their extended forms may leave out.
	for _, mode := range [][]string{{"active", "-P-", "--disable-eprt"}, {"passive", "--disable-epsv", "--no-ftp-skip-pasv-ip"}} {
		file := mode[0] + ".bin"
		if _, err := d.show(ctx, "hosta", "curl", "-sS", "-m20", mode[1], mode[2], "-o", file, "ftp://hostb.cesb.test/"+testbed.SampleFile); err != nil {
			return err
		}
		sum, err := d.show(ctx, "hosta", "sha256sum", file)
		if err != nil {
			return err
		}
		if !strings.HasPrefix(sum, want) {
			return fmt.Errorf("the file on hostb has the checksum %s", want)
		}
		d.ok("the %s download matches the file on hostb, %.16s...", mode[0], want)
	}
	return nil
}

func (d *demo) call(ctx context.Context) error {
	alice, err := d.phone(ctx, "hosta", testbed.PhoneOptions{User: "alice", Server: "sip.cesa.test", Tone: 440})
	if err != nil {
		return err
	}
	bob, err := d.phone(ctx, "hostb", testbed.PhoneOptions{User: "bob", Server: "sip.cesb.test", Tone: 1000})
	if err != nil {
		return err
	}
	d.say("alice dials %s", bob.URI)
	if err := alice.Call(ctx, bob.URI); err != nil {
		return err
	}
	d.say("bob answers")
	if err := errors.Join(alice.Hears(ctx, bob.Tone), bob.Hears(ctx, alice.Tone)); err != nil {
		return err
	}
	d.say("bob hangs up")
	if err := bob.HangUp(); err != nil {
		return err
	}
	if err := alice.Ended(ctx); err != nil {
		return err
	}
	for _, server := range []string{"sipa", "sipb"} {
		if err := d.bed.Host(server).SawSIP(ctx, "INVITE", "ACK", "BYE"); err != nil {
			return err
		}
	}
	d.say("Kamailio at each site relayed the INVITE, the ACK and the BYE")
	d.ok("alice's recording has bob's %d Hz, and bob's has alice's %d Hz", bob.Tone, alice.Tone)
	return nil
}

func (d *demo) phone(ctx context.Context, host string, opt testbed.PhoneOptions) (*testbed.Phone, error) {
	p, err := d.bed.Host(host).StartPhone(ctx, opt)
	if err == nil {
		d.say("baresip on %s has registered as %s, and will play %d Hz", host, p.URI, p.Tone)
	}
	return p, err
}

func (d *demo) refusal(ctx context.Context) error {
	if err := d.bed.Host("hostb").StartHTTP(9000); err != nil {
		return err
	}
	if _, err := d.show(ctx, "sipb", "curl", "-sS", "-m20", "http://10.1.0.120:9000/"); err != nil {
		return err
	}
	d.ok("hostb serves port 9000 to its own realm")

	const counter = "drop.not_admitted"
	gwa := d.bed.Gateway("gwa")
	before, err := gwa.Status(ctx)
	if err != nil {
		return err
	}
	_, err = d.show(ctx, "hosta", "curl", "-sS", "--connect-timeout", "2", "http://hostb.cesb.test:9000/")
	if err == nil {
		return errors.New("the connection got through")
	}
	const couldNotConnect, timedOut = 7, 28
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != couldNotConnect && exit.ExitCode() != timedOut {
		return err
	}
	d.quote(err.Error())
	after, err := gwa.Status(ctx)
	if err != nil {
		return err
	}
	if after.Counters[counter] == before.Counters[counter] {
		return fmt.Errorf("gateway A did not count %s; it has %v", counter, after.Counters)
	}
	d.say("gwa$ ces peers")
	out, err := gwa.CES(ctx, "peers")
	if err != nil {
		return err
	}
	if d.quote(out); !strings.Contains(out, "does not admit tcp/9000") {
		return errors.New("ces peers does not show the refusal")
	}
	d.ok("site B had said which ports hostb admits, so gateway A refused this one itself, and counted %s", counter)
	return nil
}

func (d *demo) tables(ctx context.Context) error {
	gwa := d.bed.Gateway("gwa")
	for _, command := range []string{"bindings", "flows"} {
		d.say("gwa$ ces %s", command)
		out, err := gwa.CES(ctx, command)
		if err != nil {
			return err
		}
		d.quote(out)
		fmt.Fprintln(d.out)
	}
	bindings, err := gwa.Bindings(ctx)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(bindings, func(b admin.Binding) bool { return b.Name == "hostb.cesb.test" }) {
		return errors.New("hostb.cesb.test has no binding")
	}
	flows, err := gwa.Flows(ctx)
	if err != nil {
		return err
	}
	for _, path := range []string{"local", "peer-out", "public-out"} {
		if !slices.ContainsFunc(flows, func(f admin.Flow) bool { return f.Path == path }) {
			return fmt.Errorf("no flow took the path %s", path)
		}
	}
	status, err := gwa.Status(ctx)
	if err != nil {
		return err
	}
	d.ok("flows took all three paths; eBPF carried %d packets and the engine %d", status.FastPackets, status.EnginePackets)
	return nil
}
