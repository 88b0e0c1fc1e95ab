package webfront_test

import (
	"net/netip"
	"testing"
	"time"

	"customeredge/ces/internal/parttest"
	"customeredge/ces/internal/public"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/webfront"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

const hosts = `
hosts: [{name: web, realm: office, address: 10.1.0.10, web_names: [www.example.com], allow: [{from: public, ports: [tcp/80]}]}]
`

type rig struct {
	*parttest.Rig
	front *webfront.Front
	flow  *table.Flow // the latest
}

func newRig(t *testing.T) *rig {
	r := &rig{Rig: parttest.New(t, parttest.Base+hosts).WithALGs()}
	entrances := public.New(public.Options{Site: r.Site, Table: r.Table, ALGs: r.ALGs, Counters: r.Counters, Rand: r.Rand})
	r.front = webfront.New(webfront.Options{Site: r.Site, Table: r.Table, Entrances: entrances, Sender: r.Sender, Open: r.open, Counters: r.Counters, Rand: r.Rand})
	return r
}

func (r *rig) open(_ time.Time, a *wire.Arrival, named *site.Host) (*table.Flow, error) {
	if named == nil {
		return nil, reason.NoMapping
	}
	var caller nat.End
	caller.SetTuple(a.Tuple())
	r.flow = r.Add(named, caller, r.HostEnd(named, nat.TCP, a.Dst.Port(), a.Src))
	return r.flow, nil
}

// sent returns the one packet that has left since the last call.
func (r *rig) sent() *parttest.Sent {
	r.T.Helper()
	sent := r.Out.Take()
	if len(sent) != 1 {
		r.T.Fatalf("%d packets have left", len(sent))
	}
	return &sent[0]
}

type client struct {
	*rig
	tuple    nat.Tuple
	seq, ack uint32
}

// dial sends a SYN, and takes the gateway's answer.
func (r *rig) dial(port uint16) *client {
	c := &client{rig: r, seq: 1, tuple: nat.Tuple{
		Link: parttest.WAN, Proto: nat.TCP,
		Src: netip.AddrPortFrom(netip.MustParseAddr("203.0.113.9"), port), Dst: netip.MustParseAddrPort("198.51.100.20:80"),
	}}
	syn := r.Segment(c.tuple, packet.Segment{Flags: packet.SYN})
	parttest.Equal(r.T, "wanted", r.front.Wants(syn), true)
	r.Must(r.front.Greet(r.Now, syn))
	c.ack = r.sent().Segment().Seq + 1
	return c
}

func (c *client) write(text string) error {
	s := packet.Segment{Flags: packet.ACK, Seq: c.seq, Ack: c.ack, Payload: []byte(text)}
	c.seq += uint32(len(text))
	return c.front.Greet(c.Now, c.Segment(c.tuple, s))
}

func request(host string) string { return "GET / HTTP/1.1\r\nHost: " + host + "\r\n\r\n" }

func TestNothingIsKeptForAClientWithoutAFreshCookie(t *testing.T) {
	r := newRig(t)
	forger, late := r.dial(5000), r.dial(5001)
	forger.ack += 1 << 8
	parttest.Equal[error](t, "a wrong cookie", forger.write("GET"), reason.NoFlow)
	r.Now = r.Now.Add(2 * time.Minute)
	parttest.Equal[error](t, "an old cookie", late.write("GET"), reason.NoFlow)
	parttest.Equal(t, "greetings", r.front.Len(), 0)
}

func TestTheHostGetsTheGreetingBeforeTheCacheGetsTheFlow(t *testing.T) {
	const hostISN = 7000
	r := newRig(t)
	c, text := r.dial(5000), request("www.example.com")
	r.Must(c.write(text[:20]))
	parttest.Equal(t, "acknowledged so far", r.sent().Segment().Ack, c.seq)
	r.Must(c.write(text[20:]))
	parttest.Equal(t, "where the SYN goes", r.sent().Dst, netip.MustParseAddrPort("10.1.0.10:80"))

	fromHost := func(s packet.Segment) *wire.Arrival {
		a := r.Segment(r.flow.Tuples()[nat.Callee], s)
		_, err := r.flow.Show(r.Now, a, nat.Callee)
		r.Must(err)
		return a
	}
	fromHost(packet.Segment{Flags: packet.SYN | packet.ACK, Seq: hostISN, Ack: 1})
	parttest.Equal(t, "the replay", string(r.sent().Payload()), text)
	r.Table.Offload(r.flow)
	parttest.Equal(t, "cached before the host has it", r.flow.Cached, false)

	answer := fromHost(packet.Segment{Flags: packet.ACK, Seq: hostISN + 1, Ack: c.seq})
	parttest.Equal(t, "the host's number, as the client sees it", answer.Segment().Seq, c.ack)
	parttest.Equal(t, "cached afterwards", r.flow.Cached, true)
	parttest.Equal(t, "greetings", r.front.Len(), 0)
}

func TestAClientWithNoKnownNameIsReset(t *testing.T) {
	r := newRig(t)
	for _, name := range []string{"nobody.a.test", "example.org"} {
		parttest.Equal[error](t, name, r.dial(5000).write(request(name)), reason.NoWebName)
		parttest.Equal(t, "reset", r.sent().Segment().Has(packet.RST), true)
	}
	parttest.Equal(t, "greetings", r.front.Len(), 0)
}

func TestAHostThatNeverAnswersLosesItsFlow(t *testing.T) {
	r := newRig(t)
	r.Must(r.dial(5000).write(request("web.a.test")))
	r.Out.Take()
	r.front.Tick(r.Now.Add(webfront.GreetingTimeout - 1))
	parttest.Equal(t, "ended early", r.flow.HasEnded(), false)
	r.front.Tick(r.Now.Add(webfront.GreetingTimeout))
	parttest.Equal(t, "ended", r.flow.HasEnded(), true)
	parttest.Equal(t, "reset", r.sent().Segment().Has(packet.RST), true)
}

func TestOneAddressHasOnlyItsShareOfGreetings(t *testing.T) {
	r := newRig(t)
	for port := range uint16(webfront.GreetingShare) {
		r.Must(r.dial(5000 + port).write(""))
	}
	parttest.Equal[error](t, "one more", r.dial(4000).write(""), reason.GreetingLimit)
	parttest.Equal(t, "greetings", r.front.Len(), webfront.GreetingShare)
}
