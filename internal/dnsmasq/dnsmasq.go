// Package dnsmasq finds the dnsmasq servers of this machine, and reads from their
// options what the gateway has to fit in with. It changes nothing.
package dnsmasq

import (
	"fmt"
	"net/netip"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
)

const (
	// DNSPort is where dnsmasq listens by default, and where the gateway has to.
	DNSPort = 53
	// SparePort is where we advise moving it. 5353 is multicast DNS.
	SparePort = 5335
	// DNSOption names the router in DHCP offers, as dnsmasq does unasked only on DNSPort.
	DNSOption = "dhcp-option=option:dns-server,0.0.0.0"
)

// A Server is one dnsmasq, as its command line and its files now describe it.
type Server struct {
	PID  int
	Port uint16 // 0 if it serves no DNS

	DHCP       bool     // it hands out IPv4 addresses
	TellsAll   bool     // an option names a DNS server to every DHCP client
	TellsSome  bool     // one does to the clients with a tag
	Domains    []string // of its DHCP clients' names
	Records    []Record
	Blocks     bool  // it keeps some names from resolving
	Incomplete error // the first thing that could not be read

	interfaces, except []string // patterns
	listen             []netip.Addr
	isBound            bool // by bind-interfaces, with which it ignores where a query came in
}

// A Record is a name that dnsmasq answers, or sends to a server of its own.
type Record struct {
	Name   string
	Addr   netip.Addr // if it has one
	Server netip.Addr // if it is sent there
}

// Running returns the servers in our network namespace. Only root sees them all.
func Running() []Server {
	ours, _ := os.Readlink("/proc/thread-self/ns/net")
	entries, _ := os.ReadDir("/proc")
	var servers []Server
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil || !isDnsmasq(pid) || isDnsmasq(parent(pid)) { // it forks for scripts and for TCP
			continue
		}
		dir := fmt.Sprint("/proc/", pid)
		theirs, _ := os.Readlink(dir + "/ns/net")
		cwd, _ := os.Readlink(dir + "/cwd")
		line, err := os.ReadFile(dir + "/cmdline")
		if err != nil || theirs != ours {
			continue
		}
		s := read(os.DirFS(dir+"/root"), cwd, strings.Split(string(line), "\x00")[1:])
		s.PID = pid
		servers = append(servers, s)
	}
	return servers
}

func isDnsmasq(pid int) bool {
	comm, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
	return string(comm) == "dnsmasq\n"
}

// parent returns 0 for a process that has gone.
func parent(pid int) (ppid int) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), "\nPPid:")
	_, _ = fmt.Sscan(rest, &ppid)
	return ppid
}

// Serves reports whether the server answers on an interface.
func (s Server) Serves(name string, addrs []netip.Prefix) bool {
	matches := func(pattern string) bool {
		ok, _ := path.Match(pattern, name)
		return ok
	}
	if slices.ContainsFunc(addrs, func(p netip.Prefix) bool { return slices.Contains(s.listen, p.Addr()) }) {
		return true
	}
	isListed := len(s.interfaces)+len(s.listen) == 0 || slices.ContainsFunc(s.interfaces, matches) || name == "lo" && len(s.interfaces) > 0
	return isListed && !slices.ContainsFunc(s.except, matches)
}

// ServesAnyoneAt reports whether an address that the server serves is open to the hosts of every interface.
func (s Server) ServesAnyoneAt(served netip.Addr) bool {
	return s.isBound || slices.Contains(s.listen, served)
}

// Addr returns where a program on this machine can ask the server, given an address
// that it serves.
func (s Server) Addr(served netip.Addr) netip.Addr {
	if loopback := netip.MustParsePrefix("127.0.0.1/8"); s.Serves("lo", []netip.Prefix{loopback}) {
		return loopback.Addr()
	}
	return served
}

// PortBeside returns the port that the server has, or should get, beside the gateway.
func (s Server) PortBeside() uint16 {
	if s.Port == 0 || s.Port == DNSPort {
		return SparePort
	}
	return s.Port
}
