package watch

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"

	"customeredge/internal/linux/sockopt"
	"customeredge/internal/wait"
)

// A question is sent several times, and a late answer to any will do. So a slow or
// lossy uplink is not taken for a dead one.
const (
	patience = 2500 * time.Millisecond
	resend   = 500 * time.Millisecond
)

// A result is what one check has found.
type result struct {
	reach reach
	// routerIsThere means that the router answers ARP, though nothing else has answered. Many ignore ping.
	routerIsThere bool
}

func check(ctx context.Context, u Uplink) result {
	r := probe(ctx, u)
	return result{r, r == nowhere && answersARP(u.Router)}
}

func answersARP(router netip.Addr) bool {
	all, _ := netlink.NeighList(0, netlink.FAMILY_V4) // a table that cannot be read shows no answer
	return slices.ContainsFunc(all, func(n netlink.Neigh) bool {
		return n.IP.Equal(router.AsSlice()) && n.State&(netlink.NUD_INCOMPLETE|netlink.NUD_FAILED) == 0
	})
}

// probe returns as soon as it knows how far an uplink leads.
func probe(ctx context.Context, u Uplink) reach {
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	results := make(chan reach, len(u.Resolvers)+len(u.Hosts)+1)
	best, asked := nowhere, 0
	// The first to be asked usually answers, and the rest are then spared.
	start := func(worth reach, q question) {
		delay := min(time.Duration(asked), 1) * resend
		asked++
		wg.Go(func() {
			if q.ask(ctx, u.Mark, delay) {
				results <- worth
			} else {
				results <- nowhere
			}
		})
	}
	for _, r := range u.Resolvers {
		start(internet, query(r))
	}
	for _, h := range u.Hosts {
		start(internet, ping(h))
	}
	if u.Router.IsValid() {
		start(router, ping(u.Router))
	} else {
		best = router
	}
	for ; asked > 0 && best < internet; asked-- {
		best = max(best, <-results)
	}
	return best
}

// A question is a packet, and how to know its answer.
type question struct {
	network, address string
	packet           []byte
	answered         func(reply []byte) bool
}

// query takes any answer, even a refusal: it has come from the resolver.
func query(resolver netip.AddrPort) question {
	m := new(dns.Msg).SetQuestion(".", dns.TypeSOA)
	packet, _ := m.Pack() // it cannot fail
	return question{"udp4", resolver.String(), packet, func(reply []byte) bool { return bytes.HasPrefix(reply, packet[:2]) }}
}

// ping has identifier zero, which NAT never gives to a host.
func ping(host netip.Addr) question {
	token := []byte(rand.Text())
	packet, _ := (&icmp.Message{Type: ipv4.ICMPTypeEcho, Body: &icmp.Echo{Data: token}}).Marshal(nil) // it cannot fail
	return question{"ip4:icmp", host.String(), packet, func(reply []byte) bool {
		// A raw socket gives the IP header too. An error would quote the token as well.
		return bytes.HasSuffix(reply, token) && len(reply) >= len(packet) && len(reply)-len(packet) == int(reply[0]&0xf)*4 &&
			reply[len(reply)-len(packet)] == byte(ipv4.ICMPTypeEchoReply)
	}}
}

func (q question) ask(ctx context.Context, mark uint32, delay time.Duration) bool {
	if !wait.For(ctx, delay) {
		return false
	}
	dialer := net.Dialer{Control: sockopt.Control("", mark)}
	c, err := dialer.DialContext(ctx, q.network, q.address)
	if err != nil {
		return false
	}
	defer c.Close()
	defer context.AfterFunc(ctx, func() { c.Close() })()
	reply := make([]byte, 512)
	for ctx.Err() == nil {
		_, _ = c.Write(q.packet) // an error is one more way to get no answer
		_ = c.SetReadDeadline(time.Now().Add(resend))
		for err = nil; ctx.Err() == nil && !errors.Is(err, os.ErrDeadlineExceeded); {
			var n int
			if n, err = c.Read(reply); err == nil && q.answered(reply[:n]) {
				return true
			}
		}
	}
	return false
}
