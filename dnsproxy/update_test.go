package dnsproxy

import (
	"encoding/base64"
	"fmt"
	"maps"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
)

var (
	testSecret = []byte("sixteen or more bytes")
	secretText = base64.StdEncoding.EncodeToString(testSecret)
	testKeys   = []UpdateKey{
		{Name: "any", Algorithm: "hmac-sha256", Secret: testSecret, Realm: "office"},
		{Name: "tv", Algorithm: "hmac-sha256", Secret: testSecret, Realm: "office", Hosts: []string{"tv"}},
	}
)

// A hostTable is a Directory that takes updates, except for the host "fixed".
type hostTable struct {
	fakeDirectory
	stored chan struct{} // if set, updates wait for it
	called chan struct{}

	mu    sync.Mutex
	addrs map[string]netip.Addr
}

func (h *hostTable) Address(_, name string) (netip.Addr, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	addr, ok := h.addrs[name]
	return addr, ok
}

func (h *hostTable) Update(u Update) (<-chan struct{}, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if u.Realm != "office" || slices.ContainsFunc(u.Changes, func(c Change) bool { return c.Name == "fixed" }) {
		return nil, ErrDenied
	}
	for _, c := range u.Changes {
		h.addrs[c.Name] = c.Addr
	}
	maps.DeleteFunc(h.addrs, func(_ string, a netip.Addr) bool { return !a.IsValid() })
	select {
	case <-h.stored:
		return nil, nil
	case h.called <- struct{}{}:
	default:
	}
	return h.stored, nil
}

func (h *hostTable) String() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return strings.Trim(strings.TrimPrefix(fmt.Sprint(h.addrs), "map"), "[]")
}

func updateRig(t testing.TB, adjust ...func(*settings)) (*rig, *hostTable) {
	h := &hostTable{addrs: map[string]netip.Addr{}}
	return newRig(t, Config{Directory: h, UpdateKeys: testKeys}, adjust...), h
}

// update builds a message from steps such as "unused pc; add pc 10.1.0.5; add pc TXT x".
func update(steps string) *dns.Msg {
	m := new(dns.Msg).SetUpdate("cesa.test.")
	for step := range strings.SplitSeq(steps, "; ") {
		words := strings.Fields(step)
		name, data := words[1], words[2:]
		if !dns.IsFqdn(name) {
			name += ".cesa.test."
		}
		switch len(data) {
		case 0:
			data = []string{"A", "0.0.0.0"}
		case 1:
			data = []string{"A", data[0]}
		}
		map[string]func([]dns.RR){
			"add": m.Insert, "remove": m.Remove, "clear": m.RemoveRRset, "erase": m.RemoveName,
			"used": m.NameUsed, "unused": m.NameNotUsed, "has": m.RRsetUsed, "lacks": m.RRsetNotUsed, "is": m.Used,
		}[words[0]](records(name + " 60 " + strings.Join(data, " ")))
	}
	return m
}

func (r *rig) signed(m *dns.Msg, keyName, secret string, skew time.Duration) []byte {
	wire, _, err := dns.TsigGenerate(m.SetTsig(keyName+".", dns.HmacSHA256, 3600, r.now().Add(skew).Unix()), secret, "", false)
	must(r.t, err)
	return wire
}

// exchange gives the reply's code, and its TSIG error if it has one.
func (c client) exchange(m []byte) string {
	c.t.Helper()
	_, err := c.Write(m)
	must(c.t, err)
	return c.outcome()
}

func (c client) outcome() string {
	c.t.Helper()
	wire, err := c.ReadMsgHeader(nil)
	must(c.t, err)
	var m dns.Msg
	must(c.t, m.Unpack(wire))
	if t := m.IsTsig(); t == nil {
		return dns.RcodeToString[m.Rcode] + " unsigned"
	} else if t.Error != 0 {
		return dns.RcodeToString[int(t.Error)]
	}
	return dns.RcodeToString[m.Rcode]
}

