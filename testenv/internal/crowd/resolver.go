package crowd

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/testbed"
)

// A Resolver asks the gateway from one of the crowd's addresses. Like BIND, it
// asks again with the server's cookie if the server demands that. It caches nothing.
type Resolver struct {
	Crowd
	Addr, Server netip.Addr
}

// Lookup returns the address of a host. Options go in the query.
func (r Resolver) Lookup(ctx context.Context, host int, options ...dns.EDNS0) (netip.Addr, error) {
	d := net.Dialer{LocalAddr: &net.UDPAddr{IP: r.Addr.AsSlice()}}
	conn, err := r.DialWith(ctx, d, "udp", netip.AddrPortFrom(r.Server, 53).String())
	if err != nil {
		return netip.Addr{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	ask := func(options []dns.EDNS0) (*dns.Msg, error) {
		query := new(dns.Msg).SetQuestion(dns.Fqdn(Name(host)), dns.TypeA).SetEdns0(1232, false)
		query.IsEdns0().Option = options
		reply, _, err := (&dns.Client{Timeout: testbed.Patience}).ExchangeWithConnContext(ctx, query, &dns.Conn{Conn: conn})
		return reply, err
	}
	reply, err := ask(append(slices.Clip(options), &dns.EDNS0_COOKIE{Code: dns.EDNS0COOKIE, Cookie: "0123456789abcdef"}))
	if err == nil && reply.Rcode == dns.RcodeBadCookie {
		cookie := slices.DeleteFunc(reply.IsEdns0().Option, func(o dns.EDNS0) bool { return o.Option() != dns.EDNS0COOKIE })
		reply, err = ask(append(cookie, options...))
	}
	if err != nil {
		return netip.Addr{}, err
	}
	for _, rr := range reply.Answer {
		if a, ok := rr.(*dns.A); ok {
			return netip.AddrFrom4([4]byte(a.A.To4())), nil
		}
	}
	return netip.Addr{}, fmt.Errorf("%s has no address: %s", Name(host), dns.RcodeToString[reply.Rcode])
}
