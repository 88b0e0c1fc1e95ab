package algs_test

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"customeredge/alg"
	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/parttest"
	"customeredge/ces/internal/reason"
	"customeredge/cetp"
	"customeredge/internal/inet"
	"customeredge/nat"
)

// A row is one of docs/addresses.md, tried on a new scene. A row may have several.
type row struct {
	name     string
	from, to string // the ends of the flow
	names    bool   // it writes names
	purpose  alg.Purpose
	wrote    string
	prepare  func(*scene)

	// Whom it means, what pinhole it has or what the receiver gets, as its table says.
	want  string
	admit string // who may then call the target, if anyone
}

const (
	mention    = alg.Mention
	signalling = alg.Signalling
	media      = alg.Media
	data       = alg.Data
)

// The preparations.
func mapPhone(s *scene) {
	s.Table.MapAt(s.Host("phone"), s.Host("phone").Socket(nat.UDP, 4000, netip.MustParseAddr("198.51.100.1")), 9000)
}
func coexist(s *scene)         { s.Site.Config.Coexist = true }
func offerMedia(s *scene)      { s.offer(media) }
func offerSignalling(s *scene) { s.offer(signalling) }
func mapAndOffer(s *scene)     { mapPhone(s); offerSignalling(s) }

var phone6 = netip.MustParseAddr("2001:db8:1::10")

// ipv6 gives the phone an address in that family.
func ipv6(s *scene) {
	office := s.Interfaces["lan0"]
	office.IPv6 = inet.IPv6{OnLink: []netip.Prefix{netip.MustParsePrefix("2001:db8:1::/64")}, HasMAC: true}
	s.Interfaces["lan0"], s.Interfaces[config.EdgeInterface] = office, parttest.Interface(99)
	s.Reload("zone: a.test", "zone: a.test\nipv6: true")
	s.Reload("port_mapping: true", "port_mapping: true, nat64: true")
	for _, a := range []netip.Addr{s.Host("phone").Address, phone6} {
		s.Site.Faces.Hear(s.Now, inet.Neighbour{Link: office.Index, Addr: a, MAC: "02:00:00:00:00:10"})
	}
}

func meetRemote(s *scene) { mapOffice(s); s.remote() }

func mapOffice(s *scene) {
	s.Reload("key: KEY", "subnets: {realm: office, as: 10.201.0.0/24}, key: KEY")
	s.Peers.ReviewSubnets()
	s.Exchange()
}

// hearForeign has an outsider write an address of our office.
func hearForeign(s *scene) {
	f := s.line("server", "far", probePort)
	u := s.use(f, media)
	t, _ := f.Decode(alg.Server, parseAddr("10.1.0.77:4000"), u)
	_, err := f.Encode(alg.Client, t, u)
	s.Must(err)
}

// borrow leaves the peer's answer at hand, and a lease that holds what it has lent.
func borrow(lent netip.AddrPort) func(*scene) {
	return func(s *scene) {
		s.peer.Peers.Media = parttest.Media{Lends: lent}
		f, text := s.line("server", "far", probePort), s.expand("{remote.id}:4000")
		if _, err := s.pass(f, media, text); !errors.Is(err, alg.ErrPending) {
			s.t.Fatalf("before the peer has answered: %v", err)
		}
		s.Exchange()
		_, err := s.pass(f, media, text)
		s.Must(err)
	}
}

