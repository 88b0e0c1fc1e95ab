package algs_test

import (
	"net"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/parttest"
	"customeredge/ces/internal/peering"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/table"
	"customeredge/internal/siit"
	"customeredge/nat"
)

const hosts = `
alg: {probe: {ports: [7000]}}
hosts:
  - {name: phone, realm: office, address: 10.1.0.10, passive_ports: 50000-50100}
  - {name: pbx, realm: office, address: 10.1.0.11, sip_server: true}
  - {name: server, realm: office, address: 10.1.0.12, public_address: 198.51.100.10}
  - {name: guest, realm: guest, address: 10.2.0.10}
`

const probePort, namePort = 7000, 7001

var (
	farAddr  = netip.MustParseAddr("203.0.113.9")
	far      = nat.Endpoint{Kind: nat.Public, Addr: farAddr}
	lentPort = netip.MustParseAddrPort("203.0.113.2:30000")
)

// A scene is the parts up to algs. It is also their one ALG, and all that they call.
type scene struct {
	*parttest.Rig
	t    *testing.T
	peer *parttest.Rig // with the host "remote"

	readsIPv6 bool
	followed  alg.Flow // the latest
	panicsIn  string   // the name of a method
	editing   func()   // what Edit does, unless it is nil
	crashes   []*algs.Crash
}

func newScene(t *testing.T) *scene { return newSceneOf(t, true) }

func newSceneOf(t *testing.T, readsIPv6 bool) *scene {
	s := &scene{t: t, readsIPv6: readsIPv6}
	s.Rig = parttest.New(t, parttest.Base+hosts, s).WithALGs()
	s.ALGs.Public, s.ALGs.Observer = s, s
	s.peer = parttest.New(t, parttest.PeerBase+"hosts: [{name: remote, realm: office, address: 10.1.0.10, allow: [{from: [peers]}]}]").WithPeers()
	s.Connect(s.peer)
	return s
}

func (s *scene) Spec() alg.Spec {
	return alg.Spec{Name: "probe", Protos: []alg.Proto{alg.UDP, alg.TCP}, Ports: []uint16{probePort}, NamePorts: []uint16{namePort}, IPv6: s.readsIPv6}
}

func (s *scene) enter(method string) {
	if s.panicsIn == method {
		panic("in " + method)
	}
}

func (s *scene) Follow(f alg.Flow) alg.Handler {
	s.enter("Follow")
	s.followed = f
	return s
}

func (s *scene) Split(_ alg.Side, data []byte) (int, error) {
	s.enter("Split")
	return len(data), nil
}

func (s *scene) Edit(alg.Side, []byte) ([]alg.Edit, error) {
	s.enter("Edit")
	if s.editing != nil {
		s.editing()
	}
	return nil, nil
}

func (*scene) Restore([]byte, alg.Lease) (func(), error) { return func() {}, nil }

func (s *scene) Behind(proto nat.Proto, public netip.AddrPort) (nat.Target, bool) {
	if m := s.Table.Ports.ByPublic(proto, public); m != nil {
		return m.Target(), true
	}
	return nat.Target{}, false
}

func (*scene) Edited(string, *table.Flow, nat.Side, []byte, []alg.Edit) {}
func (*scene) Refused(string, *table.Flow, nat.Side, reason.Reason)     {}
func (s *scene) Crashed(_ string, _ *table.Flow, c *algs.Crash)         { s.crashes = append(s.crashes, c) }

// join shows a new flow to the ALGs.
func (s *scene) join(f *table.Flow) *table.Flow {
	party := func(end *nat.End) *table.Party {
		return &table.Party{Target: end.Target(), Host: s.Site.Hosts.ByID(end.Host)}
	}
	ends := [2]*table.Party{party(&f.Ends[nat.Caller]), party(&f.Ends[nat.Callee])}
	s.ALGs.Join(s.Now, f, ends, &ends[nat.Caller].Host.Outbound)
	return f
}

