package dnsproxy

import (
	"bytes"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// sameAsLibrary reports whether wire is a usual query, and fails if the library reads it otherwise.
func sameAsLibrary(t *testing.T, wire []byte) bool {
	t.Helper()
	if !isQuery(wire) {
		return false
	}
	q, ok := parseUsual(wire, origin{})
	if want, rcode := parseAny(wire, origin{}); ok && (rcode != dns.RcodeSuccess || !reflect.DeepEqual(q, want)) {
		t.Fatalf("%x is %+v, but the library has %+v and code %d", wire, q, want, rcode)
	}
	if ok {
		z, addr := newZones(testZone()), netip.MustParseAddr("198.18.0.7")
		got, want := q.reply(nil, z.foundAddress(&q, z.Name, addr)), q.reply(nil, z.found(&q, z.Name, addressRecords(q.name, addr)))
		if !bytes.Equal(got, want) {
			t.Fatalf("the reply is %x, but the library's is %x", got, want)
		}
	}
	return ok
}

func usualQueries(t testing.TB) (wires [][]byte) {
	longest := strings.Repeat(strings.Repeat("x", 63)+".", 3) + strings.Repeat("y", 61) + "."
	for _, m := range []*dns.Msg{
		new(dns.Msg).SetQuestion("Host-1.cesa.test.", dns.TypeA),
		new(dns.Msg).SetQuestion("_sip._udp.test.", dns.TypeSRV).SetEdns0(4096, true),
		new(dns.Msg).SetQuestion(longest, dns.TypeA).SetEdns0(100, false),
	} {
		wire, err := m.Pack()
		must(t, err)
		wires = append(wires, wire)
	}
	return wires
}

func TestUsualQueriesAndTheirNeighbours(t *testing.T) {
	for _, wire := range usualQueries(t) {
		equal(t, "usual", sameAsLibrary(t, wire), true)
		for i := range wire {
			equal(t, "usual when cut", sameAsLibrary(t, wire[:i]), false)
			changed := bytes.Clone(wire)
			for b := 0; b < 256 && (i < 40 || i > len(wire)-20); b++ {
				changed[i] = byte(b)
				sameAsLibrary(t, changed)
			}
		}
	}
	tooLong := bytes.Replace(usualQueries(t)[2], []byte("\x3dy"), []byte("\x3eyy"), 1)
	equal(t, "usual with a name of 256 bytes", sameAsLibrary(t, tooLong), false)
}

func FuzzUsual(f *testing.F) {
	for _, wire := range usualQueries(f) {
		f.Add(wire)
	}
	f.Fuzz(func(t *testing.T, wire []byte) { sameAsLibrary(t, wire) })
}
