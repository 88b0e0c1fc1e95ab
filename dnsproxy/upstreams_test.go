package dnsproxy

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
)

func failing(rcode int) dns.HandlerFunc {
	return func(w dns.ResponseWriter, q *dns.Msg) {
		m := new(dns.Msg).SetRcode(q, rcode).SetEdns0(512, false)
		m.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_EDE{InfoCode: dns.ExtendedErrorCodeDNSBogus}}
		_ = w.WriteMsg(m)
	}
}

// deaf answers nothing, and tells of its first ping.
func deaf(t *testing.T) (_ *fakeUpstream, pinged <-chan struct{}) {
	ping := make(chan struct{})
	tell := sync.OnceFunc(func() { close(ping) })
	return newUpstream(t, func(_ dns.ResponseWriter, q *dns.Msg) {
		if q.Question[0].Name == "." {
			tell()
		}
	}), ping
}

func TestFailover(t *testing.T) {
	for name, first := range map[string]*fakeUpstream{
		"closed port": closedUpstream(t),
		"SERVFAIL":    newUpstream(t, failing(dns.RcodeServerFailure)),
		"REFUSED":     newUpstream(t, failing(dns.RcodeRefused)),
		"BADCOOKIE":   newUpstream(t, failing(dns.RcodeBadCookie)),
		"bare header": newUpstream(t, func(w dns.ResponseWriter, q *dns.Msg) {
			_ = w.WriteMsg(&dns.Msg{MsgHdr: dns.MsgHdr{Id: q.Id, Response: true, Rcode: dns.RcodeRefused}})
		}),
		"cut short": newUpstream(t, func(w dns.ResponseWriter, q *dns.Msg) {
			wire, _ := replyTo(q, "60 A 192.0.2.1").Pack()
			_, _ = w.Write(wire[:len(wire)-1])
		}),
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, through(first, newUpstream(t, answering("60 A 192.0.2.2"))))
			r.udp(lan).expect("x.example A", "NOERROR; 192.0.2.2")
		})
	}
}

func TestSilentUpstreamIsPassedOver(t *testing.T) {
	up, pinged := deaf(t)
	cfg := through(up, newUpstream(t, answering("60 A 192.0.2.2")))
	r := newRig(t, cfg, func(s *settings) { s.hedge = time.Millisecond })
	r.udp(lan).expect("x.example A", "NOERROR; 192.0.2.2")
	receive(t, pinged)
	r.advance(time.Second)
	order, atOnce := r.upstreams.plan()
	equal(t, "first choice", order[0].Addr, cfg.Upstreams[1])
	equal(t, "asked at once", atOnce, 1)
}

func TestDeadUpstreamIsRememberedAndProbed(t *testing.T) {
	first := closedUpstream(t)
	release := make(chan struct{})
	r := newRig(t, through(first, newUpstream(t, func(w dns.ResponseWriter, q *dns.Msg) {
		if q.Question[0].Name == "probe.example." {
			<-release
		}
		answering("60 A 192.0.2.2")(w, q)
	})))
	defer close(release)
	c := r.udp(lan)
	c.expect("a.example A", "NOERROR; 192.0.2.2")
	first.serve(t, answering("60 A 192.0.2.1"))
	c.expect("b.example A", "NOERROR; 192.0.2.2")
	equal(t, "queries to the dead upstream", first.queries.Load(), 0)
	r.advance(probeInterval)
	c.expect("probe.example A", "NOERROR; 192.0.2.1")
	c.expect("c.example A", "NOERROR; 192.0.2.1")
}

func TestRefusalDoesNotWaitForADeadUpstream(t *testing.T) {
	r := newRig(t, through(newUpstream(t, failing(dns.RcodeServerFailure)), newUpstream(t, silent)))
	r.upstreams.heard(r.upstreams.list[1], errSilent)
	r.udp(lan).expect("x.example A", "SERVFAIL; EDE 6")
	r.awaitCount("upstream_failed", 0)
}

func TestAllUpstreamsDown(t *testing.T) {
	t.Run("closed", func(t *testing.T) {
		m := newRig(t, through(closedUpstream(t), closedUpstream(t))).udp(lan).expect("x.example A", "SERVFAIL; EDE 23")
		contains(t, edeOf(m).ExtraText, "127.53.1.1", "refused")
	})
	t.Run("silent", func(t *testing.T) {
		r := newRig(t, through(newUpstream(t, silent)), func(s *settings) { s.upstreamWait = time.Millisecond })
		r.udp(lan).expect("x.example A", "SERVFAIL; EDE 22")
	})
	t.Run("known to be silent", func(t *testing.T) {
		asked := make(chan string, 4)
		up := newUpstream(t, func(_ dns.ResponseWriter, q *dns.Msg) { asked <- q.Question[0].Name })
		awaitAsked := func(name string) {
			for got := ""; got != name; {
				got = receive(t, asked)
			}
		}
		r := newRig(t, through(up), impatient)
		r.udp(lan).send(question("a.example A"))
		awaitAsked(".")
		r.advance(r.upstreamWait)
		r.udp(lan).expect("b.example A", "SERVFAIL; EDE 22")
		awaitAsked("b.example.") // still tried, or it could never come back
	})
	t.Run("none", func(t *testing.T) {
		c := newRig(t, Config{}).udp(lan)
		contains(t, edeOf(c.expect("x.example A", "SERVFAIL; EDE 23")).ExtraText, "dns.upstreams")
		c.expect("hosta.cesa.test A", "NOERROR; 198.18.0.1")
	})
}

