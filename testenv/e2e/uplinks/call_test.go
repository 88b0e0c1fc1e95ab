package uplinks

import (
	"encoding/binary"
	"fmt"
	"os"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

const longestGap = 400 * time.Millisecond

// A call is between two baresips, with the audio that each gets on record.
type call struct {
	world
	phones   [2]*testbed.Phone
	captures [2]*testbed.Capture
	judged   [2]int // of the packets sent to each
}

// call has hosta ring another host. Both register with one server.
func (w world) call(callee, server, transport string) *call {
	w.t.Helper()
	c, ctx := &call{world: w}, w.t.Context()
	for i, name := range []string{"hosta", callee} {
		c.captures[i] = bedtest.Must(w.Host(name).Capture("eth0"))(w.t)
		c.phones[i] = bedtest.Must(w.Host(name).StartPhone(ctx, testbed.PhoneOptions{User: name, Server: server, Transport: transport, Tone: 440 * (1 + i)}))(w.t)
	}
	check(w.t, c.phones[0].Call(ctx, c.phones[1].URI))
	c.bothHear()
	return c
}

func (c *call) bothHear() {
	c.t.Helper()
	for i, p := range c.phones {
		check(c.t, p.Hears(c.t.Context(), c.phones[1-i].Tone))
	}
}

// A frame is one RTP packet.
type frame struct {
	seq uint16
	at  time.Time
}

// audio returns the PCMU that one phone has sent or got.
func (c *call) audio(phone int, sent bool) (frames []frame) {
	c.t.Helper()
	for _, p := range bedtest.Must(c.captures[phone].Packets())(c.t) {
		udp, ok := p.TransportLayer().(*layers.UDP)
		if !ok || p.Outgoing != sent || p.Src.Port() == 53 || p.Dst.Port() == 53 {
			continue
		}
		// A burst that leaves the tunnel is one packet until it reaches a socket.
		for rtp := range slices.Chunk(udp.Payload, 172) {
			if len(rtp) > 12 && rtp[0] == 0x80 && rtp[1]&0x7f == 0 {
				frames = append(frames, frame{binary.BigEndian.Uint16(rtp[2:]), p.Time})
			}
		}
	}
	return frames
}

// judge compares what each phone has got with what the other has sent, since it last
// did. A gap is the time between the two arrivals on either side of a loss.
func (c *call) judge(event string, lossless bool) {
	c.t.Helper()
	c.bothHear()
	for i, phone := range c.phones {
		arrived := make(map[uint16]time.Time)
		for _, p := range c.audio(i, false) {
			if !arrived[p.seq].IsZero() {
				c.t.Errorf("%s: %s got a packet twice", event, phone.URI)
			}
			arrived[p.seq] = p.at
		}
		var got, lost, missing int
		var gap time.Duration
		var last time.Time
		from := c.judged[i]
		for n, p := range c.audio(1-i, true)[from:] {
			at, ok := arrived[p.seq]
			if !ok {
				missing++ // or it is still on its way
				continue
			}
			if missing > 0 && got > 0 {
				lost, gap = lost+missing, max(gap, at.Sub(last))
			}
			got, missing, last, c.judged[i] = got+1, 0, at, from+n
		}
		c.t.Logf("%s: %s got %d packets and lost %d, with a gap of %v", event, phone.URI, got, lost, gap.Round(time.Millisecond))
		if got < 50 || gap >= longestGap || lossless && lost > 0 {
			c.t.Errorf("%s: %s lost too much", event, phone.URI)
		}
	}
}

// hangUp has the far end do it, whose BYE must find the way back.
func (c *call) hangUp() {
	c.t.Helper()
	check(c.t, c.phones[1].HangUp())
	check(c.t, c.phones[0].Ended(c.t.Context()))
}

// during runs event in the middle of an FTP upload and an active download, which
// must both arrive whole.
func (w world) during(server, name string, event func()) {
	w.t.Helper()
	const size, rate = 3 << 20, "1500k"
	a, s, ctx := w.Host("hosta"), w.Host(server), w.t.Context()
	file := fmt.Sprint("f", time.Now().UnixNano())
	up, down := bedtest.Must(a.Publish(file, size))(w.t), bedtest.Must(s.Publish(file, size))(w.t)
	// The upload's last part is held back, so that it outlasts the event however slow that is.
	const script = `{ head -c -1M "files/$0"; until [ -e "$0.rest" ]; do sleep 0.1; done; tail -c 1M "files/$0"; } | curl -sS --limit-rate $1 -T - "$2"`
	upload := bedtest.Must(a.Start("sh", "-c", script, file, rate, "ftp://"+name+"/incoming/"+file))(w.t)
	download := bedtest.Must(a.Start("curl", "-sS", "--limit-rate", rate, "-P", "-", "-O", "ftp://"+name+"/"+file))(w.t)
	sizeOf := func(path string) int64 {
		info, err := os.Stat(path)
		if err != nil {
			return 0
		}
		return info.Size()
	}
	bedtest.Until(w.t, func() error {
		if sizeOf(s.Path("files/incoming", file)) == 0 || sizeOf(a.Path(file)) == 0 {
			return fmt.Errorf("the transfers have not begun: %q, %q", upload.Output(), download.Output())
		}
		return nil
	})
	event()
	check(w.t, a.WriteFile(file+".rest", nil))
	check(w.t, upload.Wait(ctx))
	check(w.t, download.Wait(ctx))
	if bedtest.Must(s.Checksum("files/incoming/"+file))(w.t) != up || bedtest.Must(a.Checksum(file))(w.t) != down {
		w.t.Error("a transfer is corrupt")
	}
}

// survive takes a call and transfers through a new address, the move back, and a cut.
func (c *call) survive(server, name string, lossless bool) {
	const newAddr = "198.51.100.7"
	bedtest.Must(c.Host(server).StartFTP(c.t.Context()))(c.t)
	c.awaitUse(fibreAddr)
	c.judge("at first", true)
	c.during(server, name, func() { c.renumber(newAddr) })
	c.awaitUse(newAddr)
	c.judge("a new address", lossless)
	c.during(server, name, func() { c.cutFibre() })
	c.awaitUse(mobileAddr)
	c.judge("a cut", lossless)
	c.hangUp()
	if copies, replays := c.counter(c.a, "cetp.tunnel_duplicate"), c.counter(c.a, "cetp.tunnel_replay"); lossless != (copies > 0) || replays > 0 {
		c.t.Errorf("%d copies were dropped, and %d replays", copies, replays)
	}
	if lost := c.counter(c.a, "cetp.request_timeout") + c.counter(c.a, "drop.no_session"); lost > 0 {
		c.t.Errorf("%d requests or packets failed", lost)
	}
}

// withAndWithoutCopies has only site A ask for copies. It leaves the fast path on
// for one of the two.
func withAndWithoutCopies(t *testing.T, topo func() *testbed.Topology, fastWithCopies bool, test func(w world, copies bool)) {
	t.Parallel()
	bedtest.Need(t, "baresip", "kamailio", "curl", "vsftpd")
	for name, copies := range map[string]bool{"one path": false, "copies": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			topo := topo()
			topo.Node("gwa").Gateway.Peers[0].DuplicateMedia = copies
			for _, c := range topo.Configs() {
				c.FastPath = copies == fastWithCopies
			}
			w := start(t, topo, 2)
			w.Line("gwa", mobile).Set(testbed.Fault{Delay: 15 * time.Millisecond})
			test(w, copies)
		})
	}
}

