package voicebench

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/pion/rtcp"
)

const (
	pcma, g729     = 8, 18
	reportInterval = 5 * perSecond
)

// A call counts its life in ticks, from a pause before it is dialled.
type call struct {
	number            int64
	age, answer, end  int
	busy              bool
	payloadType, size int
	parties           [2]party // the caller first
}

type party struct {
	media     netip.AddrPort
	ssrc      uint32
	sequence  uint16
	timestamp uint32
	phase     time.Duration // within a tick
	loss      float64
	sent      uint32
	missing   int64 // since the last packet captured
}

func (t *trunk) newCall(line int) call {
	c := call{age: -t.IntN(5 * perSecond), answer: perSecond * (2 + t.IntN(5)), busy: t.IntN(5) == 0, payloadType: pcma, size: 160}
	if c.end = c.answer; !c.busy {
		c.end += perSecond * (10 + t.IntN(100))
	}
	if t.IntN(6) == 0 {
		c.payloadType, c.size = g729, 20
	}
	for i, addr := range [][4]byte{{10, 1, byte(line / 250), byte(1 + line%250)}, {198, 51, 100, 60}} {
		c.parties[i] = party{
			media: netip.AddrPortFrom(netip.AddrFrom4(addr), uint16(10000+20*line+2*t.IntN(10))),
			ssrc:  t.Uint32(), sequence: uint16(t.Uint32()), timestamp: t.Uint32(),
			phase: time.Duration(t.Int64N(int64(tick * 3 / 4))), loss: 0.02 * float64(t.IntN(4)/3),
		}
	}
	return c
}

func (c *call) over() bool { return c.age > c.end || c.end == 0 }

func (c *call) step(t *trunk) {
	const invite = "INVITE sip:5550100@carrier.test SIP/2.0"
	switch c.age++; {
	case c.age == 1:
		t.calls++
		c.number = t.calls
		c.signal(t, 0, invite, "1 INVITE", true)
		c.signal(t, 1, "SIP/2.0 100 Trying", "1 INVITE", false)
	case c.age == perSecond/2:
		c.signal(t, 1, "SIP/2.0 180 Ringing", "1 INVITE", false)
	case c.age == c.answer:
		status := "SIP/2.0 200 OK"
		if c.busy {
			status = "SIP/2.0 486 Busy Here"
		}
		c.signal(t, 1, status, "1 INVITE", !c.busy)
		c.signal(t, 0, "ACK sip:5550100@carrier.test SIP/2.0", "1 ACK", false)
	case c.age == c.end:
		c.signal(t, 0, "BYE sip:5550100@carrier.test SIP/2.0", "2 BYE", false)
		c.signal(t, 1, "SIP/2.0 200 OK", "2 BYE", false)
	case c.age > c.answer && c.age < c.end:
		c.talk(t, &c.parties[0], &c.parties[1])
		c.talk(t, &c.parties[1], &c.parties[0])
	}
}

func (c *call) signal(t *trunk, side int, first, cseq string, sdp bool) {
	from, to := c.parties[side].media, c.parties[1-side].media
	var body, toTag string
	if sdp {
		body = fmt.Sprintf("v=0\r\no=- %d 1 IN IP4 %s\r\ns=-\r\nc=IN IP4 %[2]s\r\nt=0 0\r\nm=audio %d RTP/AVP %d 101\r\n"+
			"a=rtpmap:101 telephone-event/8000\r\na=fmtp:101 0-15\r\na=ptime:20\r\na=sendrecv\r\n", c.number, from.Addr(), from.Port(), c.payloadType)
	}
	if c.age > 1 {
		toTag = fmt.Sprint(";tag=b", c.number)
	}
	head := fmt.Appendf(nil, "%s\r\nVia: SIP/2.0/UDP %s;branch=z9hG4bK%d.%c;rport\r\nMax-Forwards: 70\r\n"+
		"From: \"Desk\" <sip:%[3]d@office.test>;tag=a%[3]d\r\nTo: <sip:5550100@carrier.test>%[5]s\r\nCall-ID: %[3]d@office.test\r\n"+
		"CSeq: %[6]s\r\nContact: <sip:%s>\r\nUser-Agent: voicebench\r\nAllow: INVITE, ACK, BYE, CANCEL, OPTIONS, REFER, NOTIFY\r\n"+
		"Content-Type: application/sdp\r\nContent-Length: %d\r\n\r\n",
		first, c.parties[0].media.Addr(), c.number, cseq[0], toTag, cseq, from.Addr(), len(body))
	t.send(0, netip.AddrPortFrom(from.Addr(), 5060), netip.AddrPortFrom(to.Addr(), 5060), head, []byte(body))
}

func (c *call) talk(t *trunk, p, peer *party) {
	p.sequence++
	p.timestamp += 160
	if p.sent++; p.sent == 1 {
		t.streams++
	} else if t.Float64() < p.loss {
		p.missing++
		return
	}
	t.packets, t.lost, p.missing = t.packets+1, t.lost+p.missing, 0
	var sound [160]byte
	header := be.AppendUint16(append(make([]byte, 0, 12), 0x80, byte(c.payloadType)), p.sequence)
	offset := p.phase + time.Duration(t.Int64N(int64(tick/4)))
	t.send(offset, p.media, peer.media, be.AppendUint32(be.AppendUint32(header, p.timestamp), p.ssrc), sound[:c.size])
	if int(p.sent)%reportInterval != 0 {
		return
	}
	report, err := rtcp.Marshal([]rtcp.Packet{
		&rtcp.SenderReport{
			SSRC: p.ssrc, NTPTime: uint64(t.now/time.Second) << 32, RTPTime: p.timestamp, PacketCount: p.sent, OctetCount: p.sent * uint32(c.size),
			Reports: []rtcp.ReceptionReport{{SSRC: peer.ssrc, LastSequenceNumber: uint32(peer.sequence)}},
		},
		rtcp.NewCNAMESourceDescription(p.ssrc, p.media.String()),
	})
	if err != nil {
		panic(err) // the packets are of a fixed, valid shape
	}
	next := func(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr(), a.Port()+1) }
	t.send(offset, next(p.media), next(peer.media), report, nil)
}
