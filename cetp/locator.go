package cetp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"
)

// A NamedLocator is a DNS name at which a peer is found, such as one that follows a
// dynamic address.
type NamedLocator struct {
	Name string
	Port uint16
}

func (l NamedLocator) String() string { return fmt.Sprintf("%s:%d", l.Name, l.Port) }

// otherFamilyWait is how long the addresses of one family wait for those of the other.
const otherFamilyWait = 100 * time.Millisecond

// LookUp returns a name's addresses, IPv4 first. It is an error if there are none.
func LookUp(ctx context.Context, l NamedLocator, exchange func(context.Context, *dns.Msg) (*dns.Msg, error)) ([]netip.AddrPort, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		answer *dns.Msg
		err    error
	}
	types := []uint16{dns.TypeA, dns.TypeAAAA}
	results := make(chan result, len(types))
	for _, t := range types {
		go func() {
			answer, err := exchange(ctx, dnsQuery(l.Name, t))
			results <- result{answer, err}
		}()
	}
	var found []netip.AddrPort
	var failure error
	var enough <-chan time.Time
	for range types {
		select {
		case <-enough:
		case r := <-results:
			if r.err == nil && r.answer.Rcode != dns.RcodeSuccess {
				r.err = errors.New(dns.RcodeToString[r.answer.Rcode])
			}
			failure = cmp.Or(failure, r.err)
			if r.err == nil {
				found = append(found, addressesIn(r.answer, l.Port)...)
			}
		}
		if len(found) > 0 {
			enough = time.After(otherFamilyWait)
		}
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("looking up the locator %s: %w", l.Name, cmp.Or(failure, errors.New("it has no address")))
	}
	slices.SortStableFunc(found, func(a, b netip.AddrPort) int { return a.Addr().BitLen() - b.Addr().BitLen() })
	return found[:min(len(found), maxLocators)], nil
}

func addressesIn(answer *dns.Msg, port uint16) (found []netip.AddrPort) {
	for _, rr := range answer.Answer {
		var a netip.Addr
		switch rr := rr.(type) {
		case *dns.A:
			a, _ = netip.AddrFromSlice(rr.A)
		case *dns.AAAA:
			a, _ = netip.AddrFromSlice(rr.AAAA)
		}
		a = a.Unmap()
		if mayBeLocator(a) {
			found = append(found, netip.AddrPortFrom(a, port))
		}
	}
	return found
}

// mayBeLocator is for an address from the DNS.
func mayBeLocator(a netip.Addr) bool {
	return a.Zone() == "" && (a.IsGlobalUnicast() || a.IsLoopback()) && !IsTag(a.Unmap())
}

// KeepAddresses takes what [Config.Reached] was told in the last run, by zone. A peer is
// tried there after its locators. Call it before Run.
func (n *Node) KeepAddresses(last map[string]netip.AddrPort) {
	n.mu.Lock()
	defer n.mu.Unlock()
	maps.Copy(n.addresses, last)
}

func (n *Node) lastAddress(zone string) netip.AddrPort {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.addresses[zone]
}

// noteAddress takes where a peer has answered, or zero to forget that.
func (n *Node) noteAddress(zone string, at netip.AddrPort) {
	n.mu.Lock()
	changed := n.addresses[zone] != at
	n.addresses[zone] = at
	if !at.IsValid() {
		delete(n.addresses, zone)
	}
	n.mu.Unlock()
	if changed && n.config.Reached != nil {
		n.config.Reached(zone, at)
	}
}