var decodeRows = []row{
	{name: "token", from: "pbx", to: "far", wrote: "203.0.113.7:1;{phone.token}", want: "phone:4000"},
	{name: "device name", from: "pbx", to: "far", purpose: media, wrote: "10-1-0-10.office.a.test:1", want: "phone:1"},
	{name: "device name", from: "pbx", to: "remote", purpose: media, prepare: mapOffice, wrote: "10-1-0-10.office.b.test:1", want: "remote:1"},
	{name: "device name", from: "pbx", to: "far", purpose: media, wrote: "10-1-0-99.office.a.test:1", want: "nothing"},
	{name: "other zone", from: "pbx", to: "far", wrote: "10-1-0-10.office.a.test:1", want: "nothing"},
	{name: "other zone", from: "pbx", to: "far", purpose: media, wrote: "ip-203-0-113-7.c.test:1", want: "nothing"},
	{name: "address name", from: "pbx", to: "far", wrote: "ip-203-0-113-7.b.test:1", want: "public 203.0.113.7:1"},
	{name: "peer's ID name", from: "pbx", to: "far", wrote: "{remote.id}:1", want: "remote:1"},
	{name: "unknown name", from: "pbx", to: "far", purpose: media, wrote: "phone.b.test:1", want: "nothing"},
	{name: "unknown name", from: "pbx", to: "far", purpose: media, wrote: "nobody.a.test:1", want: "nothing"},
	{name: "our ID name", from: "pbx", to: "far", purpose: media, wrote: "{phone.id}:1", want: "phone:1"},
	{name: "host name", from: "pbx", to: "far", purpose: media, wrote: "phone.a.test:1", want: "phone:1 at first hand"},
	{name: "mentioned name", from: "pbx", to: "far", wrote: "phone.a.test:1", want: "nothing"},

	{name: "not unicast", from: "pbx", to: "far", wrote: "224.0.0.1:1", want: "nothing"},
	{name: "stand-in", from: "pbx", to: "far", prepare: hearForeign, wrote: "10.254.0.77:4000", want: "foreign 10.1.0.77:4000"},
	{name: "borrowed port", from: "pbx", to: "far", purpose: media, prepare: borrow(lentPort), wrote: "203.0.113.2:30000", want: "remote:4000"},
	{name: "sender's address", from: "guest", to: "far", wrote: "10.2.0.10:1", want: "guest:1 at first hand"},
	{name: "sender's translator", from: "phone", to: "far by IPv6", prepare: ipv6, wrote: "192.0.0.4:1", want: "phone:1 at first hand"},
	{name: "our public address", from: "pbx", to: "far", purpose: media, wrote: "198.51.100.20:1", want: "foreign 198.51.100.20:1"},
	{name: "our public address", from: "phone", to: "pbx", purpose: media, prepare: takeOwnTransit, wrote: "203.0.113.2:1", want: "phone:1 at first hand"},
	{name: "Internet address", from: "pbx", to: "far", purpose: signalling, prepare: borrow(lentPort), wrote: "203.0.113.2:30000", want: "public 203.0.113.2:30000"},
	{name: "Internet address", from: "far", to: "pbx", purpose: media, prepare: hearForeign, wrote: "10.254.0.77:4000", want: "public 10.254.0.77:4000"},
	{name: "outsider's inner address", from: "far", to: "pbx", wrote: "{phone.proxy}:1", want: "foreign {phone.proxy}:1"},
	{name: "called address", from: "pbx", to: "remote's name", wrote: "{pbx.called}:1", want: "remote:1"},
	{name: "proxy address", from: "pbx", to: "far", wrote: "{phone.proxy}:1", want: "phone:1"},
	{name: "mapped address", from: "pbx", to: "far", prepare: meetRemote, wrote: "10.201.0.10:1", want: "remote:1"},
	{name: "neighbour", from: "pbx", to: "far", wrote: "10.1.0.10:1", want: "phone:1 at first hand"},
	{name: "real address elsewhere", from: "guest", to: "far", prepare: coexist, wrote: "10.1.0.10:1", want: "phone:1"},
	{name: "stray address", from: "guest", to: "far", wrote: "10.1.0.10:1", want: "foreign 10.1.0.10:1"},
	{name: "stray address", from: "pbx", to: "far", wrote: "{pbx.called}:1", want: "foreign {pbx.called}:1"},
	{name: "stray address", from: "guest", to: "far", wrote: "10.2.0.11:1", want: "foreign 10.2.0.11:1"},

	{name: "sender's mapping", from: "phone", to: "far", prepare: mapPhone, wrote: "198.51.100.1:9000", want: "phone:4000 at first hand"},
	{name: "another's mapping", from: "pbx", to: "far", purpose: media, prepare: mapAndOffer, wrote: "198.51.100.1:9000", want: "phone:4000"},
	{name: "another's mapping", from: "pbx", to: "far", prepare: mapPhone, wrote: "198.51.100.1:9000", want: "phone:4000"},
	{name: "sender's public address", from: "pbx", to: "far", purpose: media, prepare: mapPhone, wrote: "198.51.100.1:9000", want: "pbx:9000 at first hand"},
	{name: "unmapped port", from: "far", to: "pbx", purpose: media, wrote: "198.51.100.1:1", want: "foreign 198.51.100.1:1"},
	{name: "receiver's public address", from: "far", to: "pbx", wrote: "198.51.100.1:1", want: "pbx:1"},
	{name: "no one's public address", from: "far", to: "pbx", wrote: "198.51.100.20:1", want: "nothing"},

	{name: "IPv6 from outside", from: "far", to: "pbx", prepare: ipv6, wrote: "[2001:db8:1::10]:1", want: "nothing"},
	{name: "IPv6 from outside", from: "pbx", to: "far", wrote: "[64:ff9b::203.0.113.7]:1", want: "nothing"},
	{name: "embedded address", from: "pbx", to: "far", prepare: ipv6, wrote: "[64:ff9b::203.0.113.7]:1", want: "public 203.0.113.7:1"},
	{name: "other IPv6 address", from: "pbx", to: "far", prepare: ipv6, wrote: "[2001:db8:9::10]:1", want: "nothing"},
	{name: "IPv6 address elsewhere", from: "guest", to: "far", prepare: ipv6, wrote: "[2001:db8:1::10]:1", want: "phone:1"},
	{name: "own or neighbour's IPv6 address", from: "pbx", to: "far", prepare: ipv6, wrote: "[2001:db8:1::10]:1", want: "phone:1 at first hand"},
	{name: "own or neighbour's IPv6 address", from: "phone", to: "far by IPv6", prepare: ipv6, wrote: "[2001:db8:1::10]:1", want: "phone:1 at first hand"},
}

