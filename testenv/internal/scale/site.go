package scale

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"customeredge/internal/packet"
	"customeredge/testenv/internal/testbed"
)

const (
	realms = 4 // because one realm has room for only 16,384 hosts
	// window is how many packets are on their way at once. No queue overflows with it.
	window = 128
)

// A site is a gateway alone in a bed. Its links are TUN devices, on which we play
// every other machine. On Ethernet, the kernel would need a neighbour entry for each.
type site struct {
	bed  *testbed.Bed
	gw   *testbed.Gateway
	wan  *os.File
	lans [realms]*os.File

	flows, hosts, calls int
	known               [][]byte // a packet of each UDP flow in the first realm
}

// prober opens the flows that are timed. It is a configured host, because those
// may still open flows when the table is too full for others.
func prober() netip.Addr { return netip.MustParseAddr("10.0.255.1") }

func router(realm int) netip.Addr { return netip.AddrFrom4([4]byte{10, byte(realm), 0, 1}) }

func newSite(ctx context.Context, ces string) (*site, error) {
	c := &testbed.Config{
		Zone: "cesa.test", Uplinks: []*testbed.Uplink{{Interface: "wan0"}}, FastPath: true,
		Hosts:    []*testbed.HostConfig{{Name: "prober", Realm: "r0", Address: prober().String()}},
		DNS:      testbed.DNSConfig{Upstreams: []string{"10.0.255.53"}}, // inside, so that no check of the uplink is among the packets
		Timeouts: testbed.Timeouts{UDP: time.Hour, ICMP: 2 * time.Second},
	}
	for i := range realms {
		c.Realms = append(c.Realms, &testbed.Realm{Name: fmt.Sprint("r", i), Interface: fmt.Sprint("lan", i)})
	}
	bed, err := testbed.Up(&testbed.Topology{Nodes: []*testbed.Node{{Name: "gwa", Gateway: c}}}, testbed.Options{CES: ces})
	if err != nil {
		return nil, err
	}
	s := &site{bed: bed, gw: bed.Gateway("gwa")}
	if err = s.plugIn(ctx); err == nil {
		err = s.gw.Start(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *site) close() error { return s.bed.Close() }

func (s *site) plugIn(ctx context.Context) (err error) {
	if s.wan, err = s.gw.OpenTUN("wan0"); err != nil {
		return err
	}
	script := []string{"link set wan0 up", "route add default dev wan0", "address add 198.51.100.1/24 dev wan0"}
	for i, r := range s.gw.Config.Realms {
		if s.lans[i], err = s.gw.OpenTUN(r.Interface); err != nil {
			return err
		}
		script = append(script, "link set "+r.Interface+" up", fmt.Sprintf("address add %v/16 dev %s", router(i), r.Interface))
	}
	return s.ip(ctx, script...)
}

// ip runs some lines of the ip command on the gateway.
func (s *site) ip(ctx context.Context, script ...string) error {
	if err := s.gw.WriteFile("links", []byte(strings.Join(script, "\n")+"\n")); err != nil {
		return err
	}
	_, err := s.gw.Run(ctx, "ip", "-batch", "links")
	return err
}

// carry sends packets into one link, and returns as many from another.
func carry(ctx context.Context, in, out *os.File, packets [][]byte) ([]packet.View, error) {
	got, buf := make([]packet.View, 0, len(packets)), make([]byte, 2048)
	for some := range slices.Chunk(packets, window) {
		if err := errors.Join(ctx.Err(), send(in, some), out.SetReadDeadline(time.Now().Add(testbed.Patience))); err != nil {
			return nil, err
		}
		for range some {
			var v packet.View
			n, err := out.Read(buf)
			if err == nil {
				err = v.Parse(slices.Clone(buf[:n]))
			}
			if err != nil {
				return nil, fmt.Errorf("packet %d of %d from %s to %s: %w", len(got)+1, len(packets), in.Name(), out.Name(), err)
			}
			got = append(got, v)
		}
	}
	return got, nil
}

func send(link *os.File, packets [][]byte) error {
	for _, p := range packets {
		if _, err := link.Write(p); err != nil {
			return err
		}
	}
	return nil
}
