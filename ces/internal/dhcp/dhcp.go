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
	"unicode"
)

// maxFileSize is room for some 100,000 leases.
const maxFileSize = 8 << 20

// A dnsmasq that is built for a machine with no clock writes a lease's length in seconds, in place
// of its end. It grants none under two minutes, and no real end is in the 1970s.
const shortestLength, longestLength = 120, 10 * 365 * 24 * 60 * 60

// A Lease is an IPv4 address that a machine holds.
type Lease struct {
	Name string // one DNS label in lower case; empty if the machine gave none
	Addr netip.Addr
	MAC  string // in lower case, with colons; other hardware than Ethernet starts with its type, as in "20-"

	Taken string // the name that the machine gave, if another lease has that; Name is then empty
}

type entry struct {
	Lease
	expiry    int64 // Unix time; zero is for as long as it is in the file
	respelled bool  // the machine asked for another form of its Name
}

func (e entry) expired(now time.Time) bool { return e.expiry != 0 && e.expiry <= now.Unix() }

// Check reports why a lease file gives no leases at all: it is missing, or cannot be opened.
func Check(path string) error {
	f, err := open(path)
	if err != nil {
		return err
	}
	return f.Close()
}

func open(path string) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a pipe would block
	if err != nil {
		return nil, err
	}
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		f.Close()
		return nil, fmt.Errorf("lease file %q is not a plain file", path)
	}
	return f, nil
}

func readFile(path string) (string, error) {
	f, err := open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	if err != nil {
		return "", err
	}
	defer f.Close()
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

// parse also returns the lines that it could not read.
func parse(text string) (entries []entry, skipped []string) {
	lineEnd := func(c rune) bool { return c == '\n' || c == '\r' }
	for line := range strings.FieldsFuncSeq(strings.TrimPrefix(text, "\ufeff"), lineEnd) {
		if e, ok := parseLine(line); ok {
			entries = append(entries, e)
		} else if !otherLine.MatchString(line) {
			skipped = append(skipped, line)
		}
	}
	return entries, skipped
}

var (
	otherHardware = regexp.MustCompile(`^[0-9a-f]{2}-[0-9a-f:]{0,47}$`)
	// What else dnsmasq writes: its own DUID, notes on a lease, and IPv6 leases.
	otherLine = regexp.MustCompile(`^\s*($|(duid|vendorclass|agent-info)\s|[0-9]+\s+T?[0-9]+\s+[0-9a-fA-F]*:)`)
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
	if expiry >= shortestLength && expiry <= longestLength {
		expiry = 0
	}
	e = entry{Lease: Lease{Name: label(fields[3]), Addr: addr, MAC: strings.ToLower(fields[1])}, expiry: expiry}
	e.respelled = !strings.EqualFold(e.Name, fields[3])
	if mac, err := net.ParseMAC(e.MAC); err == nil {
		e.MAC = mac.String()
	} else if !otherHardware.MatchString(e.MAC) {
		return e, false
	}
	return e, true
}

// label makes a DNS label of a machine's name, with a hyphen for each character that cannot be in one.
func label(name string) string {
	const maxLabel = 63
	name, _, _ = strings.Cut(name, ".")
	name = strings.Map(func(c rune) rune {
		if c > unicode.MaxASCII || !unicode.IsLetter(c) && !unicode.IsDigit(c) {
			return '-'
		}
		return unicode.ToLower(c)
	}, name)
	name = strings.TrimLeft(name, "-")
	return strings.TrimRight(name[:min(len(name), maxLabel)], "-")
}

// inForce gives each address and each name to the first unexpired entry that
// has it. That is the newest, in a file that dnsmasq wrote. A respelled name yields
// to a machine that asked for that very one.
func inForce(entries []entry, now time.Time) []entry {
	var kept []entry
	addrs, names := map[netip.Addr]bool{}, map[string]bool{}
	for _, e := range entries {
		if !e.expired(now) && !addrs[e.Addr] {
			addrs[e.Addr], kept = true, append(kept, e)
		}
	}
	for _, respelled := range []bool{false, true} {
		for i, e := range kept {
			if e.respelled != respelled {
				continue
			}
			if e.Name != "" && names[e.Name] {
				kept[i].Name, kept[i].Taken = "", e.Name
			}
			names[e.Name] = true
		}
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
