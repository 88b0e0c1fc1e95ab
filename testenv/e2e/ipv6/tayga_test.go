package ipv6

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"customeredge/internal/inet"
	"customeredge/internal/linux/fastpath"
	"customeredge/internal/packet"
	"customeredge/internal/siit"
	"customeredge/nat"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// mirror returns a function that sends a packet out by a translator's device, and returns what comes back.
func mirror(t *testing.T, h *testbed.Host, device string) func([]byte) []byte {
	t.Helper()
	var fd, index int
	check(t, h.Do(func() error {
		iface, err := net.InterfaceByName(device)
		if err == nil {
			index = iface.Index
			fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		}
		return err
	}))
	t.Cleanup(func() { unix.Close(fd) })
	check(t, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1))
	check(t, unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, new(unix.NsecToTimeval(int64(testbed.Patience)))))
	check(t, unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: inet.NetworkOrder(unix.ETH_P_ALL), Ifindex: index}))
	return func(p []byte) []byte {
		t.Helper()
		family := map[bool]uint16{false: unix.ETH_P_IP, true: unix.ETH_P_IPV6}[packet.IsIPv6(p)]
		check(t, unix.Sendto(fd, p, 0, &unix.SockaddrLinklayer{Protocol: inet.NetworkOrder(family), Ifindex: index}))
		b := make([]byte, 2000)
		n, err := unix.Read(fd, b)
		for err == unix.EINTR {
			n, err = unix.Read(fd, b)
		}
		if err != nil {
			t.Fatalf("%s gave nothing for %x: %v", device, p, err)
		}
		return b[:n]
	}
}

// plain returns a random TCP, UDP or echo packet. tayga takes no error about an echo reply.
func plain(t *testing.T, r *rand.Rand, src, dst netip.Addr, isQuoted bool) []byte {
	longest, kinds := 1400, 4
	if isQuoted {
		longest, kinds = 400, 3
	}
	data := make(gopacket.Payload, r.IntN(longest))
	for i := range data {
		data[i] = byte(r.Uint32())
	}
	a, b, class := uint16(r.Uint32()), uint16(r.Uint32()), uint8(r.Uint32())
	switch kind := r.IntN(kinds); {
	case kind == 0:
		return pack(t, header(src, dst, layers.IPProtocolTCP, class), &layers.TCP{SrcPort: layers.TCPPort(a), DstPort: layers.TCPPort(b), Seq: r.Uint32(), ACK: true}, data)
	case kind == 1:
		return pack(t, header(src, dst, layers.IPProtocolUDP, class), &layers.UDP{SrcPort: layers.UDPPort(a), DstPort: layers.UDPPort(b)}, data)
	case src.Is4():
		return pack(t, header(src, dst, layers.IPProtocolICMPv4, class), &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(uint8(8*(3-kind)), 0), Id: a, Seq: b}, data)
	default:
		return pack(t, header(src, dst, layers.IPProtocolICMPv6, class), &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(uint8(126+kind), 0)}, &layers.ICMPv6Echo{Identifier: a, SeqNumber: b}, data)
	}
}

// problem returns a random error about a packet that went the other way.
func problem(t *testing.T, r *rand.Rand, src, dst netip.Addr) []byte {
	quoted, mtu := gopacket.Payload(plain(t, r, dst, src, true)), uint16(1300+r.IntN(100))
	if src.Is4() {
		kinds := [][2]uint8{{3, 0}, {3, 1}, {3, 3}, {3, 4}, {3, 5}, {3, 9}, {3, 10}, {3, 13}, {11, 0}, {11, 1}}
		kind := kinds[r.IntN(len(kinds))]
		return pack(t, header(src, dst, layers.IPProtocolICMPv4, 0), &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(kind[0], kind[1]), Seq: mtu * uint16(oneIf(kind == [2]uint8{3, 4}))}, quoted)
	}
	kinds := [][2]uint8{{1, 0}, {1, 1}, {1, 2}, {1, 4}, {2, 0}, {3, 0}, {3, 1}} // tayga drops {1, 3}, against the RFC
	kind := kinds[r.IntN(len(kinds))]
	return pack(t, header(src, dst, layers.IPProtocolICMPv6, 0), &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(kind[0], kind[1])}, &layers.ICMPv6Echo{SeqNumber: mtu * uint16(oneIf(kind[0] == 2))}, quoted)
}

