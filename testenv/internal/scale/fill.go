package scale

import (
	"context"
	"fmt"
	"net/netip"
	"os"

	"github.com/miekg/dns"

	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

func host(realm, i int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(realm), byte(1 + i>>8), byte(i)})
}

func server(i int) netip.Addr { return netip.AddrFrom4([4]byte{203, 0, 113, byte(1 + i%250)}) }

// fill gives the gateway its load.
func (s *site) fill(ctx context.Context, flows int) error {
	s.flows, s.hosts, s.calls = flows, flows/flowsPerHost/realms*realms, flows/flowsPerCall
	for realm := range realms {
		if err := s.openFlows(ctx, realm); err != nil {
			return err
		}
	}
	if err := s.bind(ctx); err != nil {
		return err
	}
	for i := range s.calls {
		if err := s.call(ctx, i); err != nil {
			return fmt.Errorf("call %d: %w", i, err)
		}
	}
	_, err := s.check(ctx)
	return err
}

// openFlows establishes as many TCP as UDP flows to the public. Each is from a port
// of its own, which costs the most.
func (s *site) openFlows(ctx context.Context, realm int) error {
	lan := s.lans[realm]
	for port := range uint16(flowsPerHost) {
		spec := packettest.Spec{Proto: []nat.Proto{nat.TCP, nat.UDP}[port%2], MSS: 1460}
		from := func(flags uint8) (packets [][]byte) {
			for i := range s.hosts / realms {
				spec.Src, spec.Dst, spec.Flags = netip.AddrPortFrom(host(realm, i), 40000+port), netip.AddrPortFrom(server(i), 443), flags
				packets = append(packets, spec.Bytes())
			}
			return packets
		}
		first := from(packet.SYN)
		opened, err := carry(ctx, lan, s.wan, first)
		if err != nil {
			return err
		}
		var answers [][]byte
		for _, v := range opened {
			answers = append(answers, packettest.Spec{Proto: v.Proto, Src: v.Dst, Dst: v.Src, Flags: packet.SYN | packet.ACK, MSS: 1460}.Bytes())
		}
		if _, err := carry(ctx, s.wan, lan, answers); err != nil {
			return err
		}
		if spec.Proto == nat.TCP {
			_, err = carry(ctx, lan, s.wan, from(packet.ACK))
		} else if realm == 0 {
			s.known = append(s.known, first...)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// bind has each host look up its own name.
func (s *site) bind(ctx context.Context) error {
	hosts, err := s.gw.Hosts(ctx)
	if err != nil {
		return err
	}
	queries := make(map[*os.File][][]byte)
	for _, h := range hosts {
		query, err := new(dns.Msg).SetQuestion(h.Name+".", dns.TypeA).Pack()
		if err != nil {
			return err
		}
		realm := int(h.Address.As4()[1])
		queries[s.lans[realm]] = append(queries[s.lans[realm]], udp(netip.AddrPortFrom(h.Address, 5300), netip.AddrPortFrom(router(realm), 53), query))
	}
	for lan, packets := range queries {
		if _, err := carry(ctx, lan, lan, packets); err != nil {
			return err
		}
	}
	return nil
}

func udp(src, dst netip.AddrPort, payload []byte) []byte {
	return packettest.Spec{Proto: nat.UDP, Src: src, Dst: dst, Payload: payload}.Bytes()
}

// check fails unless the gateway has the whole load.
func (s *site) check(ctx context.Context) (admin.Status, error) {
	const pinholesPerCall = 3 // SIP, RTP and RTCP
	status, err := s.gw.Status(ctx)
	if err == nil && (status.Flows < s.hosts*flowsPerHost+2*s.calls || status.Bindings < s.hosts || status.Pinholes < pinholesPerCall*s.calls ||
		status.Counters["flow.not_offloaded"] > 0 || !status.FastPath) {
		err = fmt.Errorf("the gateway lacks some of %d flows, %d bindings and %d calls: %+v", s.flows, s.hosts, s.calls, status)
	}
	return status, err
}