func TestUpdates(t *testing.T) {
	r, hosts := updateRig(t)
	c := r.udp(lan)
	const mine, yours = "DHCID AAEBAQ==", "DHCID AAEBAg=="
	state := ""
	for _, tc := range []struct{ steps, want, after string }{
		{"used pc; add pc 10.1.0.5", "NXDOMAIN", ""},
		{"has pc", "NXRRSET", ""},
		{"add PC 10.1.0.5", "NOERROR", "pc:10.1.0.5"},
		{"clear pc; add pc 10.1.0.6", "NOERROR", "pc:10.1.0.6"},
		{"is pc 10.1.0.6; add pc 10.1.0.7", "NOERROR", "pc:10.1.0.7"},
		{"is pc 10.1.0.6; erase pc", "NXRRSET", ""},
		{"lacks pc; erase pc", "YXRRSET", ""},
		{"remove pc 10.1.0.6; clear pc AAAA ::1", "NOERROR", ""},
		{"erase pc; add fixed 10.1.0.9", "REFUSED", ""},
		{"erase pc; add tv AAAA ::1", "REFUSED", ""},
		{"add pc 10.1.0.1; add pc 10.1.0.2", "REFUSED", ""},
		{"add pc TXT hello", "REFUSED", ""},
		{"add a.pc 10.1.0.9", "REFUSED", ""},
		{"add ns 10.1.0.9", "REFUSED", ""},
		{"erase cesa.test.", "REFUSED", ""},
		{"add pc.branch 10.1.0.9", "NOTZONE", ""},
		{"add example.com. 10.1.0.9", "NOTZONE", ""},

		// A DHCP server that follows RFC 4703.
		{"unused pc; add pc 10.1.0.8; add pc " + mine, "YXDOMAIN", ""},
		{"is pc " + mine + "; clear pc; add pc 10.1.0.8", "NOERROR", "pc:10.1.0.8"},
		{"is pc " + yours + "; clear pc; add pc 10.1.0.9", "NXRRSET", ""},
		{"is pc " + mine + "; remove pc 10.1.0.8", "NOERROR", "none"},
		{"is pc " + mine + "; lacks pc; lacks pc AAAA ::1; erase pc", "NOERROR", ""},
		{"unused pc; add pc 10.1.0.9; add pc " + yours, "NOERROR", "pc:10.1.0.9"},
		{"is pc " + mine + "; erase pc", "NXRRSET", ""},
	} {
		equal(t, tc.steps, c.exchange(r.signed(update(tc.steps), "any", secretText, 0)), tc.want)
		if tc.after != "" {
			state = strings.TrimPrefix(tc.after, "none")
		}
		equal(t, tc.steps, hosts.String(), state)
	}
}

func TestUpdateNeedsTheRightKey(t *testing.T) {
	r, hosts := updateRig(t)
	add := func() *dns.Msg { return update("add pc 10.1.0.5") }
	c, good := r.udp(lan), r.signed(add(), "any", secretText, 0)
	otherZone := add()
	otherZone.Question[0].Name = "cesb.test."
	equal(t, "unsigned", summary(c.ask(add())), "REFUSED")
	equal(t, "public", r.udp(public).exchange(good), "NOTIMP unsigned")
	equal(t, "other realm", r.udp(lan2).exchange(good), "BADKEY")
	equal(t, "unknown key", c.exchange(r.signed(add(), "none", secretText, 0)), "BADKEY")
	equal(t, "wrong secret", c.exchange(r.signed(add(), "any", "AAAA", 0)), "BADSIG")
	equal(t, "early", c.exchange(r.signed(add(), "any", secretText, -301*time.Second)), "BADTIME")
	equal(t, "late", c.exchange(r.signed(add(), "any", secretText, 301*time.Second)), "BADTIME")
	equal(t, "unlisted", c.exchange(r.signed(add(), "tv", secretText, 0)), "REFUSED")
	equal(t, "other zone", c.exchange(r.signed(otherZone, "any", secretText, 0)), "NOTAUTH")
	equal(t, "hosts", hosts.String(), "")
	equal(t, "listed", r.tcp(lan).exchange(r.signed(update("add tv 10.1.0.6"), "TV", secretText, 300*time.Second)), "NOERROR")
}

