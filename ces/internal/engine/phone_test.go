package engine_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"time"

	"github.com/pion/rtcp"

	"customeredge/ces/internal/calls"
	"customeredge/cetp"
	"customeredge/internal/admin"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

// newMonitor gives a site that is starting its record of calls.
func (s *simSite) newMonitor() *calls.Monitor {
	s.recorded = calls.New(calls.Options{
		Report: func(reports []cetp.StreamReport) map[string]time.Duration {
			s.Peers.Report(reports)
			return nil
		},
		Ended: func(admin.Call) {},
		Count: func(name string, n uint64) { s.Counters.Add("calls", name, n) },
	})
	return s.recorded
}

func (s *simSite) poll() {
	if err := s.recorded.Poll(s.w.now); err != nil {
		s.w.t.Fatal(err)
	}
}

func (s *simSite) record(id string) admin.Call {
	s.w.t.Helper()
	s.poll()
	c, err := s.recorded.Call(id)
	if err != nil {
		s.w.t.Fatal(err)
	}
	return c
}

// A phone is one end of a call that has no server.
type phone struct {
	machine
	id, tag       string
	port          uint16
	far           *phone
	signal, media netip.AddrPort // where it sends
	cseq          int

	seq, highest       uint16
	timestamp          uint32
	expected, received int
}

// dial sets up a call whose phones both use one port for media.
func (w *world) dial(from, to, id string, port uint16) (caller, callee *phone) {
	caller = &phone{machine: w.machine(from), id: id, tag: "caller", port: port}
	callee = &phone{machine: w.machine(to), id: id, tag: "callee", port: port, far: caller}
	caller.far, caller.signal = callee, caller.find(callee.machine, 5060)
	caller.request("INVITE", "sendrecv", "sendrecv")
	return caller, callee
}

// request makes one with its answer, and its ACK if it has an offer.
func (p *phone) request(method, offer, answer string) {
	p.w.t.Helper()
	toTag := ";tag=" + p.far.tag
	head := func(toTag, method string) string {
		return fmt.Sprintf("Via: SIP/2.0/UDP %v;branch=z9hG4bK%s%d\r\nFrom: <sip:%s@x.test>;tag=%[4]s\r\nTo: <sip:%s@x.test>%s\r\nCall-ID: %s\r\nCSeq: %[3]d %[2]s\r\n",
			p.addr, method, p.cseq, p.tag, p.far.tag, toTag, p.id)
	}
	start := method + " sip:x.test SIP/2.0\r\n"
	if p.cseq++; p.far.signal.IsValid() {
		p.say(start+head(toTag, method), offer)
	} else {
		p.say(start+head("", method), offer)
	}
	p.far.say("SIP/2.0 200 OK\r\n"+head(toTag, method), answer)
	if offer != "" {
		p.say("ACK sip:x.test SIP/2.0\r\n"+head(toTag, "ACK"), "")
	}
}

var mediaAddress = regexp.MustCompile(`c=IN IP4 (\S+)\s+m=audio (\d+)`)

func (p *phone) say(head, direction string) {
	p.w.t.Helper()
	var body string
	if direction != "" {
		body = fmt.Sprintf("v=0\r\nc=IN IP4 %v\r\nm=audio %d RTP/AVP 96\r\na=rtpmap:96 G7221/16000\r\na=%s\r\n", p.addr, p.port, direction)
	}
	p.udp(5060, p.signal, fmt.Sprintf("%sContent-Type: application/sdp\r\nContent-Length: %d\r\n\r\n%s", head, len(body), body))
	got := p.far.receive()
	p.far.signal = got.Src
	if m := mediaAddress.FindStringSubmatch(string(got.Payload())); m != nil {
		p.far.media = addrPort(strings.Join(m[1:], ":"))
	}
}

func (p *phone) ssrc() uint32 { return binary.BigEndian.Uint32([]byte(p.tag[2:])) }

const packetTime = 20 * time.Millisecond

// next returns the phone's next RTP packet.
func (p *phone) next() []byte {
	be := binary.BigEndian
	p.seq, p.timestamp = p.seq+1, p.timestamp+320
	rtp := be.AppendUint32(be.AppendUint32(be.AppendUint16([]byte{0x80, 96}, p.seq), p.timestamp), p.ssrc())
	return packettest.Spec{Proto: nat.UDP, Src: p.at(p.port), Dst: p.media, Payload: append(rtp, "audio"...)}.Bytes()
}

// speak sends a packet that arrives.
func (p *phone) speak() {
	p.w.t.Helper()
	p.send(p.next())
	p.far.hear()
}

func (p *phone) hear() {
	p.w.t.Helper()
	seq := binary.BigEndian.Uint16(p.receive().Payload()[2:])
	if p.received == 0 {
		p.highest = seq - 1
	}
	p.expected, p.received, p.highest = p.expected+int(seq-p.highest), p.received+1, seq
}

// talk has some phones speak for a time.
func (w *world) talk(d time.Duration, phones ...*phone) {
	w.t.Helper()
	for ; d > 0; d -= packetTime {
		for _, p := range phones {
			p.speak()
		}
		w.wait(packetTime)
	}
}

// report sends RTCP, which takes the given times after each gateway. It has the
// time of day as its own, and answers the one sent at answered.
func (p *phone) report(answered time.Time, delays ...time.Duration) {
	p.w.t.Helper()
	stamp := func(t time.Time) uint32 { return uint32(t.UnixMilli()) }
	report := rtcp.SenderReport{SSRC: p.ssrc(), NTPTime: uint64(stamp(p.w.now)) << 16}
	if p.received > 0 {
		report.Reports = []rtcp.ReceptionReport{{
			SSRC: p.far.ssrc(), TotalLost: uint32(p.expected - p.received), LastSequenceNumber: uint32(p.highest), LastSenderReport: stamp(answered),
		}}
	}
	data, err := report.Marshal()
	if err != nil {
		p.w.t.Fatal(err)
	}
	p.post(packettest.Spec{Proto: nat.UDP, Src: p.at(p.port + 1), Dst: netip.AddrPortFrom(p.media.Addr(), p.media.Port()+1), Payload: data}.Bytes())
	for _, d := range delays {
		p.w.now = p.w.now.Add(d)
		p.w.step()
	}
	p.w.settle()
	p.far.receive()
}