// line opens a followed flow from a host to "far", "remote" or another host.
func (s *scene) line(from, to string, port uint16) alg.Flow {
	switch h := s.Host(from); to {
	case "far":
		s.join(s.ToPublic(h, nat.UDP, port, netip.AddrPortFrom(farAddr, port)))
	case "far by IPv6":
		server, face := netip.AddrPortFrom(farAddr, port), s.Site.Faces.Liveliest(h)
		caller, callee := nat.End{Host: h.ID, Mapping: s.Map(h, nat.UDP, port)}, nat.End{}
		shadow := s.Site.Faces.Shadow(face, siit.WellKnown.Addr())
		caller.SetTuple(nat.Tuple{Link: s.Site.Edge().ID(), Proto: nat.UDP, Src: netip.AddrPortFrom(shadow, port), Dst: server})
		callee.SetTuple(nat.Tuple{Link: parttest.WAN, Proto: nat.UDP, Src: server, Dst: caller.Mapping.Public()})
		s.join(s.Add(h, caller, callee))
	case "remote":
		session, err := s.Session(h, to)
		s.Must(err)
		s.join(s.ToPeer(session, port))
	case "remote's name":
		session, err := s.Session(h, "remote")
		s.Must(err)
		end := nat.End{Binding: s.Bind(peering.Remote(session))}
		end.SetTuple(nat.Tuple{Link: parttest.Tunnel, Proto: nat.UDP, Src: netip.AddrPortFrom(session.In, port), Dst: netip.AddrPortFrom(session.Out, port)})
		s.join(s.Add(h, s.HostEnd(h, nat.UDP, port, netip.AddrPortFrom(s.nameAlone(), port)), end))
	case "phone's address":
		phone := s.Host("phone")
		s.join(s.Add(h, s.HostEnd(h, nat.UDP, port, netip.AddrPortFrom(phone.Address, port)), s.HostEnd(phone, nat.UDP, port, netip.AddrPortFrom(h.Address, port))))
	default:
		s.join(s.ToHost(h, s.Host(to), port))
	}
	return s.followed
}

// nameAlone returns an address that a forwarder was given for the peer's host.
func (s *scene) nameAlone() netip.Addr {
	return s.Bind(nat.Endpoint{Kind: nat.Named, Zone: "remote.b.test"}).Proxy
}

func (s *scene) remote() nat.Endpoint {
	session, err := s.Session(s.Host("pbx"), "remote")
	s.Must(err)
	return peering.Remote(session)
}

func (s *scene) target(host string, port uint16) nat.Target {
	return nat.Target{Endpoint: s.Host(host).Endpoint(), Port: port}
}

func (s *scene) use(f alg.Flow, p alg.Purpose) alg.Use {
	l, err := f.Lease(alg.Client, time.Minute, func() { s.enter("ended") })
	s.Must(err)
	return alg.Use{Purpose: p, Proto: alg.UDP, Lease: l}
}

func parseAddr(text string) (a alg.Addr) {
	text, a.Token, _ = strings.Cut(text, ";")
	host, port, _ := net.SplitHostPort(text)
	n, _ := strconv.Atoi(port)
	a.Port = uint16(n)
	if a.IP, _ = netip.ParseAddr(host); !a.IP.IsValid() {
		a.Name = host
	}
	return a
}

// pass takes an address from the client of a flow to its server.
func (s *scene) pass(f alg.Flow, p alg.Purpose, text string) (alg.Addr, error) {
	return s.passUnder(f, s.use(f, p), text)
}

func (s *scene) passUnder(f alg.Flow, u alg.Use, text string) (alg.Addr, error) {
	t, ok := f.Decode(alg.Client, parseAddr(text), u)
	if !ok {
		s.t.Fatalf("%s is left alone", text)
	}
	return f.Encode(alg.Server, t, u)
}

// offer has the phone offer its port 4000 to the Internet.
func (s *scene) offer(p alg.Purpose) {
	_, err := s.pass(s.line("phone", "far", probePort), p, "10.1.0.10:4000")
	s.Must(err)
}

// admitsFar reports whether what the phone has offered is open to the Internet's host.
func (s *scene) admitsFar() bool {
	return s.ALGs.PinholeFor(s.target("phone", 4000), nat.UDP, far) != nil
}