// For these, want is whether the lease holds a pinhole to the target, or the refusal.
var pinholeRows = []row{
	{name: "mention", from: "phone", to: "far", wrote: "10.1.0.10:4000", want: "none"},
	{name: "data for another", from: "pbx", to: "far", purpose: data, wrote: "10.1.0.10:4000", want: "not_own_address"},
	{name: "data for another", from: "phone", to: "far", purpose: data, wrote: "192.168.0.1:4000", want: "not_own_address"},
	{name: "privileged data", from: "phone", to: "far", purpose: data, wrote: "10.1.0.10:22", want: "privileged_port"},
	{name: "data", from: "phone", to: "far", purpose: data, wrote: "10.1.0.10:4000", want: "held", admit: "receiver"},
	{name: "no one to admit", from: "far", to: "pbx", purpose: media, wrote: "10.1.0.10:4000", want: "none"},
	{name: "no one to admit", from: "pbx", to: "phone", purpose: signalling, wrote: "10.1.0.10:4000", want: "none"},
	{name: "no one to admit", from: "pbx", to: "phone", purpose: media, prepare: mapOffice, wrote: "10.201.0.99:4000", want: "none"},
	{name: "remote target", from: "far", to: "pbx", purpose: media, wrote: "203.0.113.7:4000", want: "held"},
	{name: "remote target", from: "pbx", to: "far", purpose: media, wrote: "203.0.113.7:4000", want: "none"},
	{name: "not offered", from: "server", to: "far", purpose: media, wrote: "10.1.0.10:4000", want: "none"},
	{name: "not offered", from: "phone", to: "far", purpose: media, wrote: "{phone.proxy}:4000", want: "none"},
	{name: "not offered", from: "server", to: "far", purpose: media, prepare: offerMedia, wrote: "10.1.0.10:4000", want: "held", admit: "anyone"},
	{name: "privileged port", from: "phone", to: "far", purpose: signalling, wrote: "10.1.0.10:22", want: "privileged_port"},
	{name: "offered", from: "phone", to: "far", purpose: signalling, wrote: "10.1.0.10:4000", want: "held", admit: "receiver"},
	{name: "offered", from: "pbx", to: "far", purpose: media, wrote: "10.1.0.10:4000", want: "held", admit: "anyone"},
}

