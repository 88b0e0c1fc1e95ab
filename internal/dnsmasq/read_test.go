package dnsmasq

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"testing/fstest"
)

func machine(pairs ...string) fstest.MapFS {
	root := fstest.MapFS{"etc/hosts": {Data: []byte("127.0.0.1 localhost\nfe00::0 ip6-localnet\nff02::1 ip6-allnodes\n")}}
	for i := 0; i < len(pairs); i += 2 {
		root[pairs[i]] = &fstest.MapFile{Data: []byte(pairs[i+1])}
	}
	return root
}

func gist(s Server) string {
	words := []string{fmt.Sprint(s.Port)}
	for i, is := range []bool{s.DHCP, s.TellsAll, s.TellsSome, s.Blocks} {
		if is {
			words = append(words, []string{"dhcp", "all", "some", "blocks"}[i])
		}
	}
	for _, r := range s.Records {
		words = append(words, strings.NewReplacer("=invalid IP", "", ">invalid IP", "").Replace(fmt.Sprintf("%s=%v>%v", r.Name, r.Addr, r.Server)))
	}
	if s.Incomplete != nil {
		words = append(words, s.Incomplete.Error())
	}
	return strings.Join(words, " ")
}

var configs = map[string]string{
	"":                                     "53",
	"#port=0\n port = 5335 # moved\r\n":    "5335",
	"dhcp-range=lan0,10.1.0.50,10.1.0.99":  "53 dhcp",
	"dhcp-range=::,constructor:lan0,slaac": "53",
	"dhcp-range=10.1.0.0,proxy":            "53",
	DNSOption:                              "53 all",
	"dhcp-option=tag:guest,6,9.9.9.9":      "53 some",
	"dhcp-option=42,6\ndhcp-option=option6:dns-server,[::]":          "53",
	"address=/ads.test/#\naddress=/ads.test/0.0.0.0\nserver=9.9.9.9": "53 blocks",
	"address=/A.lan./.b.lan/10.1.0.9":                                "53 a.lan=10.1.0.9 b.lan=10.1.0.9",
	"server=/ad.lan/10.1.0.5#5353@lan0":                              "53 ad.lan>10.1.0.5",
	"host-record=nas,nas.lan,10.1.0.9,fd00::9,60\ncname=www.lan,nas": "53 nas=10.1.0.9 nas.lan=10.1.0.9 www.lan",
	"addn-hosts=/more\nexpand-hosts\ndomain=Lan":                     "53 blocks tv.lan=10.1.0.7 tv.example=10.1.0.7",
	"conf-file=/etc/dnsmasq.conf\nconf-file=/absent":                 "53 /absent: file does not exist",
	"conf-dir=/d,*.conf":                                             "1",
	"conf-dir=d,.conf":                                               "2",
}

func withConfig(text string) fstest.MapFS {
	return machine("etc/dnsmasq.conf", text, "more", "10.1.0.7 tv tv.example # ours\n0.0.0.0 ads.test\n",
		"d/a.conf", "port=1", "d/b.old", "port=2", "d/c~", "port=3")
}

func TestConfigs(t *testing.T) {
	for text, want := range configs {
		if got := gist(read(withConfig(text), "/", nil)); got != want {
			t.Errorf("%q:\n got %s\nwant %s", text, got, want)
		}
	}
}

func TestCommandLines(t *testing.T) {
	for line, want := range map[string]string{
		"-x /run/dnsmasq.pid -u dnsmasq -7 /d,.old --local-service": "1 all",
		"--conf-file --port 7":        "7",
		"-kp7 -C /dev/null":           "7",
		"-uphil -C/d/b.old":           "2",
		"-dC d/a.conf --no-hosts":     "1",
		"--conf-file= -A /a/10.1.0.9": "53 a=10.1.0.9",
	} {
		root := withConfig(DNSOption)
		root["dev/null"] = &fstest.MapFile{}
		if got := gist(read(root, "/", strings.Fields(line))); got != want {
			t.Errorf("%s:\n got %s\nwant %s", line, got, want)
		}
	}
}

func TestWhereItListens(t *testing.T) {
	lan := netip.MustParsePrefix("10.1.0.1/24")
	for text, want := range map[string]string{
		"":                                    "true 127.0.0.1",
		"interface=wg0,lan*":                  "true 127.0.0.1",
		"interface=virbr0":                    "false 127.0.0.1",
		"except-interface=lan0":               "false 127.0.0.1",
		"listen-address=10.1.0.1":             "true 10.1.0.1",
		"listen-address=127.0.0.1":            "false 127.0.0.1",
		"interface=lan0\nexcept-interface=lo": "true 10.1.0.1",
	} {
		s := read(withConfig(text), "/", nil)
		if got := fmt.Sprint(s.Serves("lan0", []netip.Prefix{lan}), s.Addr(lan.Addr())); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func TestWhomItServesFromOtherInterfaces(t *testing.T) {
	for text, want := range map[string]bool{
		"interface=lan0":                  false,
		"interface=lan0\nbind-dynamic":    false,
		"interface=lan0\nbind-interfaces": true,
		"listen-address=10.1.0.1":         true,
	} {
		if got := read(withConfig(text), "/", nil).ServesAnyoneAt(netip.MustParseAddr("10.1.0.1")); got != want {
			t.Errorf("%q: got %v", text, got)
		}
	}
}

func TestLimits(t *testing.T) {
	var files strings.Builder
	root := machine()
	for i := range maxFiles {
		fmt.Fprintf(&files, "conf-file=/f%d\n", i)
		root[fmt.Sprint("f", i)] = &fstest.MapFile{}
	}
	for text, want := range map[string]string{
		files.String(): "over 1024 files",
		strings.Repeat("cname=a,b\n", maxRecords+1): "over 100000 records",
		strings.Repeat("x", 1<<17):                  "too long",
	} {
		root["etc/dnsmasq.conf"] = &fstest.MapFile{Data: []byte(text)}
		if err := read(root, "/", nil).Incomplete; !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	for text := range configs {
		f.Add(text, "-kp7 -7 /d,.old --interface lan0")
	}
	f.Fuzz(func(t *testing.T, text, line string) {
		args := strings.Fields(line)
		s := read(withConfig(text), "/", args)
		if commented := read(withConfig("# port=9\n"+text), "/", args); len(text) < 1000 && !strings.Contains(text+line, "hosts") &&
			!strings.Contains(line, "H") && gist(commented) != gist(s) {
			t.Errorf("a comment changes %s to %s", gist(s), gist(commented))
		}
		if port := s.PortBeside(); port == 0 || port == DNSPort {
			t.Errorf("it is to move to port %d", port)
		}
	})
}
