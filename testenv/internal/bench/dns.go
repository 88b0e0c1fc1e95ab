package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"time"

	"customeredge/testenv/internal/testbed"
)

const (
	fewNames  = 1000
	manyNames = 9000 // more than ces watches for repeats, and fewer than either cache holds
	queryFile = "queries"
)

// A record is a name that the client asks for, and the address behind it.
type record struct {
	name string
	addr netip.Addr
}

// records returns h0.zone, h1.zone and so on, with the addresses after first.
func records(count int, zone, first string) []record {
	list, addr := make([]record, count), netip.MustParseAddr(first)
	for i := range list {
		addr = addr.Next()
		list[i] = record{fmt.Sprintf("h%d.%s", i, zone), addr}
	}
	return list
}

func (r record) is(answer netip.Addr) bool { return answer == r.addr }

// caches returns the ways to answer what an upstream has answered before. The
// upstream is then stopped, so any other answer is a failure.
func caches(count int) []contender {
	names := records(count, testbed.PublicZone, "198.19.0.0")
	fill := func(ctx context.Context, bed *testbed.Bed) error {
		var zone []string
		for _, r := range names {
			zone = append(zone, fmt.Sprintf("%s. 86400 A %s", r.name, r.addr))
		}
		upstream, err := bed.Host(server).StartResolver(ctx, zone...)
		if err != nil {
			return err
		}
		defer upstream.Kill()
		return askOnce(ctx, bed, names, record.is)
	}
	return []contender{{
		name: "ces",
		topology: func() *testbed.Topology {
			t := line()
			t.Node(middle).Gateway.DNS.Upstreams = []string{t.Node(server).Addr().String()}
			return t
		},
		start: func(ctx context.Context, bed *testbed.Bed) (daemons, error) {
			d, err := startGateways(ctx, bed)
			if err != nil {
				return nil, err
			}
			return d, fill(ctx, bed)
		},
		verify: answered("dns.cached"),
	}, {
		name:     "dnsmasq",
		topology: routedLine,
		start: func(ctx context.Context, bed *testbed.Bed) (daemons, error) {
			d, err := startDnsmasq(ctx, bed, "--cache-size=10000", "--server="+bed.Host(server).Addr().String())
			if err != nil {
				return nil, err
			}
			return d, fill(ctx, bed)
		},
		verify: hooks{}.verify,
	}}
}

// slowCaches is caches for questions that come too seldom for eBPF to repeat their answers.
func slowCaches() []contender {
	all := caches(manyNames)
	all[0].verify = counted("dns.cached", 0.9) // each run starts the list again, so a few do come twice
	return all
}

// directories returns the ways to answer for the site's own hosts: with proxy
// addresses, or from a hosts file.
func directories() []contender {
	names := records(fewNames, "cesa.test", "10.1.1.0")
	return []contender{{
		name: "ces",
		topology: func() *testbed.Topology {
			t := line()
			g := t.Node(middle)
			g.Interfaces[1].Addrs[0] = netip.MustParsePrefix("10.1.0.1/16")
			for i, r := range names {
				g.Gateway.Hosts = append(g.Gateway.Hosts, &testbed.HostConfig{Name: fmt.Sprint("h", i), Address: r.addr.String()})
			}
			return t
		},
		start: func(ctx context.Context, bed *testbed.Bed) (daemons, error) {
			d, err := startGateways(ctx, bed)
			if err != nil {
				return nil, err
			}
			pool := netip.MustParsePrefix(bed.Gateway(middle).Config.ProxyPool)
			return d, askOnce(ctx, bed, names, func(_ record, answer netip.Addr) bool { return pool.Contains(answer) })
		},
		verify: answered("dns.local"),
	}, {
		name:     "dnsmasq",
		topology: routedLine,
		start: func(ctx context.Context, bed *testbed.Bed) (daemons, error) {
			var hosts []byte
			for _, r := range names {
				hosts = fmt.Appendf(hosts, "%s %s\n", r.addr, r.name)
			}
			if err := bed.Host(middle).WriteFile("site.hosts", hosts); err != nil {
				return nil, err
			}
			d, err := startDnsmasq(ctx, bed, "--addn-hosts="+bed.Host(middle).Path("site.hosts"))
			if err != nil {
				return nil, err
			}
			return d, askOnce(ctx, bed, names, record.is)
		},
		verify: hooks{}.verify,
	}}
}

// startDnsmasq binds it to one address, which spares it a look at the interfaces
// for each query.
func startDnsmasq(ctx context.Context, bed *testbed.Bed, args ...string) (daemons, error) {
	p, err := bed.Host(middle).StartServer(ctx, "udp", 53, "dnsmasq", append(args, "--keep-in-foreground", "--conf-file=/dev/null", "--pid-file=",
		"--log-facility=-", "--user=root", "--group=root", "--no-resolv", "--no-hosts", "--bind-interfaces", "--listen-address="+bed.Host(client).DNS.String())...)
	return daemons{p}, err
}

// askOnce checks the answer for each name, and lists the names for dnsperf.
func askOnce(ctx context.Context, bed *testbed.Bed, names []record, right func(record, netip.Addr) bool) error {
	var list []byte
	for _, r := range names {
		answer, err := bed.Host(client).Lookup(ctx, r.name)
		if err != nil {
			return err
		}
		if !right(r, answer) {
			return fmt.Errorf("the answer for %s is %s", r.name, answer)
		}
		list = fmt.Appendf(list, "%s A\n", r.name)
	}
	return bed.Host(client).WriteFile(queryFile, list)
}

// queries counts the answers that dnsperf gets, with 100 queries outstanding.
func queries(ctx context.Context, bed *testbed.Bed, length time.Duration) (work, error) {
	h := bed.Host(client)
	out, err := h.Run(ctx, "dnsperf", "-s", h.DNS.String(), "-d", queryFile, "-e", "-q", "100", "-b", "1024", "-l", fmt.Sprint(length.Seconds()))
	if err != nil {
		return work{}, err
	}
	return readDnsperf(out)
}

// readDnsperf fails unless every query was answered, and none with an error.
func readDnsperf(out string) (work, error) {
	m := regexp.MustCompile(`(?s)Queries sent: +(\d+)\n.*Response codes: +NOERROR (\d+) .*Run time \(s\): +([\d.]+)`).FindStringSubmatch(out)
	if m == nil || m[1] != m[2] {
		return work{}, fmt.Errorf("not every query was answered:\n%s", out[max(0, len(out)-600):])
	}
	return parseWork(m[2], m[3])
}

func parseWork(items, seconds string) (w work, err error) {
	var errs [2]error
	w.items, errs[0] = strconv.ParseFloat(items, 64)
	w.seconds, errs[1] = strconv.ParseFloat(seconds, 64)
	return w, errors.Join(errs[:]...)
}

// answered verifies that ces has given each answer in one way, or has had eBPF repeat one.
func answered(event string) func(context.Context, *testbed.Bed, float64) error {
	return func(ctx context.Context, bed *testbed.Bed, items float64) error {
		s, err := bed.Gateway(middle).Status(ctx)
		return errors.Join(err, counted(event, 1)(ctx, bed, items-float64(s.Counters["dns.repeated"])))
	}
}
