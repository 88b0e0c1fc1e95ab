package install

import (
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestInit(t *testing.T) {
	t.Parallel()
	bed := bedtest.Wire(t, testbed.Standard().Keep("gwa"))
	r := newInstalledRouter(t, bed.Host("gwa"))
	refuses := func(script string, says ...string) {
		t.Helper()
		out, err := r.try(script)
		if err == nil {
			t.Errorf("%s succeeded", script)
		}
		bedtest.Contains(t, out, says...)
	}
	refuses("ces init 'not a zone'", "is not a valid DNS name")
	refuses("ces init --realm lam0", `there is no interface "lam0"`)
	refuses("ces init --uplink wan0,lan0,lan1,lan2", "no interface looks like a LAN", "A relay needs no LAN")
	r.sh(`add() { ip link add "$1" type bridge; ip address add "$2" dev "$1"; }
		add docker0 172.17.0.1/16; add public 198.18.0.1/24; add local 10.7.0.1/24; add 'A#"b' 10.8.0.1/24; add null 10.9.0.1/24
		ces init --print >proposal; ces check -c proposal; test ! -e /etc/ces; test ! -e /var/lib/ces`)

	out := r.sh("ces init Office.Example.COM.; ces check; cp /etc/ces/ces.yaml first")
	bedtest.Contains(t, out, "zone: office.example.com\n", "- interface: wan0", "interface: lan0", "interface: lan1", "interface: lan2",
		"interface: local", "direct: true", "name: a-b", "Left out: docker0", "Left out: public", "proxy_pool: 198.19.0.0/16",
		"ns.office.example.com. IN A 198.51.100.1\n", strings.TrimSpace(r.sh("ces key")))

	refuses("ces init other.example.com", "was left as it is")
	bedtest.Contains(t, r.sh("ces init; cmp first /etc/ces/ces.yaml; echo 'cetp: {port: 7500}' >>/etc/ces/ces.yaml; ces init"),
		"locators: [198.51.100.1]", "locators: [198.51.100.1:7500]")
	refuses("ip route del default; ces init --print", "--uplink")
	bedtest.Contains(t, r.sh("ces init -c chosen --uplink lan2 --realm lan0 a.example.com"), "no uplink has a public address", "Left out: lan1")

	out = r.sh(`sysctl -qw net.ipv6.conf.all.disable_ipv6=0 net.ipv6.conf.all.forwarding=1
		ip address add 2001:db8::1/64 dev wan0 nodad; ip address add 2001:db8:1::1/64 dev lan0 nodad
		ces init --print --uplink wan0,ppp0 2>&1`)
	bedtest.Contains(t, out, "ppp0  # does not exist")
	if n := strings.Count(out, "anyone on the uplink reaches the hosts of realm lan0"); n != 1 {
		t.Errorf("the warning about IPv6 comes %d times:\n%s", n, out)
	}
}

func TestConfigAsEditorsSaveIt(t *testing.T) {
	t.Parallel()
	g := bedtest.Wire(t, testbed.Standard().Keep("gwa", "hosta")).Gateway("gwa")
	check(t, g.WriteConfig(t.Context()))
	data, err := g.Config.YAML()
	check(t, err)
	clean := string(data)
	inUTF16 := func(order binary.AppendByteOrder, text string) string {
		var b []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			b = order.AppendUint16(b, unit)
		}
		return string(b)
	}
	// What the running gateway makes of the file.
	meaning := func(text string) string {
		t.Helper()
		check(t, g.WriteFile(testbed.ConfigFile, []byte(text)))
		daemon, err := g.Host.Start(bedtest.CES(t), "run", "-c", testbed.ConfigFile)
		check(t, err)
		var hosts string
		check(t, daemon.Until(t.Context(), func() (err error) { hosts, err = g.CES(t.Context(), "hosts"); return err }))
		verdict, err := g.CES(t.Context(), "explain", "twin", "hosta", "tcp/80")
		check(t, err)
		check(t, daemon.Stop(t.Context()))
		return hosts + verdict
	}
	want, windows := meaning(clean), strings.ReplaceAll(clean, "\n", "\r\n")
	bedtest.Contains(t, want, "hosta.cesa.test")
	for name, text := range map[string]string{
		"BOM":           "\ufeff" + clean,
		"CRLF":          windows,
		"UTF-16LE":      inUTF16(binary.LittleEndian, "\ufeff"+windows),
		"UTF-16BE":      inUTF16(binary.BigEndian, "\ufeff"+clean),
		"mixed case":    strings.NewReplacer("cesa.test", "CesA.Test", "hosta", "HostA", "office", "Office", "tcp/", "TCP/", "local", "Local").Replace(clean),
		"trailing dots": strings.NewReplacer("cesa.test", "cesa.test.", "hosta", "hosta.").Replace(clean),
	} {
		if got := meaning(text); got != want {
			t.Errorf("%s gives:\n%s\nbut the clean file:\n%s", name, got, want)
		}
	}
	check(t, g.WriteFile(testbed.ConfigFile, []byte(inUTF16(binary.LittleEndian, clean))))
	if _, err := g.CES(t.Context(), "check"); err == nil || !strings.Contains(err.Error(), "UTF-16 with no byte-order mark") {
		t.Errorf("UTF-16 with no mark: %v", err)
	}
}