var encodeRows = []row{
	{name: "sender's data", from: "phone", to: "far", purpose: data, prepare: mapPhone, wrote: "10.1.0.10:4000", want: "198.51.100.1:9000"},
	{name: "sender's data", from: "phone", to: "guest", names: true, purpose: data, wrote: "10.1.0.10:4000", want: "{phone.proxy}:4000"},
	{name: "sender's data", from: "pbx", to: "remote", purpose: data, wrote: "10.1.0.11:4000", want: "{pbx.tag}:4000"},
	{name: "spelled address", from: "pbx", to: "phone", names: true, purpose: media, wrote: "ip-203-0-113-7.b.test:4000", want: "ip-203-0-113-7.b.test:4000"},
	{name: "unchanged address", from: "pbx", to: "phone", purpose: media, wrote: "ip-203-0-113-7.b.test:4000", want: "203.0.113.7:4000"},
	{name: "unchanged address", from: "guest", to: "far", purpose: media, wrote: "10.2.0.11:4000", want: "10.2.0.11:4000"},

	{name: "receiver's own", from: "guest", to: "phone", purpose: media, prepare: offerMedia, wrote: "{phone.proxy}:4000", want: "10.1.0.10:4000"},
	{name: "private stand-in", from: "far", to: "pbx", purpose: media, wrote: "10.1.0.77:4000", want: "10.254.0.77:4000"},
	{name: "private stand-in", from: "far", to: "pbx", purpose: media, prepare: hearForeign, wrote: "10.2.0.77:4000", want: "172.30.0.77:4000"},
	{name: "private stand-in", from: "pbx", to: "phone", purpose: media, prepare: hearForeign, wrote: "10.254.0.77:4000", want: "10.254.0.77:4000"},
	{name: "real address", from: "guest", to: "phone's address", names: true, purpose: media, wrote: "10.2.0.10:4000", want: "10.2.0.10:4000"},
	{name: "real address", from: "guest", to: "phone's address", purpose: media, wrote: "10.2.0.11:4000", want: "10.2.0.11:4000"},
	{name: "mapped for a host", from: "pbx", to: "phone", purpose: media, prepare: meetRemote, wrote: "{remote.id}:4000", want: "10.201.0.10:4000"},
	{name: "mapped for a host", from: "pbx", to: "phone", purpose: media, prepare: mapOffice, wrote: "10.201.0.99:4000", want: "10.201.0.99:4000"},
	{name: "name for a host", from: "pbx", to: "phone", names: true, purpose: media, prepare: meetRemote, wrote: "10.201.0.10:4000", want: "{remote.id}:4000"},
	{name: "name for a host", from: "phone", to: "guest", names: true, purpose: media, wrote: "10.1.0.10:4000", want: "{phone.id}:4000"},
	{name: "proxy for a host", from: "phone", to: "guest", purpose: media, wrote: "10.1.0.10:4000", want: "{phone.proxy}:4000"},
	{name: "proxy for a host", from: "guest", to: "phone", purpose: media, wrote: "{phone.proxy}:4000", want: "{phone.proxy}:4000"},
	{name: "place for a peer", from: "pbx", to: "remote", prepare: mapOffice, wrote: "10.201.0.99:4000", want: "10-1-0-99.office.b.test:4000"},
	{name: "name for a peer", from: "pbx", to: "remote", purpose: media, wrote: "10.1.0.10:4000", want: "{phone.id}:4000"},

	{name: "peer's media", from: "pbx", to: "far", names: true, purpose: media, prepare: borrow(lentPort), wrote: "{remote.id}:4000", want: "ip-203-0-113-2.b.test:30000"},
	{name: "peer's media", from: "pbx", to: "far", purpose: media, prepare: borrow(netip.AddrPort{}), wrote: "{remote.id}:4000", want: "192.0.0.8:4000"},
	{name: "media not offered", from: "pbx", to: "far", purpose: media, wrote: "{phone.proxy}:4000", want: "192.0.0.8:4000"},
	{name: "another host's media", from: "pbx", to: "far", purpose: media, wrote: "10.1.0.12:4000", want: "198.51.100.10:4000"},
	{name: "sender's media", from: "phone", to: "far", purpose: media, prepare: mapPhone, wrote: "10.1.0.10:4000", want: "198.51.100.1:9000"},
	{name: "sender's signalling", from: "phone", to: "far", names: true, purpose: signalling, wrote: "10.1.0.10:4000", want: "ip-198-51-100-1.a.test:4000"},
	{name: "known port", from: "server", to: "far", prepare: mapAndOffer, wrote: "10.1.0.10:4000", want: "198.51.100.1:9000"},
	{name: "mention of a public host", from: "pbx", to: "far", wrote: "10.1.0.12:4000", want: "198.51.100.10:4000"},
	{name: "mention of the sender", from: "phone", to: "far", prepare: mapPhone, wrote: "10.1.0.10:4000", want: "198.51.100.1:9000"},
	{name: "mention of the sender", from: "phone", to: "far", wrote: "10.1.0.10:4000", want: "198.51.100.1:4000"},
	{name: "third party", from: "pbx", to: "far", purpose: signalling, wrote: "10.1.0.10:4000", want: "198.51.100.1:7000;{phone.token}"},
}

