package dnsmasq

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"

	"customeredge/internal/inet"
)

// Past any of these, a Server is Incomplete.
const (
	maxFiles   = 1024
	maxBytes   = 256 << 20 // of all files, as blocklists are long
	maxRecords = 100_000
)

// shortOptions are the letters of the options that we read.
var shortOptions = map[rune]string{
	'p': "port", 'i': "interface", 'I': "except-interface", 'a': "listen-address", 'C': "conf-file", '7': "conf-dir",
	'F': "dhcp-range", 'O': "dhcp-option", 's': "domain", 'A': "address", 'S': "server", 'H': "addn-hosts",
	'm': "mx-host", 'W': "srv-host", 'Y': "txt-record", 'h': "no-hosts", 'E': "expand-hosts", 'z': "bind-interfaces",
}

// bareLetters take no value, so another letter may follow them in one argument.
const bareLetters = "bdDeEfhkKLnNoqRvwyzZ59"

// An option is a line of a config, or its equal on the command line.
type option struct{ name, value string }

// A reader fills in a Server.
type reader struct {
	Server
	root fs.FS
	cwd  string

	seen            map[string]bool // the files and folders
	bytesLeft       int64
	hostFiles       []string
	noHosts, expand bool
}

func read(root fs.FS, cwd string, args []string) Server {
	r := &reader{Server: Server{Port: DNSPort}, root: root, cwd: cwd, seen: make(map[string]bool), bytesLeft: maxBytes}
	options := parseArgs(args)
	for _, o := range options {
		r.take(o)
	}
	const standard = "/etc/dnsmasq.conf"
	isChosen := slices.ContainsFunc(options, func(o option) bool { return o.name == "conf-file" })
	if _, err := fs.Stat(root, r.locate(standard)); err == nil && !isChosen {
		r.lines(standard, r.takeLine)
	}
	if !r.noHosts {
		r.hostFiles = append(r.hostFiles, "/etc/hosts")
	}
	for _, name := range r.hostFiles {
		r.files(name, nil, r.takeHosts)
	}
	return r.Server
}

// parseArgs goes by dnsmasq's having no arguments but options and their values.
func parseArgs(args []string) (options []option) {
	for i, arg := range args {
		var next string
		if i+1 < len(args) && !strings.HasPrefix(args[i+1], "-") {
			next = args[i+1]
		}
		if long, ok := strings.CutPrefix(arg, "--"); ok {
			name, value, _ := strings.Cut(long, "=")
			options = append(options, option{name, cmp.Or(value, next)})
			continue
		}
		letters, ok := strings.CutPrefix(arg, "-")
		for ; ok && letters != ""; letters = letters[1:] {
			letter := rune(letters[0])
			options = append(options, option{shortOptions[letter], cmp.Or(letters[1:], next)})
			ok = strings.ContainsRune(bareLetters, letter)
		}
	}
	return options
}

func (r *reader) takeLine(line string) {
	name, value, _ := strings.Cut(line, "=")
	r.take(option{strings.TrimSpace(name), value})
}

func (r *reader) take(o option) {
	fields := strings.Split(o.value, ",")
	for i, f := range fields {
		fields[i] = strings.Trim(f, " \t\"")
	}
	switch first := fields[0]; o.name {
	case "conf-file", "servers-file":
		r.lines(first, r.takeLine)
	case "conf-dir":
		r.files(first, fields[1:], r.takeLine)
	case "dhcp-optsfile", "dhcp-optsdir":
		r.files(first, nil, func(line string) { r.take(option{"dhcp-option", line}) })
	case "addn-hosts", "hostsdir":
		r.hostFiles = append(r.hostFiles, first)
	case "no-hosts":
		r.noHosts = true
	case "expand-hosts":
		r.expand = true
	case "bind-interfaces":
		r.isBound = true
	case "port":
		if port, err := strconv.ParseUint(first, 10, 16); err == nil {
			r.Port = uint16(port)
		}
	case "interface":
		r.interfaces = append(r.interfaces, fields...)
	case "except-interface":
		r.except = append(r.except, fields...)
	case "listen-address":
		r.listen = append(r.listen, addresses(fields)...)
	case "dhcp-range":
		r.DHCP = r.DHCP || slices.ContainsFunc(addresses(fields), netip.Addr.Is4) && !slices.Contains(fields, "proxy")
	case "dhcp-option", "dhcp-option-force":
		r.takeDHCPOption(fields)
	case "domain":
		r.Domains = append(r.Domains, inet.Canonical(first))
	case "address", "server", "local":
		r.takeDomains(o.name == "address", first)
	case "host-record":
		r.takeNames(fields)
	case "cname", "mx-host", "srv-host", "txt-record", "naptr-record", "caa-record", "dns-rr", "interface-name", "dynamic-host":
		r.add(Record{Name: first})
	}
}

func addresses(fields []string) (addrs []netip.Addr) {
	for _, f := range fields {
		if a, err := netip.ParseAddr(f); err == nil {
			addrs = append(addrs, a)
		}
	}
	return addrs
}

func (r *reader) takeDHCPOption(fields []string) {
	isTag := func(f string) bool { return !strings.HasPrefix(f, "option") && strings.Trim(f, "0123456789") != "" }
	tags := 0
	for tags < len(fields) && isTag(fields[tags]) {
		tags++
	}
	if tags < len(fields) && (fields[tags] == "6" || strings.EqualFold(fields[tags], "option:dns-server")) {
		r.TellsAll, r.TellsSome = r.TellsAll || tags == 0, r.TellsSome || tags > 0
	}
}

