package engine_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/internal/admin"
	"customeredge/nat"
)

func (s *simSite) flowNames() (names []string) {
	for _, f := range s.flowList() {
		from, _, _ := strings.Cut(f.From, ".")
		to, _, _ := strings.Cut(f.To, ".")
		names = append(names, from+">"+to)
	}
	slices.Sort(names)
	return names
}

func TestReloadEndsOnlyWhatItForbids(t *testing.T) {
	for name, c := range map[string]struct {
		change []string
		ended  string
	}{
		"nothing":          {nil, ""},
		"a local rule":     {[]string{"from: [office]", "from: [guest]"}, "hosta>twin"},
		"a rule for peers": {[]string{"[local, peers, public], ports: [tcp/80, udp/8000, icmp]", "[local], ports: [tcp/80, udp/8000, icmp]"}, "hostb>hosta"},
		"a public rule":    {[]string{"udp/8000, udp/5060", "udp/5060"}, "203>sip"},
		"a public address": {[]string{"198.51.100.10", "198.51.100.11"}, "203>sip"},
		"a deny rule":      {[]string{"address: 10.1.0.121", "address: 10.1.0.121, deny: [{to: public}]"}, "hostc>203"},
		"isolation":        {[]string{"interface: lan0}", "interface: lan0, isolated: true}"}, "hosta>hostc"},
		"an address":       {[]string{"realm: lab, address: 10.1.0.120", "realm: lab, address: 10.1.0.99"}, "hosta>twin"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newCachingWorld(t)
			for _, pair := range [][2]string{{"hosta", "twin"}, {"hosta", "hostc"}, {"hosta", "hostb"}, {"hostb", "hosta"}, {"hostd", "sip"}, {"hostc", "hostd"}} {
				from := w.machine(pair[0])
				from.udp(1000, from.find(w.machine(pair[1]), 8000), "x")
			}
			want := slices.DeleteFunc(w.a.flowNames(), func(f string) bool { return f == c.ended })
			w.a.reload(c.change...)
			expect(t, "the flows", fmt.Sprint(w.a.flowNames()), fmt.Sprint(want))
			expect(t, "cached flows", len(w.a.cache.(memoryCache)), len(want))
			expect(t, "flows that ended", 6-len(want), min(len(c.ended), 1))
			w.wait(15 * time.Minute)
			w.a.expectIdle()
		})
	}
}

func TestAPeerLearnsOfANewRule(t *testing.T) {
	for _, connected := range []bool{true, false} {
		w := newWorld(t)
		a, b := w.machine("hosta"), w.machine("hostb")
		dst := a.find(b, 9).String()
		expect(t, "before", a.reaches(b, 1, dst), false)
		w.b.offline = !connected
		if w.b.reload("udp/8000", "udp/9"); !connected {
			w.connect()
		}
		expect(t, "after", a.reaches(b, 2, dst), true)
		expect(t, "sessions opened", w.a.Status().Counters["cetp.session_opened"], 1)
	}
}

func TestNamingAMachineDoesNotDisturbIt(t *testing.T) {
	w := newWorld(t)
	m := w.device(w.a, office, "10.1.0.77")
	m.udp(1000, w.machine("hostd").at(9), "x")
	const entry = "  - {name: laptop, realm: office, address: 10.1.0.77}\n"
	w.a.reload("hosts:\n", "hosts:\n"+entry)
	expect(t, "named", fmt.Sprint(w.a.flowNames()), "[laptop>203]")
	w.a.reload("name: laptop", "name: tablet")
	expect(t, "renamed", fmt.Sprint(w.a.flowNames()), "[tablet>203]")
	w.a.reload(strings.Replace(entry, "laptop", "tablet", 1), "")
	expect(t, "flows", w.a.Status().Flows, 1)
}

