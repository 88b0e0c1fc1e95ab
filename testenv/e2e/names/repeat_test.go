package names

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// A repeater asks over one socket, and finds out who has answered.
type repeater struct {
	t    *testing.T
	gw   *testbed.Gateway
	conn net.Conn
}

func newRepeater(t *testing.T, bed *testbed.Bed, host string) repeater {
	h := bed.Host(host)
	return repeater{t, bed.Gateway("gwa"), bedtest.Must(h.Dial(t.Context(), "udp", h.DNS.String()+":53"))(t)}
}

func (r repeater) count() uint64 {
	return bedtest.Must(r.gw.Status(r.t.Context()))(r.t).Counters["dns.repeated"]
}

// ask returns the reply without its ID.
func (r repeater) ask(m *dns.Msg) []byte {
	r.t.Helper()
	m.Id++
	query, reply := bedtest.Must(m.Pack())(r.t), make([]byte, 2000)
	bedtest.Check(r.t, r.conn.SetDeadline(time.Now().Add(testbed.Patience)))
	bedtest.Must(r.conn.Write(query))(r.t)
	if reply = reply[:bedtest.Must(r.conn.Read(reply))(r.t)]; !bytes.HasPrefix(reply, query[:2]) {
		r.t.Fatalf("%x is answered with %x", query, reply)
	}
	return reply[2:]
}

// warm returns once eBPF has given the answer.
func (r repeater) warm(m *dns.Msg) {
	before := r.count()
	bedtest.Until(r.t, func() error {
		for range 5 {
			r.ask(m)
		}
		if r.count() == before {
			return fmt.Errorf("nothing is repeated for %v", m.Question)
		}
		return nil
	})
}

func TestEBPFRepeatsWhatTheDaemonWouldSay(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, testbed.Standard().Keep("dns", "hostd", "gwa", "hosta", "hostc", "twin"))
	a := newRepeater(t, bed, "hosta")
	daemon := bedtest.Must(bed.Host("hosta").Dial(t.Context(), "tcp", bed.Host("hosta").DNS.String()+":53"))(t)
	daemons := func(m *dns.Msg) []byte { // over TCP, which eBPF leaves alone
		c := dns.Conn{Conn: daemon}
		bedtest.Check(t, c.SetDeadline(time.Now().Add(testbed.Patience)))
		bedtest.Check(t, c.WriteMsg(m))
		return bedtest.Must(c.ReadMsgHeader(nil))(t)[2:]
	}

	r, names := rand.New(rand.NewPCG(53, 1)), strings.Fields("hostc.cesa.test. twin.cesa.test. no.cesa.test. hostd.public.test. no.public.test.")
	for i := range 200 {
		if i == 100 { // a checksum that the sender has finished is changed in another way
			bedtest.Must(bed.Host("hosta").Run(t.Context(), "ethtool", "-K", "eth0", "tx", "off", "rx", "off"))(t)
		}
		name := strings.Map(func(c rune) rune {
			return []rune{c, unicode.ToUpper(c)}[r.IntN(2)]
		}, names[r.IntN(len(names))])
		m := new(dns.Msg).SetQuestion(name, []uint16{dns.TypeA, dns.TypeA, dns.TypeAAAA}[r.IntN(3)])
		if m.RecursionDesired, m.CheckingDisabled, m.AuthenticatedData = r.IntN(9) > 0, r.IntN(2) == 0, r.IntN(2) == 0; r.IntN(2) == 0 {
			m.SetEdns0(uint16(512+r.IntN(2000)), r.IntN(2) == 0)
		}
		for range 4 { // the daemon is asked on both sides, as a TTL may go down between
			if before, got, after := daemons(m), a.ask(m), daemons(m); !bytes.Equal(got, before) && !bytes.Equal(got, after) && bytes.Equal(before, after) {
				t.Fatalf("%v\ngets %x\nand from the daemon %x", m, got, before)
			}
		}
	}
	if n := a.count(); n < 100 {
		t.Errorf("eBPF has given only %d answers", n)
	}

	t.Run("TTLs count down", func(t *testing.T) {
		a, m := newRepeater(t, bed, "hosta"), new(dns.Msg).SetQuestion("hostd.public.test.", dns.TypeA)
		a.warm(m)
		first := a.ask(m)
		bedtest.Until(t, func() error {
			if bytes.Equal(a.ask(m), first) {
				return errors.New("the answer stays the same")
			}
			return nil
		})
	})

	t.Run("only to that client, and until a reload", func(t *testing.T) {
		a, m := newRepeater(t, bed, "hosta"), new(dns.Msg).SetQuestion("hostc.cesa.test.", dns.TypeA)
		a.warm(m)
		before := a.count()
		if newRepeater(t, bed, "twin").ask(m); a.count() != before {
			t.Error("a host with the same address in another realm has had the answer")
		}
		a.gw.Config.Host("hostc").Name = "renamed"
		a.warm(m)
		bedtest.Check(t, bedtest.Reload(t, a.gw))
		if rcode := a.ask(m)[1] & 0xf; rcode != dns.RcodeNameError {
			t.Errorf("the old name gets %s", dns.RcodeToString[int(rcode)])
		}
	})
}