// takeDomains reads /NAME/NAME/TARGET.
func (r *reader) takeDomains(isAddress bool, value string) {
	parts := strings.Split(value, "/")
	if len(parts) < 3 {
		return
	}
	target, _, _ := strings.Cut(parts[len(parts)-1], "@")
	target, _, _ = strings.Cut(target, "#")
	addr, _ := netip.ParseAddr(target)
	for _, name := range parts[1 : len(parts)-1] {
		switch {
		case !addr.IsValid(), isAddress && leadsNowhere(addr):
			r.Blocks = true
		case isAddress:
			r.add(Record{Name: name, Addr: addr})
		default:
			r.add(Record{Name: name, Server: addr})
		}
	}
}

func leadsNowhere(a netip.Addr) bool { return a.IsUnspecified() || a.IsLoopback() || a.IsMulticast() }

// takeNames reads names and their addresses, in any order, and perhaps a TTL.
func (r *reader) takeNames(fields []string) {
	addrs := addresses(fields)
	if len(addrs) == 0 || leadsNowhere(addrs[0]) {
		r.Blocks = r.Blocks || slices.ContainsFunc(addrs, netip.Addr.IsUnspecified)
		return
	}
	for _, name := range fields {
		if strings.Trim(name, "0123456789.") != "" && !strings.Contains(name, ":") {
			r.add(Record{Name: name, Addr: addrs[0]})
		}
	}
}

func (r *reader) takeHosts(line string) {
	fields := strings.Fields(line)
	for i, name := range fields {
		if r.expand && len(r.Domains) > 0 && !strings.ContainsAny(name, ".:") {
			fields[i] += "." + r.Domains[0]
		}
	}
	if !strings.HasPrefix(line, "fe00::") { // Debian's ip6-localnet
		r.takeNames(fields)
	}
}

func (r *reader) add(record Record) {
	if len(r.Records) == maxRecords {
		r.fail(fmt.Errorf("it has over %d records", maxRecords))
		return
	}
	record.Name = strings.TrimLeft(inet.Canonical(record.Name), "*.")
	r.Records = append(r.Records, record)
}

func (r *reader) fail(err error) { r.Incomplete = cmp.Or(r.Incomplete, err) }

// locate returns a name as an fs.FS wants it.
func (r *reader) locate(name string) string {
	if !path.IsAbs(name) {
		name = path.Join("/", r.cwd, name)
	}
	return cmp.Or(path.Clean(name)[1:], ".")
}

// isNew also keeps a file that includes itself from doing so for ever.
func (r *reader) isNew(name string) bool {
	if len(r.seen) == maxFiles {
		r.fail(fmt.Errorf("it has over %d files", maxFiles))
		return false
	}
	was := r.seen[name]
	r.seen[name] = true
	return !was
}

// files reads a file, or those of a folder. An ending such as "*.conf" chooses files,
// and one such as ".bak" passes over them.
func (r *reader) files(name string, endings []string, take func(line string)) {
	if info, err := fs.Stat(r.root, r.locate(name)); err != nil || !info.IsDir() {
		r.lines(name, take)
		return
	}
	if !r.isNew(r.locate(name)) {
		return
	}
	entries, err := fs.ReadDir(r.root, r.locate(name))
	r.fail(err)
	for _, entry := range entries {
		if isRead(entry.Name(), endings) {
			r.lines(path.Join(name, entry.Name()), take)
		}
	}
}

func isRead(file string, endings []string) bool {
	if strings.HasPrefix(file, ".") || strings.HasPrefix(file, "#") || strings.HasSuffix(file, "~") {
		return false
	}
	hasChoice, isChosen := false, false
	for _, ending := range endings {
		if wanted, ok := strings.CutPrefix(ending, "*"); ok {
			hasChoice, isChosen = true, isChosen || strings.HasSuffix(file, wanted)
		} else if ending != "" && strings.HasSuffix(file, ending) {
			return false
		}
	}
	return isChosen || !hasChoice
}

// lines gives take each line of a file that is more than a comment.
func (r *reader) lines(name string, take func(line string)) {
	at := r.locate(name)
	info, err := fs.Stat(r.root, at)
	if err == nil && !info.Mode().IsRegular() || name == "-" || !r.isNew(at) { // a pipe would wait
		return
	}
	f, err := r.root.Open(at)
	if err != nil {
		r.fail(fmt.Errorf("%s: %w", name, cmp.Or(errors.Unwrap(err), err)))
		return
	}
	defer f.Close()
	scanner := bufio.NewScanner(io.LimitReader(f, r.bytesLeft+1))
	for scanner.Scan() {
		if r.bytesLeft -= int64(len(scanner.Bytes())) + 1; r.bytesLeft < 0 {
			r.fail(fmt.Errorf("its files have over %d MiB", maxBytes>>20))
			return
		}
		if line := withoutComment(scanner.Text()); line != "" {
			take(line)
		}
	}
	if err := scanner.Err(); err != nil {
		r.fail(fmt.Errorf("%s: %w", name, err))
	}
}

// withoutComment leaves a # within a word, as in server=127.0.0.1#5353.
func withoutComment(line string) string {
	for i := range len(line) {
		if line[i] == '#' && (i == 0 || line[i-1] == ' ' || line[i-1] == '\t') {
			line = line[:i]
			break
		}
	}
	return strings.TrimSpace(line)
}