// After any reloads, the hosts are those that a restart would find.
func TestRandomReloads(t *testing.T) {
	r, w := rand.New(rand.NewPCG(4, 4)), newWorld(t)
	base := w.a.yaml
	hosts := func() string {
		list := slices.Collect(w.a.Hosts(noPause))
		slices.SortFunc(list, func(a, b admin.Host) int { return strings.Compare(a.Name, b.Name) })
		size := func(index string) int { return peek(w.a.Site.Hosts, index).Len() }
		learned := 0
		for _, queue := range peek(w.a.Site.Hosts, "learned").Seq2() {
			learned += queue.Len()
		}
		return fmt.Sprint(list, size("bySpot"), size("byPublic"), learned)
	}
	for i := range 200 {
		entries, names, publics := "hosts:\n", r.Perm(4), r.Perm(4)
		for n, at := range r.Perm(4)[:r.IntN(5)] {
			entries += fmt.Sprintf("  - {name: h%d, realm: %s, address: 10.1.0.%d%s}\n", names[n], []string{"office", "lab"}[r.IntN(2)], 50+at,
				[]string{"", fmt.Sprint(", public_address: 198.51.100.", 30+publics[n])}[r.IntN(2)])
		}
		w.a.yaml = strings.Replace(base, "hosts:\n", entries, 1)
		if i%5 == 0 {
			w.a.start() // which retires the names that have gone
			continue
		}
		w.a.reload()
		before := hosts()
		if i%5 == 3 {
			w.a.start()
			expect(t, "after a restart", hosts(), before)
		}
	}
}

// Explain must say what a real packet then does, and leave no trace.
func TestExplainAgreesWithPackets(t *testing.T) {
	names := []string{"hosta", "hostc", "twin", "guest1", "guest2", "sip", "hostb", "hostd"}
	for _, from := range names {
		for _, to := range names {
			for _, port := range []uint16{8000, 9} {
				w := newWorld(t)
				w.a.reload("address: 10.2.0.11", "address: 10.2.0.11, deny: [{to: [public, peers], ports: udp/9}]")
				caller, callee := w.machine(from), w.machine(to)
				if caller.site != w.a && callee.site != w.a {
					continue
				}
				q := admin.Question{From: caller.called(), To: callee.called(), Proto: nat.UDP, Port: port}
				x := w.explain(q)
				if st := w.a.Status(); st.Flows+st.Bindings+st.Mappings != 0 || x.Rule == "" {
					t.Errorf("%+v gave %+v, and left %+v", q, x, st)
				}
				dst, err := callee.addr, error(nil)
				switch {
				case caller.site == nil:
					dst, _ = w.a.Public.Address(to)
				case callee.site != nil:
					dst, err = caller.lookup(callee.name)
				}
				arrived := err == nil && dst.IsValid() && caller.reaches(callee, 1000, fmt.Sprint(dst, ":", port)) && w.a.Status().Flows > 0
				if x.Admitted != arrived {
					t.Errorf("%+v gave %+v, but the packet arrived: %v", q, x, arrived)
				}
			}
		}
	}
}

func (m machine) called() string {
	if m.site == nil {
		return m.addr.String()
	}
	return m.name
}

func (w *world) explain(q admin.Question) admin.Explanation {
	w.t.Helper()
	for {
		x, retry, err := w.a.Explain(w.now, q)
		if err != nil {
			w.t.Fatalf("%+v: %v", q, err)
		}
		if w.settle(); retry == nil {
			return x
		}
	}
}

func TestExplanations(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	for q, want := range map[admin.Question]string{
		{From: "One", To: "two.cesa.test.", Port: 1}:         "own realm | 10.1.0.11 > a new proxy address:1 | a new proxy address > 10.1.0.12:1",
		{From: "lab:10.1.0.9", To: "192.0.2.1", Port: 21}:    "the Internet | 10.1.0.9 > 192.0.2.1:21 | 198.51.100.1 > 192.0.2.1:21 ftp",
		{From: "203.0.113.4", To: "game", Port: 2200}:        "a forward of game | 203.0.113.4 > 198.51.100.1:2200 | 203.0.113.4 > 10.1.0.15:22",
		{From: "203.0.113.4", To: "one", Port: 22}:           "allow rule 1 of one, after a DNS query or by its web name | 203.0.113.4 > 198.51.100.20:22",
		{From: "203.0.113.4", To: "198.51.100.20", Port: 22}: "no_mapping",
		{From: "game", To: "one", Port: 22}:                  "none of the 1 allow rules of one names both the caller and the port |  |   no_rule",
		{From: "game", To: "10.1.0.11", Port: 22}:            "private_destination",
	} {
		q.Proto = nat.TCP
		x := w.explain(q)
		if got := fmt.Sprint(x.Rule, " | ", x.Sent, " | ", x.Delivered, " ", x.ALG, " ", x.Reason); !strings.Contains(got, want) {
			t.Errorf("%+v gave %q, want %q", q, got, want)
		}
	}
	for _, q := range []admin.Question{{From: "10.1.0.9", To: "one"}, {From: "nobody", To: "one"}, {From: "one", To: "example.com"}, {From: "one", To: "::1"}} {
		if _, _, err := w.a.Explain(w.now, q); err == nil {
			t.Errorf("%+v was answered", q)
		}
	}
}
