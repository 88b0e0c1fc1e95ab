package public

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"customeredge/internal/packet/packettest"
	"customeredge/nat"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/crowd"
	"customeredge/testenv/internal/testbed"
)

func query(name string) []byte {
	wire, _ := new(dns.Msg).SetQuestion(dns.Fqdn(name), dns.TypeA).Pack() // our names are valid
	return wire
}

func forgedQuery(from netip.Addr, name string) []byte {
	return packettest.Spec{Proto: nat.UDP, Src: netip.AddrPortFrom(from, 5300), Dst: netip.AddrPortFrom(uplink, 53), Payload: query(name)}.Bytes()
}

func TestHonestClientsGetThroughAFlood(t *testing.T) {
	const (
		hosts, clients, atOnce = 20, 300, 4
		pace, maxRounds        = 10 * time.Millisecond, 12000
	)
	topo := crowd.Topology(3, hosts)
	topo.AddPublicHost("dns", "198.51.100.53").Resolver = true
	topo.AddPublicHost("open-dns", "198.51.100.54").Resolver = true
	s := start(t, topo)
	c := bedtest.Must(crowd.Start(t.Context(), s.Bed))(t)
	withCookies := crowd.Resolver{Crowd: c, Addr: crowd.Client(65000), Server: uplink}
	toResolver := bedtest.Must(c.Dial(t.Context(), "udp", s.Host("open-dns").Addr().String()+":53"))(t)

	// Each round has queries from a forged stranger, forged as the honest clients'
	// resolver, through another unbound, and from a sender with cookies.
	ctx, stop := context.WithCancel(t.Context())
	var flood sync.WaitGroup
	defer flood.Wait()
	defer stop()
	var rounds atomic.Int64
	flood.Go(func() {
		tick := time.NewTicker(pace)
		defer tick.Stop()
		for n := 0; n < maxRounds && ctx.Err() == nil; n++ {
			<-tick.C
			name := crowd.Name(n * 7 % hosts)
			stranger := netip.AddrFrom4([4]byte{100, 65, byte(n), byte(n >> 8)})
			if err := c.SendIP(forgedQuery(stranger, name), forgedQuery(s.Host("dns").Addr(), name)); err != nil {
				t.Error(err)
			}
			if _, err := toResolver.Write(query(name)); err != nil {
				t.Error(err)
			}
			if n%4 == 0 {
				flood.Go(func() { _, _ = withCookies.Lookup(ctx, n/4%hosts) })
			}
			rounds.Add(1)
		}
	})
	s.awaitCounter(t, "pool.challenged", 100)

	var outcomes [crowd.WrongHost + 1]atomic.Int64
	began, before := time.Now(), rounds.Load()
	each(t, clients, atOnce, func(n int) error {
		outcome := crowd.NoAddress
		if addr, err := c.Lookup(t.Context(), crowd.Name(n%hosts)); err == nil {
			// The flood gets its chance between the answer and the connection.
			due := rounds.Load() + 4
			if err := testbed.Until(t.Context(), func() error {
				if rounds.Load() < due {
					return errors.New("the flood has stopped")
				}
				return nil
			}); err != nil {
				return err
			}
			outcome = c.Connect(t.Context(), crowd.Client(n), addr, n%hosts)
		}
		if outcomes[outcome].Add(1); outcome != crowd.Served {
			t.Logf("client %d, after %v: %v", n, time.Since(began), outcome)
		}
		return nil
	})
	served, during := outcomes[crowd.Served].Load(), rounds.Load()-before
	t.Logf("%d of %d clients were served in %v, during %d rounds of the flood", served, clients, time.Since(began), during)
	if served*100 < clients*99 {
		t.Error("that is under 99%")
	}
	if s.counter(t, "pool.refused") == 0 {
		t.Error("no flooder that passed the challenge was refused")
	}
}

func TestResponseRateLimit(t *testing.T) {
	t.Parallel()
	s := start(t, newPlan().Topology)
	const batch, maxBatches = 100, 300
	c := bedtest.Must(s.client.Dial(t.Context(), "udp", uplink.String()+":53"))(t)
	ask := query("ns" + zone)
	var answered, challenged int
	for n := 0; challenged == 0; n++ {
		if n == maxBatches {
			t.Fatalf("all %d queries were answered", answered)
		}
		for range batch {
			bedtest.Must(c.Write(ask))(t)
		}
		check(t, c.SetDeadline(time.Now().Add(testbed.Patience)))
		for range batch {
			var reply dns.Msg
			wire := make([]byte, 512)
			wire = wire[:bedtest.Must(c.Read(wire))(t)]
			switch check(t, reply.Unpack(wire)); {
			case len(reply.Answer) == 1:
				answered++
			case reply.Truncated && len(wire) <= len(ask):
				challenged++
			default:
				t.Fatalf("neither an answer nor a small challenge:\n%v", &reply)
			}
		}
	}
	if n := s.counter(t, "dns.rate_slipped"); n != uint64(challenged) || answered < 1000 {
		t.Errorf("%d answers and %d challenges, of which %d were counted", answered, challenged, n)
	}
	// The resolver is in the same /24.
	if a := bedtest.Must(s.client.Lookup(t.Context(), "ns"+zone))(t); a != uplink {
		t.Errorf("ns is at %s", a)
	}
}

func TestClientSubnet(t *testing.T) {
	t.Parallel()
	const hosts = 4
	trusted, stranger := crowd.Client(65000), crowd.Client(65001)
	topo := crowd.Topology(1, hosts)
	topo.Node("gw").Gateway.Public.TrustedResolvers = []string{trusted.String()}
	s := start(t, topo)
	c := bedtest.Must(crowd.Start(t.Context(), s.Bed))(t)
	lookup := func(resolver netip.Addr, host int) {
		subnet := &dns.EDNS0_SUBNET{Code: dns.EDNS0SUBNET, Family: 1, SourceNetmask: 24, Address: crowd.Client(host << 8).AsSlice()}
		bedtest.Must(crowd.Resolver{Crowd: c, Addr: resolver, Server: uplink}.Lookup(t.Context(), host, subnet))(t)
	}
	expect := func(client, host int, want crowd.Outcome) error {
		if got := c.Connect(t.Context(), crowd.Client(client), poolAddr, host); got != want {
			return fmt.Errorf("%s, for host %d: %v, want %v", crowd.Client(client), host, got, want)
		}
		return nil
	}

	// One address is held for every host at once, and for no client elsewhere.
	for host := range hosts {
		lookup(trusted, host)
	}
	each(t, hosts+1, hosts+1, func(host int) error {
		if host == hosts {
			return expect(host<<8+1, 0, crowd.NoAnswer)
		}
		return expect(host<<8+1, host, crowd.Served)
	})
	lookup(stranger, 0)
	check(t, expect(9<<8+1, 0, crowd.Served))
}
