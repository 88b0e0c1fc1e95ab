package standby

import (
	_ "embed" // for the templates
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"customeredge/ces/internal/config"
	"customeredge/internal/terminal"
)

// LeafPort is where the first router's NATS server waits for the second's.
const LeafPort = 7422

// clientAddress is where each server waits for its gateway.
var clientAddress = netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), 7421)

// They are filled by os.Expand. Package text/template would keep the linker from dropping any
// unused method, which costs every gateway megabytes.
var (
	//go:embed templates/keepalived.conf
	keepalivedConf string
	//go:embed templates/nats-server.conf
	natsConf string
	//go:embed templates/nats-server.service.conf
	natsDropIn string
)

// A Setup is what the configs of keepalived and NATS are made from. Its paths are absolute.
type Setup struct {
	Config     *config.Config
	ConfigFile string
	Program    string // ces
	Secret     [32]byte
	Dir        string // that will have a directory of files for each router
}

// A File is one of those.
type File struct {
	Path     string
	Data     []byte
	IsSecret bool
}

// plain is what needs no quoting in either program's config, nor in a command line.
var plain = regexp.MustCompile(`^[A-Za-z0-9_/][A-Za-z0-9_./+-]*$`)

type virtual struct {
	Interface string
	Addrs     []netip.Prefix
}

// Files returns those of both routers.
func (s Setup) Files() (files []File, err error) {
	pair, links := s.Config.Standby, sharedLinks(s.Config)
	words := []string{s.ConfigFile, s.Program, s.Dir, s.Config.ControlSocket}
	for _, l := range links {
		words = append(words, l.Interface)
	}
	if i := slices.IndexFunc(words, func(w string) bool { return !plain.MatchString(w) }); i >= 0 {
		return nil, fmt.Errorf("%s cannot be written in keepalived's config; use only letters, digits and _./+-", terminal.Quote(words[i]))
	}
	c, err := newCredentials(s.Secret, pair.Routers)
	if err != nil {
		return nil, err
	}
	authority, member, err := c.inPEM()
	if err != nil {
		return nil, err
	}
	for i, router := range pair.Routers {
		dir := filepath.Join(s.Dir, router.String())
		files = append(files, File{filepath.Join(dir, "authority.pem"), authority, false}, File{filepath.Join(dir, "router.pem"), member, true})
		values := s.values(i, dir)
		for name, text := range map[string]string{"keepalived.conf": keepalivedConf, "nats-server.conf": natsConf, "nats-server.service.conf": natsDropIn} {
			text = os.Expand(text, func(key string) string { return fmt.Sprint(values[key]) })
			files = append(files, File{Path: filepath.Join(dir, name), Data: []byte(text)})
		}
	}
	return files, nil
}

// values returns what fills the templates for one router.
func (s Setup) values(router int, dir string) map[string]any {
	pair, links := s.Config.Standby, sharedLinks(s.Config)
	var tracked, addrs4, addrs6 strings.Builder
	for i, l := range links {
		// keepalived gives up the addresses when a link that it tracks is down, even if the partner's is
		// down too. So only the first link is tracked in that way, and the others just lower the priority.
		var option string
		if i > 0 {
			option = " no_track"
			fmt.Fprintf(&tracked, "\n\t\t%s weight -%d", l.Interface, NoCarrier)
		}
		for _, a := range l.Addrs {
			if a.Addr().Is4() {
				fmt.Fprintf(&addrs4, "\n\t\t%s dev %s%s", a, l.Interface, option)
			} else {
				fmt.Fprintf(&addrs6, "\n\t\t%s dev %s%s", a, l.Interface, option)
			}
		}
	}
	keys := fmt.Sprintf(`ca_file: "%[1]s/authority.pem", cert_file: "%[1]s/router.pem", key_file: "%[1]s/router.pem", timeout: 5`, dir)
	leaf := "listen: \"%s\"\n\tno_advertise: true\n\ttls { %s, verify: true }"
	if router > 0 {
		leaf = "reconnect: 1\n\tremotes: [{ url: \"tls://%s\", tls { %s } }]"
	}
	return map[string]any{
		"router": pair.Routers[router], "dir": dir, "program": s.Program, "config_file": s.ConfigFile,
		"vrid": pair.VRID, "priority": priority, "no_answer": Stopped, "handicap_file": HandicapFile(s.Config.ControlSocket),
		"interface": links[0].Interface, "tracked": &tracked, "virtual": &addrs4, "virtual6": &addrs6,
		"domain": domain(router), "client": clientAddress, "keys": keys, "leaf": fmt.Sprintf(leaf, netip.AddrPortFrom(pair.Routers[0], LeafPort), keys),
	}
}

// VRRPInterface names the interface on which the routers choose the active one.
func VRRPInterface(cfg *config.Config) string { return sharedLinks(cfg)[0].Interface }

// sharedLinks puts first the one that VRRP is to run on: that of the routers' addresses, or else the
// first realm. On a cable of their own, a router could not tell a cut from its partner's death.
func sharedLinks(cfg *config.Config) (links []virtual) {
	pair := cfg.Standby
	add := func(name string) {
		if addrs := pair.Virtual[name]; len(addrs) > 0 {
			links = append(links, virtual{name, addrs})
		}
	}
	for _, r := range cfg.Realms {
		add(r.Interface)
	}
	for _, u := range cfg.Uplinks {
		add(u.Interface)
	}
	first := func(test func(netip.Prefix) bool) int {
		return slices.IndexFunc(links, func(l virtual) bool { return slices.ContainsFunc(l.Addrs, test) })
	}
	i := first(func(p netip.Prefix) bool { return p.Contains(pair.Routers[0]) })
	if i < 0 {
		i = first(func(p netip.Prefix) bool { return p.Addr().Is4() }) // which an uplink has, if no realm does
	}
	links[0], links[i] = links[i], links[0]
	return links
}
