package testbed_test

import (
	"context"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// internet returns the public part of the standard topology, with its resolver
// running. It needs no gateway.
func internet(t *testing.T) *testbed.Bed {
	t.Helper()
	return bedtest.Start(t, testbed.Standard().Keep("dns", "hostd", "sippub", "router", "far"))
}

var check = bedtest.Check

func TestHTTPByName(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "curl")
	bed := internet(t)
	check(t, bed.Host("far").StartHTTP(80))
	page, err := bed.Host("hostd").Run(t.Context(), "curl", "-sS", "http://far.public.test/")
	check(t, err)
	if !strings.HasPrefix(page, "far sees 198.51.100.100:") {
		t.Errorf("page = %q", page)
	}
	if _, err := bed.Host("hostd").Lookup(t.Context(), "example.com"); err == nil || !strings.Contains(err.Error(), "NXDOMAIN") {
		t.Errorf("a name outside the bed gave %v, want NXDOMAIN", err)
	}
}

func TestFTP(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "curl", "vsftpd")
	bed := internet(t)
	client, server := bed.Host("hostd"), bed.Host("far")
	want, err := server.Publish("file", 1<<20)
	check(t, err)
	_, err = server.StartFTP(t.Context())
	check(t, err)

	for name, mode := range map[string]string{"active": "-P-", "passive": "--ftp-pasv"} {
		_, err := client.Run(t.Context(), "curl", "-sS", mode, "-o", name, "ftp://far.public.test/file")
		check(t, err)
		_, err = client.Run(t.Context(), "curl", "-sS", mode, "-T", name, "ftp://far.public.test/incoming/")
		check(t, err)
		if got, err := server.Checksum("files/incoming/" + name); got != want {
			t.Errorf("%s: checksum after the round trip = %s, %v; want %s", name, got, err, want)
		}
	}
}

// Each of these servers looks up accounts in the one /etc/passwd that the host has.
func TestServersShareAHost(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "curl", "vsftpd", "ssh", "sshd", testbed.PureFTPD)
	ctx, bed := t.Context(), internet(t)
	client := bed.Host("hostd")
	key := bedtest.Must(client.SSHKey(ctx, "id"))(t)
	for name, startFTP := range map[string]func(*testbed.Host, context.Context, ...string) (*testbed.Process, error){
		"far": (*testbed.Host).StartFTP, "sippub": (*testbed.Host).StartPureFTP,
	} {
		server := bed.Host(name)
		bedtest.Must(server.StartSSH(ctx, 22, key))(t)
		bedtest.Must(startFTP(server, ctx))(t)
		bedtest.Must(client.Run(ctx, "curl", "-sS", "ftp://"+server.Addr().String()+"/incoming/"))(t)
		bedtest.Must(client.Run(ctx, "ssh", "-F", "none", "-i", "id", "-oBatchMode=yes", "-oStrictHostKeyChecking=no",
			"-oUserKnownHostsFile=known", testbed.SSHUser+"@"+server.Addr().String(), "true"))(t)
	}
}

func TestCallOverTrunk(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "kamailio", "baresip")
	for name, c := range map[string]struct{ port, transport string }{
		"udp":           {},
		"tcp name port": {":50600", "tcp"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, bed := t.Context(), internet(t)
			phone := func(host, user, server, domain string, hz int) *testbed.Phone {
				_, err := bed.Host(server).StartSIPServer(ctx, domain)
				check(t, err)
				p, err := bed.Host(host).StartPhone(ctx, testbed.PhoneOptions{User: user, Server: domain + c.port, Transport: c.transport, Tone: hz})
				check(t, err)
				return p
			}
			alice := phone("hostd", "alice", "sippub", "sip.public.test", 440)
			bob := phone("far", "bob", "dns", "dns.public.test", 1000)

			check(t, alice.Call(ctx, bob.URI))
			check(t, alice.Hears(ctx, bob.Tone))
			check(t, bob.Hears(ctx, alice.Tone))
			if own, err := alice.Heard(alice.Tone); own != 0 || err != nil {
				t.Errorf("alice heard herself for %v, %v", own, err)
			}
			check(t, bob.HangUp())
			check(t, alice.Ended(ctx))
			for _, server := range []string{"sippub", "dns"} {
				check(t, bed.Host(server).SawSIP(ctx, "INVITE", "ACK", "BYE"))
			}
		})
	}
}

func TestCallToNobodyFails(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "kamailio", "baresip")
	ctx, bed := t.Context(), internet(t)
	_, err := bed.Host("sippub").StartSIPServer(ctx, "sip.public.test")
	check(t, err)
	alice, err := bed.Host("hostd").StartPhone(ctx, testbed.PhoneOptions{User: "alice", Server: "sip.public.test", Tone: 440})
	check(t, err)
	if err := alice.Call(ctx, "sip:nobody@sip.public.test"); err == nil || !strings.Contains(err.Error(), "404") {
		t.Errorf("Call = %v, want a 404", err)
	}
}

// This is the example in docs/testbed.md, and then a restart.
func TestAnAddedSite(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "curl")
	topo := testbed.Standard().Keep("dns", "gwa", "hosta")
	topo.AddSite("gwc", "cesc.test", "198.51.100.3").
		AddRealm("office", "10.1.0.1/24").
		AddHost("hoste", "10.1.0.120").
		Allow = []testbed.Rule{{From: []string{"peers"}, Ports: []string{"tcp/80"}}}
	topo.Node("gwa").Gateway.FastPath = false

	ctx, bed := t.Context(), bedtest.Start(t, topo)
	check(t, bed.Host("hoste").StartHTTP(80))
	page, err := bed.Host("hosta").Run(ctx, "curl", "-sS", "http://hoste.cesc.test/")
	if !strings.HasPrefix(page, "hoste sees 198.18.") {
		t.Errorf("page = %q, %v", page, err)
	}

	gwa := bed.Gateway("gwa")
	gwa.Config.FastPath = true
	check(t, gwa.Restart(ctx))
	if status, err := gwa.Status(ctx); !status.FastPath {
		t.Errorf("after a restart with the fast path on: %+v, %v", status, err)
	}
	gwa.Kill()
	if _, err := gwa.Status(ctx); err == nil {
		t.Error("a killed gateway still reports its status")
	}
}
