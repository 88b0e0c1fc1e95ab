package matrix

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"customeredge/testenv/internal/softphone"
	"customeredge/testenv/internal/testbed"
)

// An inbox is what each host received during one call.
type inbox map[string][]*softphone.Message

func (in inbox) find(host, name string) *softphone.Message {
	for _, m := range in[host] {
		if m.String() == name {
			return m
		}
	}
	return nil
}

// audit adds to each call's error what its messages and the gateways show.
func audit(ctx context.Context, bed *testbed.Bed, calls []*call) error {
	// A gateway does not say whose pinhole is left, so a leftover fails every call.
	// A call that broke off may rightly leave some.
	var leftOver error
	if !slices.ContainsFunc(calls, func(c *call) bool { return c.err != nil }) {
		leftOver = errors.Join(Settled(ctx, bed), noStandIns(ctx, bed))
	}
	logged, err := serverLogs(bed)
	if err != nil {
		return err
	}
	for _, c := range calls {
		in := make(inbox)
		for _, p := range []*softphone.Phone{c.caller.Phone, c.callee.Phone} {
			if p == nil {
				continue
			}
			in[p.Host.Name] = p.Received()
			for server, messages := range logged[p.User] {
				in[server] = append(in[server], messages...)
			}
		}
		if c.err == nil {
			c.err = errors.Join(c.checkPath(in), c.checkSpelling(in), c.checkMedia(), leftOver)
		}
		c.err = errors.Join(c.err, c.checkLeaks(in))
	}
	return nil
}

// serverLogs returns what the servers received, by the user in From.
func serverLogs(bed *testbed.Bed) (map[string]inbox, error) {
	logged := make(map[string]inbox)
	for _, server := range machines() {
		if server.domain == "" {
			continue
		}
		texts, err := bed.Host(server.host).SIPMessages()
		if err != nil {
			return nil, err
		}
		for _, text := range texts {
			m, err := softphone.Parse(text)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", server.host, err)
			}
			if logged[m.From()] == nil {
				logged[m.From()] = make(inbox)
			}
			logged[m.From()][server.host] = append(logged[m.From()][server.host], m)
		}
	}
	return logged, nil
}

// checkPath checks that each server on the way saw the call.
func (c *call) checkPath(in inbox) error {
	want := []string{"INVITE", "200 to INVITE", "ACK", "BYE", "200 to BYE"}
	if c.suite.Servers.NoRecordRoute {
		want = want[:2]
		if routes := in.find(c.Callee.Host(), "INVITE").Values("Record-Route"); len(routes) > 0 {
			return fmt.Errorf("the servers recorded a route: %q", routes)
		}
	}
	path := c.path()
	for _, server := range path[1 : len(path)-1] {
		for _, name := range want {
			if in.find(server.host, name) == nil {
				return fmt.Errorf("%s got no %s", server.host, name)
			}
		}
	}
	return nil
}

// checkSpelling checks that a private machine's Via, Contact and SDP arrive as
// names in name mode once they have passed a gateway, and everything else as addresses.
func (c *call) checkSpelling(in inbox) error {
	var errs []error
	follow := func(name string, path []machine) {
		for i, at := range path[1:] {
			m := in.find(at.host, name)
			if m == nil {
				continue // checkPath reports it
			}
			check := func(field, host string, from int) {
				author := path[from]
				isElsewhere := func(other machine) bool { return other.gateway != author.gateway }
				passedGateway := !c.suite.Direct || slices.ContainsFunc(path[from:i+2], isElsewhere)
				_, err := netip.ParseAddr(strings.Trim(host, "[]"))
				if named := err != nil; host == "" || named != (c.Mode == Names && author.private() && passedGateway) {
					errs = append(errs, fmt.Errorf("%s got %q for %s in the %s of the %v", at.host, host, author.host, field, m))
				}
			}
			if m.Status == 0 {
				check("Via", m.ViaHost(), i)
			}
			check("Contact", m.ContactHost(), 0)
			if c.suite.Servers.Anchor {
				check("SDP", m.MediaHost(), i)
			} else {
				check("SDP", m.MediaHost(), 0)
			}
		}
	}
	path := c.path()
	follow("INVITE", path)
	slices.Reverse(path)
	follow("200 to INVITE", path)
	return errors.Join(errs...)
}