func TestLateAnswerIsCached(t *testing.T) {
	release := make(chan struct{})
	up := newUpstream(t, held(t, release))
	r := newRig(t, through(up), func(s *settings) { s.upstreamWait = time.Millisecond })
	c := r.udp(lan)
	c.expect("x.example A", "SERVFAIL; EDE 22")
	f := r.join(t.Context(), cacheKey{name: "x.example.", qtype: dns.TypeA, qclass: dns.ClassINET, pool: testZone().ProxyPool, via: r.upstreams}, Client{})
	close(release)
	receive(t, f.done)
	c.expect("x.example A", "NOERROR; 192.0.2.1")
	equal(t, "upstream queries", up.queries.Load(), 1)
}

func TestLostQueryIsResent(t *testing.T) {
	var seen atomic.Bool
	up := newUpstream(t, func(w dns.ResponseWriter, q *dns.Msg) {
		if seen.Swap(true) {
			answering("60 A 192.0.2.1")(w, q)
		}
	})
	r := newRig(t, through(up), func(s *settings) { s.resend = 10 * time.Millisecond })
	r.udp(lan).expect("x.example A", "NOERROR; 192.0.2.1")
}

func TestRepliesToOtherQuestionsAreIgnored(t *testing.T) {
	changes := []func(*dns.Msg){
		func(m *dns.Msg) { m.Id++ },
		func(m *dns.Msg) { m.Response = false },
		func(m *dns.Msg) { m.Opcode = dns.OpcodeNotify },
		func(m *dns.Msg) { m.Question = nil },
		func(m *dns.Msg) { m.Question[0].Name = "y.example." },
		func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeMX },
		func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassCHAOS },
	}
	r := newRig(t, through(newUpstream(t, func(w dns.ResponseWriter, q *dns.Msg) {
		for _, change := range changes {
			m := replyTo(q, "60 A 192.0.2.66")
			change(m)
			_ = w.WriteMsg(m)
		}
		_, _ = w.Write([]byte("junk"))
		answering("60 A 192.0.2.1")(w, q)
	})))
	r.udp(lan).expect("x.example A", "NOERROR; 192.0.2.1")
	r.awaitCount("upstream_mismatch", len(changes)+1)
}

func TestUpstreamIDsAndPortsVary(t *testing.T) {
	const n = 20
	seen := make(chan [2]uint16, n)
	c := newRig(t, through(newUpstream(t, func(w dns.ResponseWriter, q *dns.Msg) {
		seen <- [2]uint16{q.Id, netip.MustParseAddrPort(w.RemoteAddr().String()).Port()}
		answering()(w, q)
	}))).udp(lan)
	var last [2]uint16
	idSteps, portSteps := map[uint16]bool{}, map[uint16]bool{}
	for i := range n {
		q := question(fmt.Sprintf("%d.example A", i))
		q.Id = 1
		c.ask(q)
		got := receive(t, seen)
		idSteps[got[0]-last[0]], portSteps[got[1]-last[1]], last = true, true, got
	}
	if len(idSteps) < n/2 || len(portSteps) < n/2 {
		t.Errorf("predictable: IDs moved by %v, ports by %v", idSteps, portSteps)
	}
}

func TestUpstreamWithoutEDNS(t *testing.T) {
	r := newRig(t, through(newUpstream(t, func(w dns.ResponseWriter, q *dns.Msg) {
		if q.IsEdns0() != nil {
			_ = w.WriteMsg(new(dns.Msg).SetRcodeFormatError(q))
			return
		}
		answering("60 A 192.0.2.1")(w, q)
	})))
	r.udp(lan).expect("x.example A", "NOERROR; 192.0.2.1")
}

func TestSystemResolversLeaveOutOurListeners(t *testing.T) {
	path := filepath.Join(t.TempDir(), "resolv.conf")
	r := newRig(t, Config{}, func(s *settings) { s.resolvConf = path })
	up := &fakeUpstream{addr: netip.AddrPortFrom(netip.MustParseAddr("127.53.1.1"), r.port)}
	up.serve(t, answering("60 A 192.0.2.1"))
	must(t, os.WriteFile(path, []byte("nameserver 127.53.0.1\nnameserver bad\nnameserver 127.53.1.1\n"), 0o600))
	must(t, r.Listen([]Listener{lan}))
	r.udp(lan).expect("x.example A", "NOERROR; 192.0.2.1")
	r.awaitCount("merged", 0) // as a query that came back to us would be
}

func TestExchangeEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	r := newRig(t, through(newUpstream(t, func(dns.ResponseWriter, *dns.Msg) { cancel() })))
	if _, err := r.Exchange(ctx, question("x.example A")); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want context.Canceled", err)
	}
}