func TestCallBetweenSites(t *testing.T) {
	withAndWithoutCopies(t, func() *testbed.Topology { return topology("gwb", "hostb", "sipb") }, false, func(w world, copies bool) {
		bedtest.Must(w.Host("sipb").StartSIPServer(w.t.Context(), "sip.cesb.test"))(w.t)
		w.call("hostb", "sip.cesb.test", "").survive("hostb", "hostb.cesb.test", copies)
	})
}

func TestCallThroughAnAnchor(t *testing.T) {
	withAndWithoutCopies(t, func() *testbed.Topology { return anchor(topology("gwb", "hostd", "sippub")) }, true, func(w world, copies bool) {
		seen := bedtest.Must(w.Host("sippub").Capture("eth0"))(w.t)
		bedtest.Must(w.Host("sippub").StartSIPServer(w.t.Context(), "sip.public.test"))(w.t)
		c := w.call("hostd", "sip.public.test", map[bool]string{true: "tcp"}[copies])
		c.survive("hostd", "hostd.public.test", copies)
		w.wantOnlyAnchor(seen, c.captures[1])
	})
}

// hidden matches site A's realms, proxy addresses, uplinks and tags.
var hidden = regexp.MustCompile(`\b(10\.1\.0\.\d+|198\.1[89]\.\d+\.\d+|198\.51\.100\.[17]|192\.0\.2\.\d+|2[45]\d\.\d+\.\d+\.\d+)\b`)

// wantOnlyAnchor checks that public hosts have learned no address of site A's, from
// a header or from a payload.
func (w world) wantOnlyAnchor(captures ...*testbed.Capture) {
	w.t.Helper()
	for _, c := range captures {
		n := 0
		for _, p := range bedtest.Must(c.Packets())(w.t) {
			text := p.Src.Addr().String()
			if text == anchorAddr {
				n++
			}
			if l := p.TransportLayer(); l != nil {
				text += " " + string(l.LayerPayload())
			}
			if found := hidden.FindString(text); found != "" {
				w.t.Fatalf("%s shows in %v: %.900q", found, p, text)
			}
		}
		if n == 0 {
			w.t.Error("nothing came from the anchor")
		}
	}
}

// With one uplink there is nowhere to move to, and all rests on the peer learning
// the address. The anchor's restart then loses only the packets sent meanwhile.
func TestOnlyUplinkChangesAddress(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "baresip", "kamailio", "curl", "vsftpd")
	w := start(t, anchor(testbed.Standard().Keep("dns", "gwa", "hosta", "gwb", "hostd", "sippub")), 1)
	bedtest.Must(w.Host("sippub").StartSIPServer(t.Context(), "sip.public.test"))(t)
	bedtest.Must(w.Host("hostd").StartFTP(t.Context()))(t)
	c := w.call("hostd", "sip.public.test", "")
	w.during("hostd", "hostd.public.test", func() { w.renumber("198.51.100.7") })
	w.awaitUse("198.51.100.7")
	c.judge("a new address", false)

	w.during("hostd", "hostd.public.test", func() { check(t, w.b.Restart(t.Context())) })
	c.bothHear()
	check(t, w.a.Restart(t.Context()))
	c.bothHear()
	c.hangUp()
	w.wantOnlyAnchor(c.captures[1])
}
