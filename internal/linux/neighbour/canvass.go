package neighbour

import (
	"context"
	"net"
	"net/netip"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"customeredge/internal/inet"
	"customeredge/internal/packet"
)

// echoID tells the answers to a canvass from those to other programs' pings.
const echoID = 0xce5

// isAnswer passes the IPv6 header of an echo reply that has echoID.
var isAnswer, _ = bpf.Assemble([]bpf.Instruction{
	bpf.LoadAbsolute{Off: 6, Size: 1},
	bpf.JumpIf{Val: packet.ICMPv6, SkipFalse: 5},
	bpf.LoadAbsolute{Off: packet.HeaderLen6, Size: 1},
	bpf.JumpIf{Val: packet.EchoReply6, SkipFalse: 3},
	bpf.LoadAbsolute{Off: packet.HeaderLen6 + 4, Size: 2},
	bpf.JumpIf{Val: echoID, SkipFalse: 1},
	bpf.RetConstant{Val: packet.HeaderLen6},
	bpf.RetConstant{},
})

// canvass pings all hosts on a link, and solicits those that answer. It listens on a packet
// socket, as a stateful firewall would drop the answers to a multicast. It does so only briefly,
// since that slows every packet on the link.
func (w *Watcher) canvass(ctx context.Context, q question) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	c, err := socket.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, "canvass", nil)
	if err != nil {
		return
	}
	defer c.Close()
	family := inet.NetworkOrder(unix.ETH_P_IPV6)
	if c.SetBPF(isAnswer) != nil || c.Bind(&unix.SockaddrLinklayer{Protocol: family, Ifindex: q.link}) != nil {
		return
	}
	request, _ := (&icmp.Message{Type: ipv6.ICMPTypeEchoRequest, Body: &icmp.Echo{ID: echoID}}).Marshal(nil)
	_, err = w.pings.IPv6PacketConn().WriteTo(request, &ipv6.ControlMessage{Src: q.addr.AsSlice(), IfIndex: q.link}, &net.IPAddr{IP: net.IPv6linklocalallnodes})
	for header := make([]byte, packet.HeaderLen6); err == nil; {
		if _, err = c.ReadContext(ctx, header); err == nil {
			w.post(question{link: q.link, addr: netip.AddrFrom16([16]byte(header[8:]))})
		}
	}
}
