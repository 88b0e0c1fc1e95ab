package pairing

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/dropin"
	"customeredge/cetp"
	"customeredge/internal/admin"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func keyFrom(seed byte) ed25519.PublicKey { return bytes.Repeat([]byte{seed}, ed25519.PublicKeySize) }

var sample = Token{"a.test", keyFrom(1), Secret{2}, time.Unix(1_800_000_000, 0), []string{"192.0.2.1:7410", "[2001:db8::1]:1", "a.example.net:443"}, []string{"hub.test"}, true}

func TestATokenSurvivesMailButNoChange(t *testing.T) {
	text, random := sample.String(), rand.New(rand.NewPCG(1, 2))
	for i := range len(text) {
		folded := "\ufeff " + text[:i] + "\r\n " + text[i:] + "\n"
		if got, err := ParseToken(folded); err != nil || !reflect.DeepEqual(got, sample) {
			t.Fatalf("folded at %d: %+v, %v", i, got, err)
		}
		changed := []byte(text)
		changed[i] ^= byte(1 + random.IntN(127))
		for _, bad := range []string{text[:i], string(changed), text[:i] + text[i+1:]} {
			if _, err := ParseToken(bad); err == nil {
				t.Errorf("%q passes", bad)
			}
		}
	}
}

func FuzzToken(f *testing.F) {
	f.Add(sample.String(), "a.test", "192.0.2.1:7410")
	f.Add("ces1:a:AAAA", "a\"\nb", "[::1%x]:1 x")
	f.Fuzz(func(t *testing.T, text, zone, locators string) {
		// The second has a good checksum, and so gets further.
		for _, text := range []string{text, Token{Zone: zone, Key: keyFrom(1), Locators: []string{locators}}.String()} {
			token, err := ParseToken(text)
			if err != nil {
				continue
			}
			if again, err := ParseToken(token.String()); err != nil || !reflect.DeepEqual(again, token) || len(token.Locators)+len(token.Via) == 0 && !token.IsReply {
				t.Errorf("%+v is read back as %+v, %v", token, again, err)
			}
		}
	})
}

const base = `zone: a.test
uplinks: {interface: wan0}
realms: {name: office, interface: lan0}
dns: {zones: {zone: ad.example.com, upstreams: 10.1.0.5}}
peers:
  - {zone: "*.sites.example.net", ca: ca.pem}
`

// Whatever a joiner sends, its entry is one peer that can reach nothing, or a mistake.
func FuzzRequest(f *testing.F) {
	f.Add(`{"secret":"AAAAAAAAAAAAAAAAAAAAAA==","zone":"b.test","port":1,"locators":["192.0.2.1:1"]}`)
	f.Add(`{"secret":"AAAAAAAAAAAAAAAAAAAAAA==","zone":"b.test\"\n    reach: {to: local}","port":1}`)
	cfg, err := config.Parse("ces.yaml", []byte(base), nil)
	check(f, err)
	f.Fuzz(func(t *testing.T, line string) {
		q, err := readRequest(strings.NewReader(line + "\n"))
		if err != nil {
			return
		}
		file := Entry{Zone: q.Zone, Key: keyFrom(1), Locators: q.Locators}.DropIn()
		if !config.IsDropInName(file.Name) {
			t.Fatalf("the file would be %q", file.Name)
		}
		next, err := config.With(cfg, file.Name, file.Text)
		if err == nil && (len(next.Peers) != 2 || next.Peers[1].Zone != q.Zone || len(next.Hosts)+len(next.Realms[0].Allow) > 0) {
			t.Errorf("%s gives %+v", file.Text, next)
		}
	})
}

// A gateway that passes every trial, and then fails as it is told to.
type gateway struct{ err error }

func (g *gateway) ChangeDropIn(_ context.Context, d admin.DropIn) error {
	if d.Trial {
		return nil
	}
	return g.err
}

type rig struct {
	Desk
	t       *testing.T
	gateway *gateway
}

func newRig(t *testing.T) rig {
	dir, g := t.TempDir(), new(gateway)
	file := filepath.Join(dir, "ces.yaml")
	check(t, os.WriteFile(file, []byte(base+"  - {zone: known.test, key: \""+cetp.FormatKey(keyFrom(9))+"\"}\n"), 0o600))
	return rig{Desk{dropin.Editor{ConfigFile: file, Gateway: g}, dir, func(string) {}, slog.New(slog.DiscardHandler)}, t, g}
}