func TestReplayChangesNothing(t *testing.T) {
	r, hosts := updateRig(t)
	c, first := r.udp(lan), r.signed(update("add pc 10.1.0.5"), "any", secretText, 0)
	for _, m := range [][]byte{first, r.signed(update("add pc 10.1.0.6"), "any", secretText, 0), first} {
		equal(t, "outcome", c.exchange(m), "NOERROR")
	}
	r.advance(time.Second)
	for i := range maxReplays {
		equal(t, "filler", c.exchange(r.signed(update(fmt.Sprint("unused h", i)), "any", secretText, 0)), "NOERROR")
	}
	equal(t, "once forgotten", c.exchange(first), "BADTIME")
	equal(t, "hosts", hosts.String(), "pc:10.1.0.6")
}

func TestUpdatesWaitForTheDiskInTurn(t *testing.T) {
	h := &hostTable{addrs: map[string]netip.Addr{}, stored: make(chan struct{}), called: make(chan struct{}, 1)}
	r := newRig(t, Config{Directory: h, UpdateKeys: testKeys})
	c := r.udp(lan)
	for i := range 2 {
		_, err := c.Write(r.signed(update(fmt.Sprint("add pc 10.1.0.", 5+i)), "any", secretText, 0))
		must(t, err)
		if i == 0 {
			receive(t, h.called)
		}
	}
	c.expect("hosta.cesa.test A", "NOERROR; 198.18.0.1") // before either reply
	equal(t, "while waiting", h.String(), "pc:10.1.0.5")
	close(h.stored)
	equal(t, "outcomes", c.outcome()+" "+c.outcome(), "NOERROR NOERROR")
	equal(t, "hosts", h.String(), "pc:10.1.0.6")
}

func TestNsupdate(t *testing.T) {
	program := tool(t, "nsupdate")
	r, hosts := updateRig(t, func(s *settings) { s.now = time.Now })
	for _, tc := range []struct{ key, commands, output, after string }{
		{"any:" + secretText, "update add pc.cesa.test 60 A 10.1.0.5", "", "pc:10.1.0.5"},
		{"any:" + secretText, "zone cesa.test\nupdate delete pc.cesa.test A\nupdate add pc.cesa.test 60 A 10.1.0.6", "", "pc:10.1.0.6"},
		{"any:" + secretText, "prereq nxdomain pc.cesa.test\nupdate delete pc.cesa.test", "update failed: YXDOMAIN\n", "pc:10.1.0.6"},
		{"any:AAAA" + secretText, "zone cesa.test\nupdate delete pc.cesa.test", "; TSIG error with server: tsig indicates error\nupdate failed: NOTAUTH(BADSIG)\n", "pc:10.1.0.6"},
		{"any:" + secretText, "update delete pc.cesa.test", "", ""},
	} {
		cmd := exec.CommandContext(t.Context(), program, "-y", "hmac-sha256:"+tc.key)
		cmd.Stdin = strings.NewReader(fmt.Sprintf("server %v %d\n%s\nsend\n", lan.Addr, r.port, tc.commands))
		out, err := cmd.CombinedOutput()
		equal(t, tc.commands, string(out), tc.output)
		equal(t, "succeeded", err == nil, tc.output == "")
		equal(t, tc.commands, hosts.String(), tc.after)
	}
}

// FuzzUpdate signs its input, to get past the check that stops FuzzRespond.
func FuzzUpdate(f *testing.F) {
	for _, steps := range []string{"unused tv; add tv 10.1.0.5; add tv TXT x", "is tv TXT x; has tv; remove tv 10.1.0.5; erase tv"} {
		wire, err := update(steps).Pack()
		must(f, err)
		f.Add(wire)
	}
	r, hosts := updateRig(f)
	f.Fuzz(func(t *testing.T, wire []byte) {
		var m dns.Msg
		if m.Unpack(wire) != nil || m.Response || m.Opcode != dns.OpcodeUpdate {
			return
		}
		r.advance(time.Second)
		wire, _, err := dns.TsigGenerate(m.SetTsig("tv.", dns.HmacSHA256, 300, r.now().Unix()), secretText, "", false)
		if err != nil {
			return
		}
		reply, later := r.respond(nil, wire, origin{realm: "office"})
		if later != nil {
			later(t.Context(), func(b []byte) { reply = b })
		}
		must(t, m.Unpack(reply))
		if s := hosts.String(); s != "" && (!strings.HasPrefix(s, "tv:") || strings.Contains(s, " ")) {
			t.Fatalf("a key for tv made %s", s)
		}
	})
}