func oneIf(b bool) int {
	if b {
		return 1
	}
	return 0
}

// settled blanks what two right translators may differ in: the identifier, DF, which RFC 7915 sets
// otherwise than the RFC before it, and so the checksums, once it has checked those. It gives back
// the hops that the translator has taken.
func settled(t *testing.T, p []byte, hops byte) []byte {
	t.Helper()
	if p = slices.Clone(p); packet.IsIPv6(p) {
		p[7] += hops
		return p
	}
	blank := func(ip []byte) {
		if packet.Sum(ip[:20]) != 0xffff {
			t.Fatalf("a wrong header checksum in %x", p)
		}
		clear(ip[4:8])
		clear(ip[10:12])
	}
	blank(p)
	if p[8] += hops; p[9] == byte(nat.ICMP) && (p[20] == 3 || p[20] == 11) {
		if packet.Sum(p[20:]) != 0xffff {
			t.Fatalf("a wrong ICMP checksum in %x", p)
		}
		clear(p[22:24])
		blank(p[28:])
	}
	return p
}

func TestTaygaTheDaemonAndEBPFAgree(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "tayga")
	for _, bits := range siit.PrefixLengths {
		t.Run(fmt.Sprint(bits), func(t *testing.T) {
			m := siit.Mapping{
				V4: netip.MustParseAddr("192.168.255.9"), V6: netip.MustParseAddr("2001:db8:1::9"),
				Prefix: netip.PrefixFrom(netip.MustParseAddr("3fff:64::"), bits), MTU: 1500,
			}
			h := bedtest.Wire(t, testbed.Standard().Keep("hostd")).Host("hostd")
			must(h.StartTayga(t.Context(), m.Prefix, fmt.Sprintf("map %s %s", m.V4, m.V6)))(t)
			tayga, ebpf := mirror(t, h, testbed.TaygaDevice), crossing(t, h, m)
			r := rand.New(rand.NewPCG(64, uint64(bits)))
			for i := range 1000 {
				far := netip.AddrFrom4([4]byte{byte(20 + r.IntN(80)), byte(r.Uint32()), byte(r.Uint32()), byte(r.Uint32())})
				src, dst := far, m.V4
				if i%2 == 0 {
					src, dst = m.V6, m.To6(far)
				}
				p, isError := plain(t, r, src, dst, false), r.IntN(3) == 0
				if isError {
					p = problem(t, r, src, dst)
				}
				ours := translate(t, r, m, p)
				if theirs := tayga(p); !bytes.Equal(settled(t, ours, 0), settled(t, theirs, 1)) {
					t.Fatalf("of %x\nwe make %x\nand tayga %x", p, ours, theirs)
				}
				if isError {
					continue
				}
				if fast := ebpf(p); !bytes.Equal(settled(t, ours, 0), settled(t, fast, 0)) || fast[6] != ours[6] {
					t.Fatalf("of %x\nthe daemon makes %x\nand eBPF %x", p, ours, fast)
				}
			}
		})
	}
}

func crossing(t *testing.T, h *testbed.Host, m siit.Mapping) func([]byte) []byte {
	must(h.OpenTUN("cross"))(t)
	sh(t, h, "ip link set up dev cross")
	c := must(fastpath.LoadCrossing(1, true))(t)
	t.Cleanup(func() { c.Close() })
	check(t, c.Put(m))
	check(t, h.Do(func() error { return c.Attach(nat.Link(must(net.InterfaceByName("cross"))(t).Index)) }))
	return mirror(t, h, "cross")
}

func translate(t *testing.T, r *rand.Rand, m siit.Mapping, p []byte) (out []byte) {
	t.Helper()
	if p = slices.Clone(p); packet.IsIPv6(p) {
		var v packet.View6
		check(t, v.Parse(p))
		return must(siit.New(r).To4(time.Time{}, m, &v))(t)
	}
	var v packet.View
	check(t, v.Parse(p))
	check(t, siit.New(r).To6(time.Time{}, m, &v, func(b []byte) { out = b }))
	return out
}
