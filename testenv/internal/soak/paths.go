package soak

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/sync/errgroup"

	"customeredge/testenv/internal/matrix"
	"customeredge/testenv/internal/testbed"
)

// A kind says what is special about a path.
type kind string

const (
	local   kind = "local"
	peer    kind = "peer"
	public  kind = "public"
	native  kind = "native" // IPv6 between real addresses
	nat64   kind = "NAT64"
	relayed kind = "relayed"
)

// A family is the version of IP that a client uses.
type family int

const (
	ipv4 family = 4
	ipv6 family = 6
)

// A path leads from a client to a server, which the client knows by a DNS name.
type path struct {
	kind                   kind
	family                 family
	client, server, domain string
}

func (p path) String() string {
	return fmt.Sprintf("%s, IPv%d, %s to %s", p.kind, p.family, p.client, p.server)
}

// lookUp has the client ask for the server's address.
func (p path) lookUp(ctx context.Context, bed *testbed.Bed) (netip.Addr, error) {
	if p.family == ipv4 {
		return bed.Host(p.client).Lookup(ctx, p.domain)
	}
	addr, err := bed.Host(p.client).Lookup6(ctx, p.domain)
	if own := bed.Host(p.server).Addr6(); err == nil && (addr == own) != (p.kind == native) {
		err = fmt.Errorf("%w: %s is %v on a %s path, and the host has %v", errCorrupt, p.domain, addr, p.kind, own)
	}
	return addr, err
}

func (p path) dial(ctx context.Context, bed *testbed.Bed, port uint16) (net.Conn, error) {
	addr, err := p.lookUp(ctx, bed)
	if err != nil {
		return nil, err
	}
	return bed.Host(p.client).Dial(ctx, "tcp", netip.AddrPortFrom(addr, port).String())
}

// transferPaths each carry HTTP, FTP and DNS.
func transferPaths() []path {
	return []path{
		{local, ipv4, "twin", "hosta", "hosta.cesa.test"},
		{local, ipv4, "hostb", "sipb", "sip.cesb.test"},
		{peer, ipv4, "hosta", "hostb", "hostb.cesb.test"},
		{peer, ipv4, "hostb", "hosta", "hosta.cesa.test"},
		{public, ipv4, "hosta", "hostd", "hostd.public.test"},
		{public, ipv4, "hostb", "hostd", "hostd.public.test"},
		{public, ipv4, "hostd", "sipa", "sip.cesa.test"},

		{native, ipv6, "hosta", "hostd", "hostd.public.test"},
		{native, ipv6, "hostd", "sixb", "sixb.cesb.test"},
		{peer, ipv6, "sixa", "sixb", "sixb.cesb.test"},
		{peer, ipv4, "hostb", "sixa", "sixa.cesa.test"},
		{local, ipv6, "sixb", "sipb", "sip.cesb.test"},
		{nat64, ipv6, "sixa", "sippub", "sip.public.test"},

		{relayed, ipv4, "hostr", "hosta", "hosta.cesa.test"},
		{relayed, ipv6, "sixb", "hostr", "hostr.cesr.test"},
		{relayed, ipv4, "hostr", "hostp", "hostp.cesp.test"},

		{public, ipv4, "hostp", "hostd", "hostd.public.test"},
		{peer, ipv4, "hosta", "hostp", "hostp.cesp.test"},
		{nat64, ipv6, "sixp", "sippub", "sip.public.test"},
	}
}

// heldPaths each carry one connection. No reload takes their servers' rules away.
func heldPaths() []path {
	return []path{
		{native, ipv6, "hostp", "hostd", "hostd.public.test"},
		{peer, ipv6, "sixa", "sixb", "sixb.cesb.test"},
		{relayed, ipv4, "hostr", "hostc", "hostc.cesa.test"},
		{public, ipv4, "hostp", "hostd", "hostd.public.test"},
		{peer, ipv6, "sixp", "hostc", "hostc.cesa.test"},
	}
}

func startServers(ctx context.Context, bed *testbed.Bed) error {
	var group errgroup.Group
	for server := range serversOf(transferPaths()) {
		group.Go(func() error { return serveFiles(ctx, bed.Host(server)) })
	}
	for server := range serversOf(heldPaths()) {
		group.Go(func() error { return serveEcho(bed.Host(server)) })
	}
	return errors.Join(matrix.StartServers(ctx, bed, testbed.SIPServerOptions{Quiet: true}), group.Wait())
}

func serversOf(paths []path) map[string]bool {
	servers := make(map[string]bool)
	for _, p := range paths {
		servers[p.server] = true
	}
	return servers
}

// newWorks opens the held connections, and returns all that is to be repeated.
func newWorks(ctx context.Context, bed *testbed.Bed) ([]*work, error) {
	works := []*work{{name: "DNS upstream, hosta", do: missUpstream(bed.Host("hosta"))}}
	for _, p := range transferPaths() {
		t := &transfer{path: p, bed: bed}
		works = append(works,
			&work{name: fmt.Sprint("HTTP ", p), kind: p.kind, size: sampleSize, do: t.http},
			&work{name: fmt.Sprint("FTP ", p), kind: p.kind, size: sampleSize, do: t.ftp},
			&work{name: fmt.Sprint("DNS ", p), kind: p.kind, do: t.sameAddress},
		)
	}
	for _, p := range heldPaths() {
		c, err := p.dial(ctx, bed, echoPort)
		if err != nil {
			return nil, err
		}
		works = append(works, &work{name: fmt.Sprint("Held ", p), kind: p.kind, size: 2 * echoSize, do: (&held{Conn: c}).echo, conn: c})
	}
	return append(works, callWorks(bed)...), nil
}

func callWorks(bed *testbed.Bed) (works []*work) {
	const a, b, p = "sip.cesa.test", "sip.cesb.test", "sip.public.test"
	byName := fmt.Sprint(a, ":", testbed.SIPNamePort)
	for i, c := range []caller{
		{kind: local, from: phone{"hosta", a}, to: phone{"hostc", a}},
		{kind: peer, from: phone{"hosta", a}, to: phone{"hostb", b}},
		{kind: peer, from: phone{"hostb", byName}, to: phone{"hostc", byName}},
		{kind: public, from: phone{"hostd", p}, to: phone{"hostb", p}},
		{kind: public, from: phone{"hosta", p}, to: phone{"hostd", p}, tcp: true},
		{kind: peer, from: phone{"sixa", a}, to: phone{"hostb", b}},
		{kind: relayed, from: phone{"hostr", a}, to: phone{"hostc", a}},
		{kind: public, from: phone{"hostp", p}, to: phone{"hostd", p}},
	} {
		c.bed, c.firstPort = bed, uint16(firstCallPort+i*portsPerCaller)
		works = append(works, &work{name: fmt.Sprintf("SIP %s, %s to %s", c.kind, c.from.host, c.to.host), kind: c.kind, do: c.call})
	}
	return works
}