func takeOwnTransit(s *scene) {
	s.Site.SetOwnTransit(cetp.Transit{Tag: netip.MustParseAddr("240.0.0.1"), Public: lentPort.Addr(), First: 30000, Last: 30099})
}

var placeholder = regexp.MustCompile(`\{(\w+)\.(\w+)\}`)

// expand fills in what differs between scenes, such as {phone.proxy}.
func (s *scene) expand(text string) string {
	return placeholder.ReplaceAllStringFunc(text, func(whole string) string {
		m := placeholder.FindStringSubmatch(whole)
		if m[1] == "remote" {
			return "id-" + s.remote().ID.String() + ".b.test"
		}
		switch h := s.Host(m[1]); m[2] {
		case "id":
			return "id-" + h.ID.String() + ".a.test"
		case "proxy":
			return s.Bind(h.Endpoint()).Proxy.String()
		case "called":
			return s.nameAlone().String()
		case "tag":
			session, err := s.Session(h, "remote")
			s.Must(err)
			return session.Out.String()
		default:
			a, err := s.pass(s.line("server", "far", probePort), mention, h.Address.String()+":4000")
			if err != nil || a.Token == "" {
				s.t.Fatalf("no token: %v", err)
			}
			return a.Token
		}
	})
}

// describe writes a target as the rows do.
func (s *scene) describe(t nat.Target) string {
	port := ":" + strconv.Itoa(int(t.Port))
	switch ep := t.Endpoint; {
	case ep.Kind == 0:
		return "nothing"
	case ep.Kind == nat.Local:
		return s.Site.Hosts.Of(ep).Name + port
	case ep.Kind == nat.Public:
		return "public " + ep.Addr.String() + port
	case ep.Kind == nat.Foreign:
		return "foreign " + ep.Addr.String() + port
	case ep == s.remote():
		return "remote" + port
	}
	return fmt.Sprint(t)
}

// A trial is a row's address, decoded.
type trial struct {
	*scene
	flow   alg.Flow
	sender alg.Side
	use    alg.Use
	wrote  alg.Addr
	target nat.Target
}

func eachRow(t *testing.T, rows []row, check func(trial, row)) {
	for _, r := range rows {
		t.Run(r.name, func(t *testing.T) {
			x := trial{scene: newScene(t)}
			if r.prepare != nil {
				r.prepare(x.scene)
			}
			port := uint16(probePort)
			if r.names {
				port = namePort
			}
			if r.from == "far" {
				x.flow, x.sender = x.line(r.to, r.from, port), alg.Server
			} else {
				x.flow = x.line(r.from, r.to, port)
			}
			x.use, x.wrote = x.scene.use(x.flow, r.purpose), parseAddr(x.expand(r.wrote))
			x.target, _ = x.flow.Decode(x.sender, x.wrote, x.use)
			check(x, r)
		})
	}
}

