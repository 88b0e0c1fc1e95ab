package names

import (
	"crypto"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// parentZone is in canonical order. The sites' zones are delegated, and are not signed.
const parentZone = `test. SOA dns.public.test. hostmaster.test. 1 3600 600 86400 60
test. NS dns.public.test.
cesa.test. NS ns.cesa.test.
cesb.test. NS ns.cesb.test.
forged.test. A 192.0.2.66
nas.test. CNAME hostc.cesa.test.
shop.test. A 192.0.2.1
shop.test. CAA 0 issue "ca.example; path=a\\b"
wiki.test. CNAME hostb.cesb.test.
*.wild.test. CNAME hostb.cesb.test.`

// signParent returns parentZone with its signatures, of which forged.test's is wrong, and its key.
func signParent(t *testing.T) (zone string, key *dns.DNSKEY) {
	t.Helper()
	const ttl = 60
	header := func(name string, rrtype uint16) dns.RR_Header {
		return dns.RR_Header{Name: name, Rrtype: rrtype, Class: dns.ClassINET, Ttl: ttl}
	}
	key = &dns.DNSKEY{Hdr: header("test.", dns.TypeDNSKEY), Flags: dns.ZONE | dns.SEP, Protocol: 3, Algorithm: dns.ECDSAP256SHA256}
	var private crypto.Signer
	for private == nil || key.KeyTag() == 0 { // Sign takes that tag for a missing one
		private = bedtest.Must(key.Generate(256))(t).(crypto.Signer)
	}
	records, names, types := []dns.RR{key}, []string{"test."}, map[string][]uint16{"test.": {dns.TypeDNSKEY}}
	for line := range strings.Lines(parentZone) {
		rr := bedtest.Must(dns.NewRR(line))(t)
		h := rr.Header()
		h.Ttl, types[h.Name] = ttl, append(types[h.Name], h.Rrtype)
		records, names = append(records, rr), slices.Compact(append(names, h.Name))
	}
	for i, name := range names {
		bitmap := slices.Sorted(slices.Values(append(types[name], dns.TypeRRSIG, dns.TypeNSEC)))
		records = append(records, &dns.NSEC{Hdr: header(name, dns.TypeNSEC), NextDomain: names[(i+1)%len(names)], TypeBitMap: bitmap})
	}
	var text strings.Builder
	now := uint32(time.Now().Unix())
	for _, rr := range records {
		if h := rr.Header(); h.Rrtype != dns.TypeNS || h.Name == "test." {
			sig := &dns.RRSIG{Algorithm: key.Algorithm, KeyTag: key.KeyTag(), SignerName: "test.", Inception: now - 3600, Expiration: now + 3600}
			check(t, sig.Sign(private, []dns.RR{rr}))
			sig.Hdr.Ttl = ttl
			fmt.Fprintln(&text, sig)
		}
		fmt.Fprintln(&text, strings.Replace(rr.String(), "192.0.2.66", "192.0.2.67", 1))
	}
	return text.String(), key
}

const unboundBasics = `server:
	interface: %s
	access-control: 0.0.0.0/0 allow
	do-ip6: no
	username: ""
	chroot: ""
	directory: "."
	pidfile: ""
	use-syslog: no
	log-queries: yes
	log-servfail: yes
	local-zone: "test." nodefault
`

// provider resolves from the signed zone, and asks each gateway's uplink for its own.
const provider = `	module-config: "iterator"
	local-zone: "arpa." static
auth-zone:
	name: "test."
	zonefile: "test.zone"
	for-downstream: no
stub-zone:
	name: "cesa.test."
	stub-addr: 198.51.100.1
stub-zone:
	name: "cesb.test."
	stub-addr: 198.51.100.2
`

const validator = `	trust-anchor: "%s"
forward-zone:
	name: "."
	forward-addr: 10.1.0.1
`

func startUnbound(t *testing.T, h *testbed.Host, config string) {
	t.Helper()
	check(t, h.WriteFile("unbound.conf", []byte(fmt.Sprintf(unboundBasics, h.Addr())+config)))
	p := bedtest.Must(h.Start("unbound", "-d", "-c", h.Path("unbound.conf")))(t)
	bedtest.Must(p.WaitOutput(t.Context(), "start of service"))(t)
}

func TestAValidatingResolverWorksBehindTheGateway(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "unbound", "dig")
	topo := testbed.Standard().Keep("dns", "gwa", "gwb", "hosta", "hostc", "hostb")
	topo.Node("dns").Resolver = false
	bed := bedtest.Wire(t, topo)
	zone, key := signParent(t)
	check(t, bed.Host("dns").WriteFile("test.zone", []byte(zone)))
	startUnbound(t, bed.Host("dns"), provider)
	check(t, bed.Start(t.Context()))
	a := bed.Host("hosta")
	startUnbound(t, a, fmt.Sprintf(validator, strings.ReplaceAll(key.String(), "\t", " ")))

	local := bedtest.Must(a.Lookup(t.Context(), "hostc.cesa.test"))(t).String()
	peer := bedtest.Must(a.Lookup(t.Context(), "hostb.cesb.test"))(t).String()
	const at = "@10.1.0.120 "
	expect(t, a, map[string]string{
		at + "hostc.cesa.test":      "NOERROR " + local,
		at + "hostb.cesb.test":      "NOERROR " + peer,
		at + "hostb.cesb.test AAAA": "NOERROR",
		at + "nobody.cesa.test":     "NXDOMAIN",
		at + "cesb.test NS":         "NOERROR ns.cesa.test.",
		at + "-x " + peer:           "NOERROR hostb.cesb.test.",
		at + "nas.test":             "NOERROR hostc.cesa.test. " + local,
		at + "wiki.test":            "NOERROR hostb.cesb.test. " + peer,
		at + "wiki.test AAAA":       "NOERROR hostb.cesb.test.",
		at + "any.wild.test":        "NOERROR hostb.cesb.test. " + peer,
		at + "shop.test":            "NOERROR 192.0.2.1",
		at + "shop.test CAA":        `NOERROR 0 issue "ca.example; path=a\\b"`,
		at + "missing.test":         "NXDOMAIN",
		at + "forged.test":          "SERVFAIL",
		at + "+cd forged.test":      "NOERROR 192.0.2.67",
		"wiki.test":                 "NOERROR hostb.cesb.test. " + peer,
	})
	for name, secure := range map[string]bool{"shop.test.": true, "missing.test.": true, "hostb.cesb.test.": false, "wiki.test.": false} {
		query := new(dns.Msg).SetQuestion(name, dns.TypeA).SetEdns0(1232, true)
		if reply := bedtest.Must(a.Exchange(t.Context(), "udp", a.Addr(), query))(t); reply.AuthenticatedData != secure {
			t.Errorf("the validator says:\n%v", reply)
		}
	}
}
