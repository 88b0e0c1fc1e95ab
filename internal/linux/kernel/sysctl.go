package kernel

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"customeredge/nat"
)

const sysctlRoot = "/proc/sys/net/"

func confPath(iface, name string) string { return "ipv4/conf/" + iface + "/" + name }

func readSysctl(path string) (string, error) {
	value, err := os.ReadFile(sysctlRoot + path)
	return strings.TrimSpace(string(value)), err
}

func writeSysctl(path, value string) error {
	return os.WriteFile(sysctlRoot+path, []byte(value), 0)
}

// original returns what a sysctl was before we changed it.
func (m *Machine) original(path string) string {
	value, ok := m.journal.Sysctls[path]
	if !ok {
		value, _ = readSysctl(path)
	}
	return value
}

func (m *Machine) applySysctls(p Plan) error {
	want := map[string]string{
		// The kernel's replies then carry the mark of what they answer, which routes
		// them to the right realm, or back through the engine.
		"ipv4/fwmark_reflect":    "1",
		"ipv4/tcp_fwmark_accept": "1",
		// Each of these overrides the interface's own setting.
		confPath("all", "rp_filter"):      "0",
		confPath("all", "send_redirects"): "0",
	}
	// Hand those two down, so that other interfaces behave as before.
	others, err := os.ReadDir(sysctlRoot + "ipv4/conf")
	if err != nil {
		return err
	}
	for _, name := range []string{"rp_filter", "send_redirects"} {
		all := m.original(confPath("all", name))
		for _, other := range others {
			if path := confPath(other.Name(), name); other.Name() != "all" {
				want[path] = max(all, m.original(path))
			}
		}
	}

	for _, other := range others {
		// A loose check would otherwise find our guard, and not the route behind it.
		if name := other.Name(); p.Coexist && want[confPath(name, "rp_filter")] == "2" && name != "all" && !p.manages(name) {
			want[confPath(name, "src_valid_mark")] = "1"
		}
	}
	if m.Tracked() {
		m.fitConntrack(p, want)
	}

	for _, l := range p.Links {
		want[confPath(l.Name, "forwarding")] = "1"
		// Sources are checked by our rules and the engine, before translation.
		want[confPath(l.Name, "rp_filter")] = "0"
		want[confPath(l.Name, "accept_local")] = "1"
		want[confPath(l.Name, "send_redirects")] = "0"
		if l.Kind == nat.Local || l.Kind == nat.Public && p.SeveralUplinks {
			// Keep one link's addresses out of another's ARP.
			want[confPath(l.Name, "arp_ignore")] = "1"
			want[confPath(l.Name, "arp_announce")] = "2"
		}
	}
	if p.IPv6 != nil {
		m.fitIPv6(*p.IPv6, others, want)
	}
	var rest [2][]string
	switches := m.bridgeSwitches()
	for i, s := range switches {
		off, others, err := s.mustGo(p)
		if rest[i] = others; off {
			want[s.sysctl] = "0"
		}
		// No bridge of the operator's goes unfiltered in between.
		if err := errors.Join(err, s.filter(others)); err != nil {
			return err
		}
	}
	if err := m.setSysctls(want); err != nil {
		return err
	}
	return errors.Join(switches[0].restore(rest[0]), switches[1].restore(rest[1]))
}

// fitConntrack lets conntrack follow connections of which it sees a packet a second.
func (m *Machine) fitConntrack(p Plan, want map[string]string) {
	const prefix = "netfilter/nf_conntrack_tcp_"
	want[prefix+"be_liberal"] = "1"
	// The last data that it saw was acknowledged on the fast path.
	seconds, _ := strconv.Atoi(m.original(prefix + "timeout_unacknowledged"))
	want[prefix+"timeout_unacknowledged"] = strconv.Itoa(max(seconds, int(p.TCPTimeout.Seconds())))
}

// Check reports what would keep a plan from working, and changes nothing.
func (m *Machine) Check(p Plan) error {
	_, _, err := m.bridgeSwitches()[0].mustGo(p)
	return errors.Join(err, checkTransit(p), checkRouters(p))
}

// followIPForward keeps the journal true when someone else, such as Docker, switches
// net.ipv4.ip_forward. We never touch that, but the kernel copies it to every interface. So
// its new value is the one that ours would have without us. It reports whether it noted a change.
func (j *journal) followIPForward() bool {
	was := j.IPForward
	now, err := readSysctl("ipv4/ip_forward")
	if err != nil || now == was {
		return false
	}
	j.IPForward = now
	for path := range j.Sysctls {
		if was != "" && strings.HasPrefix(path, "ipv4/conf/") && strings.HasSuffix(path, "/forwarding") {
			j.Sysctls[path] = now
		}
	}
	return len(j.Sysctls) > 0
}

// setSysctls sets the wanted values, and restores any others that we changed.
func (m *Machine) setSysctls(want map[string]string) error {
	saved := m.journal.Sysctls
	writes, unsaved := make(map[string]string), m.journal.followIPForward()
	for path, value := range want {
		if now, err := readSysctl(path); err == nil && now != value {
			writes[path] = value
			if _, ok := saved[path]; !ok {
				saved[path], unsaved = now, true
			}
		}
	}
	if unsaved {
		m.journal.save()
	}
	for path, value := range saved {
		if _, ok := want[path]; !ok {
			writes[path] = value
		}
	}
	var errs []error
	paths := slices.Sorted(maps.Keys(writes))
	if i := slices.Index(paths, forwarding6); i >= 0 { // last, as it removes the routes of an interface with accept_ra at 1
		paths = append(slices.Delete(paths, i, i+1), forwarding6)
	}
	for _, path := range paths {
		// An interface takes its sysctls with it when it goes.
		if err := writeSysctl(path, writes[path]); err != nil && !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		} else if _, ok := want[path]; !ok {
			delete(saved, path)
		}
	}
	return errors.Join(errs...)
}
