package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/testbed"
)

const (
	lookupRow      = "lookup"
	lookupsInRound = 50
	lookupMargin   = 2.0 // milliseconds over one round trip
)

// lookups are the times of the probes, in milliseconds.
type lookups struct {
	hosts                           int
	first, roundTrip, second, fsync summary
}

func (l *lookups) overhead() float64 { return l.first.median - l.roundTrip.median }

func (l *lookups) print(out io.Writer) {
	fmt.Fprintf(out, "Lookups of a connected peer's hosts: milliseconds, median (least to most) of %d\n", l.hosts)
	const line = "  %-30s %s\n"
	fmt.Fprintf(out, line+line+line+line, "first lookup", l.first, "round trip", l.roundTrip, "second lookup", l.second, "one fsync", l.fsync)
	fmt.Fprintf(out, "  %-30s %.2f  target %.0f or less: %s\n", "first - round trip", l.overhead(), lookupMargin, verdict(l.overhead() <= lookupMargin))
}

// runLookups times first lookups of a connected peer's hosts. Each needs a session,
// and a binding that must reach the disk before it is answered.
func runLookups(ctx context.Context, ces string, rounds int) (_ *lookups, err error) {
	topo := twoSites()
	far := topo.Node(farGateway).Gateway
	topo.Node(farGateway).Interfaces[1].Addrs[0] = netip.MustParsePrefix("10.2.0.1/16")
	count, next := min(rounds*lookupsInRound, 4000), netip.MustParseAddr("10.2.1.0")
	for i := range count {
		next = next.Next()
		far.Hosts = append(far.Hosts, &testbed.HostConfig{Name: fmt.Sprint("h", i), Address: next.String(), Allow: far.Hosts[0].Allow})
	}
	bed, err := testbed.Up(topo, testbed.Options{CES: ces})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, bed.Close()) }()
	if _, err := startSites(ctx, bed); err != nil {
		return nil, err
	}
	probes, err := lookupProbes(ctx, bed)
	if err != nil {
		return nil, err
	}
	times := make([][]float64, len(probes))
	for i := range count {
		for j, p := range probes {
			start := time.Now()
			if err := errors.Join(ctx.Err(), p.run(i)); err != nil {
				return nil, fmt.Errorf("%s: %w", p.name, err)
			}
			times[j] = append(times[j], time.Since(start).Seconds()*1000)
		}
	}
	if s, err := bed.Gateway(middle).Status(ctx); err != nil || s.Sessions != count+1 {
		return nil, errors.Join(err, fmt.Errorf("%d lookups made %d sessions", count+1, s.Sessions))
	}
	return &lookups{count, summarize(times[0]), summarize(times[1]), summarize(times[2]), summarize(times[3])}, nil
}

// A probe is something that is timed, once for each host.
type probe struct {
	name string
	run  func(host int) error
}

// lookupProbes returns the first lookup, the round trip, and two more for comparison.
func lookupProbes(ctx context.Context, bed *testbed.Bed) ([]probe, error) {
	resolver, err := bed.Host(client).Dial(ctx, "udp", "10.1.0.1:53")
	if err != nil {
		return nil, err
	}
	lookup := func(host int) error {
		query := new(dns.Msg).SetQuestion(fmt.Sprintf("h%d.cesb.test.", host), dns.TypeA)
		reply, _, err := new(dns.Client).ExchangeWithConnContext(ctx, query, &dns.Conn{Conn: resolver})
		if err == nil && len(reply.Answer) != 1 {
			err = fmt.Errorf("got %s", dns.RcodeToString[reply.Rcode])
		}
		return err
	}
	wire, err := echoBetween(ctx, bed.Host(middle), bed.Host(farGateway))
	if err != nil {
		return nil, err
	}
	roundTrip := func(int) error {
		_, sendErr := wire.Write([]byte{0})
		deadlineErr := wire.SetDeadline(time.Now().Add(testbed.Patience))
		_, err := wire.Read(make([]byte, 1))
		return errors.Join(sendErr, deadlineErr, err)
	}
	sync := func(int) error {
		f, err := os.OpenFile(bed.Host(middle).Path("synced"), os.O_WRONLY|os.O_CREATE, 0o600)
		if err != nil {
			return err
		}
		_, err = f.Write(make([]byte, 4096))
		return errors.Join(err, f.Sync(), f.Close())
	}
	return []probe{{"first lookup", lookup}, {"round trip", roundTrip}, {"second lookup", lookup}, {"one fsync", sync}}, nil
}

// echoBetween connects one host to an echo server on another, for the life of the bed.
func echoBetween(ctx context.Context, from, to *testbed.Host) (net.Conn, error) {
	l, err := to.Listen(":7")
	if err != nil {
		return nil, err
	}
	go func() {
		if c, err := l.Accept(); err == nil {
			defer c.Close()
			_, _ = io.Copy(c, c)
		}
	}()
	return from.Dial(ctx, "tcp", to.Addr().String()+":7")
}
