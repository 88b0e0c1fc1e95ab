// Package dhcp follows a dnsmasq lease file.
package dhcp

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// maxFileSize is room for some 100,000 leases.
const maxFileSize = 8 << 20

// A Lease is an IPv4 address that a machine holds.
type Lease struct {
	Name string // one DNS label in lower case; empty if the machine gave none that is usable
	Addr netip.Addr
	MAC  string // in lower case, with colons; other hardware than Ethernet starts with its type, as in "20-"
}

type entry struct {
	Lease
	expiry int64 // Unix time; zero is never
}

func (e entry) expired(now time.Time) bool { return e.expiry != 0 && e.expiry <= now.Unix() }

func readFile(path string) (string, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a pipe would block
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	if err != nil {
		return "", err
	}
	defer f.Close()
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return "", fmt.Errorf("lease file %q is not a plain file", path)
	}
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	text := string(data)
	switch {
	case len(text) > maxFileSize:
		return "", fmt.Errorf("lease file %q is larger than %d MiB", path, maxFileSize>>20)
	case strings.Contains(text[:min(len(text), 4)], "\x00"):
		return "", fmt.Errorf("lease file %q is binary or UTF-16; dnsmasq writes ASCII", path)
	}
	return text, err
}

func parse(text string) []entry {
	var entries []entry
	lineEnd := func(c rune) bool { return c == '\n' || c == '\r' }
	for line := range strings.FieldsFuncSeq(strings.TrimPrefix(text, "\ufeff"), lineEnd) {
		if e, ok := parseLine(line); ok {
			entries = append(entries, e)
		}
	}
	return entries
}

var (
	dnsLabel      = regexp.MustCompile(`^[a-zA-Z0-9]([a-zA-Z0-9-]{0,61}[a-zA-Z0-9])?$`)
	otherHardware = regexp.MustCompile(`^[0-9a-f]{2}-[0-9a-f:]{0,47}$`)
)

// parseLine reads "EXPIRY MAC ADDRESS NAME CLIENT-ID". The last field is of no
// use, except to show that the name was not cut short.
func parseLine(line string) (e entry, ok bool) {
	fields := strings.Fields(line)
	if len(fields) < 5 {
		return e, false
	}
	expiry, err1 := strconv.ParseInt(fields[0], 10, 64)
	addr, err2 := netip.ParseAddr(fields[2])
	if err1 != nil || err2 != nil || !addr.Is4() {
		return e, false
	}
	e = entry{Lease{Addr: addr, MAC: strings.ToLower(fields[1])}, expiry}
	if mac, err := net.ParseMAC(e.MAC); err == nil {
		e.MAC = mac.String()
	} else if !otherHardware.MatchString(e.MAC) {
		return e, false
	}
	if dnsLabel.MatchString(fields[3]) {
		e.Name = strings.ToLower(fields[3])
	}
	return e, true
}

// inForce gives each address and each name to the first unexpired entry that
// has it. That is the newest, in a file that dnsmasq wrote.
func inForce(entries []entry, now time.Time) []entry {
	var kept []entry
	addrs, names := map[netip.Addr]bool{}, map[string]bool{}
	for _, e := range entries {
		if e.expired(now) || addrs[e.Addr] {
			continue
		}
		if names[e.Name] {
			e.Name = ""
		}
		addrs[e.Addr], names[e.Name] = true, true
		kept = append(kept, e)
	}
	slices.SortFunc(kept, func(a, b entry) int { return a.Addr.Compare(b.Addr) })
	return kept
}

func leasesOf(entries []entry) []Lease {
	var leases []Lease
	for _, e := range entries {
		leases = append(leases, e.Lease)
	}
	return leases
}
