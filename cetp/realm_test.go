package cetp

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func TestTheLargestRealmsMessageFits(t *testing.T) {
	name := strings.Repeat("a", maxLabel)
	realm := Realm{Name: name, Subnets: slices.Repeat([]netip.Prefix{netip.MustParsePrefix("10.1.0.0/24")}, maxRealmSubnets)}
	m := Message{kind: kindRealms, realms: realmItems{slices.Repeat([]string{name}, MaxRealms), slices.Repeat([]Realm{realm}, MaxRealms)}}
	if got, err := readMessage(bytes.NewReader(m.appendTo(nil))); err != nil || got.fault != "" {
		t.Errorf("got %q, %v", got.fault, err)
	}
}

func TestFaultsOfRealms(t *testing.T) {
	for name, items := range map[string]string{
		"place with no realm":  "300004 0a010063",
		"realm in upper case":  "300005 0a010063 41",
		"two places":           "300005 0a010063 61 300005 0a010063 61",
		"wanted with a dot":    "310003 612e61",
		"too many wanted":      strings.Repeat("310001 61", MaxRealms+1),
		"too many realms":      strings.Repeat("320003 0101 61", MaxRealms+1),
		"name past the item":   "320003 0102 61",
		"half a subnet":        "320005 0101 61 0a01",
		"subnet of 33 bits":    "320008 0101 61 0a010000 21",
		"bits past its length": "320008 0101 61 0a010001 18",
	} {
		m := Message{kind: kindRealms}
		if m.parseItems(unhex(t, items)); m.fault == "" {
			t.Errorf("%s: read %+v", name, m)
		}
	}
}

// FuzzPlace checks that a place has one name, and that it is one that the wire takes.
func FuzzPlace(f *testing.F) {
	for _, name := range []string{"10-1-0-99.office", "10-1-0-099.office", "10.1.0.99.office", "::ffff:10-1-0-99.a", "10-1-0-99.a.b", "1-1-1-1.my_lab"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		if at, ok := ParsePlace(name); ok && (at.String() != name || !isName(name)) {
			t.Errorf("%q was read as %v", name, at)
		}
	})
}