func (r rig) invite(zone string) Secret {
	book, err := ReadBook(r.StateDir)
	check(r.t, err)
	s, err := book.Add(time.Now(), &Invitation{Expires: time.Now().Add(time.Hour), Zone: zone})
	check(r.t, errors.Join(err, book.Save()))
	return s
}

func (r rig) join(s Secret, zone string, key ed25519.PublicKey) Outcome {
	line, err := json.Marshal(request{Secret: s[:], Zone: zone, Port: 7410})
	check(r.t, err)
	return r.receive(r.t.Context(), bytes.NewReader(append(line, '\n')), key, netip.MustParseAddr("192.0.2.7"))
}

func TestWhichZonesMayJoin(t *testing.T) {
	for _, tc := range []struct {
		zone           string
		key            ed25519.PublicKey
		unnamed, named Outcome
	}{
		{"b.test", keyFrom(1), Joined, Joined},
		{"example.net", keyFrom(1), Joined, Joined},
		{"com", keyFrom(1), NameIt, Joined},
		{"lab.a.test", keyFrom(1), NameIt, Joined},
		{"x.known.test", keyFrom(1), NameIt, Joined},
		{"oslo.sites.example.net", keyFrom(1), NameIt, Joined},
		{"dc.ad.example.com", keyFrom(1), NameIt, Joined},
		{"ad.example.com", keyFrom(1), Failed, Failed},
		{"a.test", keyFrom(1), Taken, Taken},
		{"known.test", keyFrom(1), Taken, Taken},
		{"b.test", keyFrom(9), Taken, Taken},
		{"known.test", keyFrom(9), Joined, Joined},
		{"*.b.test", keyFrom(1), Malformed, Malformed},
		{"../b", keyFrom(1), Malformed, Malformed},
		{"b.test", nil, Malformed, Malformed},
	} {
		for zone, want := range map[string]Outcome{"": tc.unnamed, tc.zone: tc.named} {
			r := newRig(t)
			got := r.join(r.invite(zone), tc.zone, tc.key)
			written, isNew := r.Editor.Has(fileOf(tc.zone)), want == Joined && tc.zone != "known.test"
			if got != want || written != isNew || r.IsOpen() == (want == Joined) {
				t.Errorf("%s, invited as %q: %q, want %q; written: %v; still open: %v", tc.zone, zone, string(got), string(want), written, r.IsOpen())
			}
		}
	}
}

func TestAGatewayThatRefusesLeavesTheInvitationOpen(t *testing.T) {
	r := newRig(t)
	s := r.invite("")
	r.gateway.err = errors.New("no")
	if got := r.join(s, "b.test", keyFrom(1)); got != Failed || r.Editor.Has(fileOf("b.test")) {
		t.Fatalf("got %q, or the peer was left on disk", string(got))
	}
	r.gateway.err = nil
	if got := r.join(s, "b.test", keyFrom(1)); got != Joined {
		t.Errorf("the second try got %q", string(got))
	}
}

func TestTheBookIsBoundedAndForgetsNoneThatIsOpen(t *testing.T) {
	book, now := new(Book), time.Now()
	first, err := book.Add(now, &Invitation{Expires: now.Add(time.Hour)})
	check(t, err)
	for range 2 * maxKept {
		_, err = book.Add(now, &Invitation{Expires: now})
		check(t, err)
	}
	for i := 1; err == nil; i++ {
		if _, err = book.Add(now, &Invitation{Expires: now.Add(time.Hour)}); (err == nil) != (i < maxOpen) {
			t.Fatalf("with %d open: %v", i, err)
		}
	}
	if _, err := book.Redeem(now, first); err != nil || len(book.Invitations) != maxKept {
		t.Errorf("the book has %d, and of the first says: %v", len(book.Invitations), err)
	}
}

func TestADamagedBookIsClosed(t *testing.T) {
	r := newRig(t)
	s := r.invite("")
	check(t, os.WriteFile(filepath.Join(r.StateDir, bookFile), []byte("[{"), 0o600))
	if r.IsOpen() || r.join(s, "b.test", keyFrom(1)) != Failed {
		t.Error("it lets a site in")
	}
}
