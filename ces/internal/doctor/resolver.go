package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"customeredge/cetp"
)

// resolvers returns those that the gateway would ask.
func (s Site) resolvers() []netip.AddrPort {
	resolvers := slices.Clone(s.Config.Upstreams)
	if len(resolvers) == 0 {
		resolvers = systemResolvers()
	}
	return slices.DeleteFunc(resolvers, func(a netip.AddrPort) bool {
		return a.Port() == dnsPort && s.isOnLink(a.Addr())
	})
}

func systemResolvers() (resolvers []netip.AddrPort) {
	system, err := dns.ClientConfigFromFile("/etc/resolv.conf")
	if err != nil {
		return nil
	}
	for _, server := range system.Servers {
		if addr, err := netip.ParseAddr(server); err == nil {
			resolvers = append(resolvers, netip.AddrPortFrom(addr, dnsPort))
		}
	}
	return resolvers
}

// ask returns the first answer from any of the servers that is not an error.
func ask(ctx context.Context, servers []netip.AddrPort, name string, qtype uint16, recurse bool) (*dns.Msg, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	type result struct {
		answer *dns.Msg
		err    error
	}
	results := make(chan result, len(servers))
	for _, server := range servers {
		go func() {
			query := new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype).SetEdns0(1232, false)
			query.RecursionDesired = recurse
			answer, err := exchange(ctx, nil, query, server)
			results <- result{answer, err}
		}()
	}
	last := result{err: errors.New("there is no server to ask")}
	for range servers {
		if last = <-results; last.err == nil {
			break
		}
	}
	return last.answer, last.err
}

// errDeclined is a reply with an error code.
var errDeclined = errors.New("answers")

// exchange takes a nil dialer for the usual one.
func exchange(ctx context.Context, dialer *net.Dialer, query *dns.Msg, server netip.AddrPort) (*dns.Msg, error) {
	client := dns.Client{Timeout: patience, Dialer: dialer}
	answer, _, err := client.ExchangeContext(ctx, query, server.String())
	if err == nil && answer.Truncated {
		client.Net = "tcp"
		answer, _, err = client.ExchangeContext(ctx, query, server.String())
	}
	if err == nil && answer.Rcode != dns.RcodeSuccess && answer.Rcode != dns.RcodeNameError {
		return nil, fmt.Errorf("%s %w %s", server.Addr(), errDeclined, dns.RcodeToString[answer.Rcode])
	}
	return answer, err
}

func (e *examination) checkResolvers(ctx context.Context, r *report) {
	const remedy = "Name a resolver that works, other than the gateway itself, in dns.upstreams or /etc/resolv.conf."
	_, err := ask(ctx, e.resolvers(), ".", dns.TypeSOA, true)
	i := slices.IndexFunc(e.masqs, func(m masq) bool { return slices.ContainsFunc(e.Config.Upstreams, e.leadsTo(m)) })
	switch text := fmt.Sprint("outside names will not resolve: ", err); {
	case err == nil:
	case i < 0:
		r.fault(text, remedy)
	case e.masqs[i].Port != e.masqs[i].PortBeside():
		r.fault(text, e.arrangement(e.masqs[i], false))
	default:
		r.fault(text, `Restart dnsmasq if its config has changed. Give it "no-resolv" and a "server=" line for a resolver that works, other than this machine.`)
	}
	r.otherwise("an upstream resolver answers")
}

// announced returns where the public DNS says that a zone's gateway is.
func (s Site) announced(ctx context.Context, zone string) ([]netip.AddrPort, error) {
	answer, err := ask(ctx, s.resolvers(), zone, dns.TypeNAPTR, true)
	if err != nil {
		return nil, err
	}
	return cetp.Locators(zone, answer)
}

func recordsOf[T dns.RR](section []dns.RR) []T {
	var records []T
	for _, rr := range section {
		if rr, ok := rr.(T); ok {
			records = append(records, rr)
		}
	}
	return records
}