func TestDecodingRows(t *testing.T) {
	eachRow(t, decodeRows, func(x trial, r row) {
		got := x.describe(x.target)
		if algs.IsFirstHand(x.flow, x.sender, x.wrote, x.use) {
			got += " at first hand"
		}
		parttest.Equal(x.t, r.wrote, got, x.expand(r.want))
	})
}

func TestPinholeRows(t *testing.T) {
	stranger := nat.Endpoint{Kind: nat.Public, Addr: netip.MustParseAddr("203.0.113.66")}
	eachRow(t, pinholeRows, func(x trial, r row) {
		_, err := x.flow.Encode(x.sender.Other(), x.target, x.use)
		got := "none"
		if err != nil {
			got = string(reason.Of(err))
		} else if algs.Holds(x.use.Lease, x.target) {
			got = "held"
		}
		parttest.Equal(x.t, "the pinhole", got, r.want)
		if x.target.Endpoint.Kind == nat.Local {
			admits := func(party nat.Endpoint) bool { return x.ALGs.PinholeFor(x.target, nat.UDP, party) != nil }
			parttest.Equal(x.t, "admits the receiver", admits(x.flow.Party(x.sender.Other()).Endpoint), r.admit != "")
			parttest.Equal(x.t, "admits a stranger", admits(stranger), r.admit == "anyone")
		}
	})
}

func TestEncodingRows(t *testing.T) {
	eachRow(t, encodeRows, func(x trial, r row) {
		got, err := x.flow.Encode(x.sender.Other(), x.target, x.use)
		x.Must(err)
		parttest.Equal(x.t, r.wrote, got, parseAddr(x.expand(r.want)))
	})
}

func TestAnALGIsGivenOnlyWhatItCanRead(t *testing.T) {
	for want, readsIPv6 := range map[string]bool{"[64:ff9b::203.0.113.7]:4000 [2001:db8:1::10]:4000": true, "203.0.113.7:4000 10.1.0.10:4000": false} {
		s := newSceneOf(t, readsIPv6)
		ipv6(s)
		f := s.line("phone", "far by IPv6", probePort)
		parttest.Equal(t, "speaks IPv6", alg.IsIPv6(f, alg.Client), readsIPv6)
		outsider, _ := f.Decode(alg.Server, parseAddr("203.0.113.7:4000"), alg.Use{})
		for i, target := range []nat.Target{outsider, s.target("phone", 4000)} {
			got, err := f.Encode(alg.Client, target, alg.Use{Proto: alg.UDP})
			s.Must(err)
			parttest.Equal(t, "the address", got, parseAddr(strings.Fields(want)[i]))
		}
	}
}

func TestThePageTheCodeAndTheTestsHaveTheSameRows(t *testing.T) {
	find := func(pattern string, files ...string) (names []string) {
		for _, file := range files {
			text, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			_, afterWords, isPage := strings.Cut(string(text), "## Decoding")
			if isPage {
				text = []byte(afterWords)
			}
			for _, m := range regexp.MustCompile(pattern).FindAllSubmatch(text, -1) {
				names = append(names, string(m[1]))
			}
		}
		return slices.DeleteFunc(names, func(name string) bool { return name == "Row" })
	}
	var tested []string
	for _, r := range slices.Concat(decodeRows, pinholeRows, encodeRows) {
		tested = append(tested, r.name)
	}
	tested = slices.Compact(tested)
	if page := find(`(?m)^\| (.+?) \|`, "../../../docs/addresses.md"); !slices.Equal(page, tested) {
		t.Errorf("the page has\n%q\nand the tests\n%q", page, tested)
	}
	if code := find(`// row: (.+)`, "decode.go", "family.go", "encode.go"); !slices.Equal(code, tested) {
		t.Errorf("the code has\n%q\nand the tests\n%q", code, tested)
	}
}