// checkMedia checks which way the audio went.
func (c *call) checkMedia() error {
	var errs []error
	check := func(party *softphone.Party, own, other Placement) {
		to := party.Audio.Remote[softphone.RTP]
		relayed := to.Port() >= testbed.FirstRelayPort && to.Port() <= testbed.LastRelayPort
		if c.suite.Servers.Anchor {
			if !relayed {
				errs = append(errs, fmt.Errorf("%s sent audio to %s, which is no relay's port", own.Host(), to))
			}
			return
		}
		if own.phone().private() && other.phone().private() {
			return
		}
		// With a public phone, audio passes the other phone's gateway and no
		// other, wherever the servers are.
		want := c.bed.Host(other.Host()).Addr()
		if other.phone().private() {
			want = c.bed.Host(other.phone().gateway).Addr()
		}
		if inIPv4(to.Addr()) != want || inIPv4(party.HeardFrom.Addr()) != want {
			errs = append(errs, fmt.Errorf("%s sent audio to %s and got it from %s, not %s", own.Host(), to, party.HeardFrom, want))
		}
	}
	check(&c.caller, c.Caller, c.Callee)
	check(&c.callee, c.Callee, c.Caller)
	return errors.Join(errs...)
}

// inIPv4 returns the address that an IPv6 one stands for.
func inIPv4(a netip.Addr) netip.Addr {
	octets := a.As16()
	return netip.AddrFrom4([4]byte(octets[12:]))
}

// checkLeaks reports the first message at each host that has an address from
// another realm.
func (c *call) checkLeaks(in inbox) error {
	var errs []error
	for _, at := range c.path() {
		r := realmOf(c.bed, at)
		for _, m := range in[at.host] {
			if line := r.leak(m.Text); line != "" {
				errs = append(errs, fmt.Errorf("%s got another realm's address in the %v: %q", at.host, m, line))
				break
			}
		}
	}
	return errors.Join(errs...)
}

// A realm is the addresses that mean something to a host.
type realm []netip.Prefix

func realmOf(bed *testbed.Bed, at machine) realm {
	if own := bed.Host(at.host).Addr(); own.Is6() { // its subnet, the site's proxy prefix and the NAT64's
		return realm{netip.PrefixFrom(own, 64), netip.MustParsePrefix("fd00::/8"), netip.MustParsePrefix("64:ff9b::/96")}
	}
	r := realm{publicNetwork(bed)}
	if at.private() {
		c := bed.Gateway(at.gateway).Config
		r = append(r, netip.MustParsePrefix(c.ProxyPool))
		for _, h := range c.Hosts {
			r = append(r, netip.MustParsePrefix(h.Address+"/32"))
		}
	}
	return r
}

// A gateway also spells addresses inside names, with hyphens.
var addressPattern = regexp.MustCompile(`\b\d{1,3}([.-]\d{1,3}){3}\b|\b[0-9a-f]{1,4}(:[0-9a-f]{0,4}){3,7}`)

// leak returns the first line of a message that has any other address, or "".
// It reads every line, so that it needs no list of address fields that could
// have the same gap as the gateway's.
func (r realm) leak(message string) string {
	for line := range strings.Lines(message) {
		for _, text := range addressPattern.FindAllString(line, -1) {
			addr, err := netip.ParseAddr(strings.ReplaceAll(text, "-", "."))
			if isLabel := strings.Contains(text, "-") || strings.HasPrefix(line, "o="); isLabel && r[0].Addr().Is6() && netip.MustParsePrefix("198.51.100.0/24").Contains(addr) {
				continue // a public address within a name, or as an origin, to which no one sends
			}
			if err == nil && !slices.ContainsFunc(r, func(p netip.Prefix) bool { return p.Contains(addr) }) {
				return strings.TrimSpace(line)
			}
		}
	}
	return ""
}
