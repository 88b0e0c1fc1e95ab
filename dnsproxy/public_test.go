package dnsproxy

import (
	"bufio"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func TestPublicZone(t *testing.T) {
	up := newUpstream(t, answering("60 A 192.0.2.1"))
	r := newRig(t, through(up))
	r.udp(lan).expect("example.com A", "NOERROR; 192.0.2.1") // now in the cache
	const refused = "REFUSED; EDE 20"
	for _, c := range []client{r.udp(public), r.tcp(public)} {
		for text, want := range map[string]string{
			"cesa.test SOA":           "NOERROR; " + soaData,
			"cesa.test ANY":           "NOERROR; " + soaData,
			"cesa.test NS":            "NOERROR; ns.cesa.test.; +198.51.100.1",
			"cesa.test NAPTR":         "NOERROR; " + cetpData + `; 10 10 "s" "SIP+D2U" "" _sip._udp.cesa.test.`,
			"ns.cesa.test A":          "NOERROR; 198.51.100.1",
			"sIp.CeSa.tEsT A":         "NOERROR; 198.51.100.10",
			"_sip._udp.cesa.test SRV": "NOERROR; 10 10 5060 sip.cesa.test.; +198.51.100.10",

			"sip.cesa.test AAAA":    noData,
			"cesa.test A":           noData,
			"_udp.cesa.test A":      noData,
			"_sip._udp.cesa.test A": noData,
			"ids.cesa.test A":       noData,
			"private.cesa.test A":   noData,
			"proxy.cesa.test A":     noData,

			"hosta.cesa.test A":       noName,
			"_sip._tcp.cesa.test SRV": noName,

			"example.com A":               refused,
			". NS":                        refused,
			"hostb.cesb.test A":           refused,
			"hostx.branch.cesa.test A":    refused,
			"1.0.18.198.in-addr.arpa PTR": refused,
		} {
			m := c.expect(text, want)
			equal(t, text+": AA", m.Authoritative, want != refused)
			equal(t, text+": RA", m.RecursionAvailable, false)
		}
	}
	equal(t, "upstream queries", up.queries.Load(), 1)
	r.awaitCount("public_address_withheld", 4)
}

// Strict minimisation fails on a wrong NXDOMAIN, and case randomisation on a changed question.
// With no address but loopback to send from or to, unbound cannot look elsewhere.
const unboundConf = `server:
	interface: %v@%d
	outgoing-interface: 127.0.0.1
	do-not-query-localhost: no
	do-not-query-address: 128.0.0.0/1
	do-ip6: no
	username: ""
	chroot: ""
	pidfile: ""
	directory: ""
	use-syslog: no
	module-config: iterator
	local-zone: test. nodefault
	qname-minimisation: yes
	qname-minimisation-strict: yes
	use-caps-for-id: yes
stub-zone:
	name: .
	stub-addr: %[3]v@%[2]d
stub-zone:
	name: cesa.test
	stub-addr: %[3]v@%[2]d
`

func tool(t *testing.T, name string) string {
	program, err := exec.LookPath(name)
	if err != nil {
		program, err = exec.LookPath("/usr/sbin/" + name)
	}
	if err != nil && os.Getenv("CI") != "true" {
		t.Skip(name + " is not installed")
	}
	must(t, err)
	return program
}

func TestBehindUnbound(t *testing.T) {
	program := tool(t, "unbound")
	r := newRig(t, Config{Directory: fakeDirectory{reserve: onlyVerified}})
	resolver := Listener{Addr: netip.MustParseAddr("127.53.0.9")}
	conf := filepath.Join(t.TempDir(), "unbound.conf")
	must(t, os.WriteFile(conf, fmt.Appendf(nil, unboundConf, resolver.Addr, r.port, public.Addr), 0o600))
	cmd := exec.CommandContext(t.Context(), program, "-d", "-c", conf)
	stderr, err := cmd.StderrPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	for lines := bufio.NewScanner(stderr); !strings.Contains(lines.Text(), "start of service"); t.Log(lines.Text()) {
		if !lines.Scan() {
			t.Fatal("unbound did not start")
		}
	}

	c := r.udp(resolver)
	for _, tc := range [][2]string{
		{"_sip._udp.cesa.test SRV", "NOERROR; 10 10 5060 sip.cesa.test."},
		{"sip.cesa.test AAAA", noData},
		{"sip.cesa.test A", "NOERROR; 198.51.100.10"},
		{"a.ids.cesa.test A", "NOERROR; 198.51.100.11"},
		{"pooled.cesa.test A", "NOERROR; 198.51.100.20"}, // after a challenge
		{"cesa.test NAPTR", cetpData},
		{"hosta.cesa.test A", noName},
	} {
		contains(t, strings.ToLower(summary(c.ask(question(tc[0])))), strings.ToLower(tc[1]))
	}
}
