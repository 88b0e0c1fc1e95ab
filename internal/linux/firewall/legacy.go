package firewall

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// readLegacy reads the tables of the iptables that came before nftables.
func readLegacy(ctx context.Context) ([]*Chain, error) {
	if names, _ := os.ReadFile("/proc/thread-self/net/ip_tables_names"); len(names) == 0 {
		return nil, nil
	}
	text, err := exec.CommandContext(ctx, "iptables-legacy-save").Output()
	if err != nil {
		return nil, fmt.Errorf("iptables-legacy-save: %w", err)
	}
	return parseSaved(string(text)), nil
}

var (
	savedWord = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|\S+`)

	savedHooks     = map[string]Hook{"PREROUTING": Prerouting, "INPUT": Input, "FORWARD": Forward, "OUTPUT": Output, "POSTROUTING": Postrouting}
	savedProtocols = map[string]uint32{
		"icmp": unix.IPPROTO_ICMP, "tcp": unix.IPPROTO_TCP, "udp": unix.IPPROTO_UDP, "gre": unix.IPPROTO_GRE,
		"esp": unix.IPPROTO_ESP, "ah": unix.IPPROTO_AH, "igmp": unix.IPPROTO_IGMP, "sctp": unix.IPPROTO_SCTP,
	}
	savedStates = map[string]uint32{"INVALID": stateInvalid, "ESTABLISHED": stateEstablished, "RELATED": stateRelated, "NEW": stateNew, "UNTRACKED": stateUntracked}
	savedFlags  = map[string]uint32{"FIN": 1, "SYN": flagSYN, "RST": 4, "PSH": flagPSH, "ACK": flagACK, "URG": 32}
)

// parseSaved reads what iptables-save prints.
func parseSaved(text string) (chains []*Chain) {
	t := &table{chains: make(map[string]*Chain)}
	for line := range strings.Lines(text) {
		switch words := savedWord.FindAllString(line, -1); {
		case len(words) == 1 && words[0][0] == '*':
			t = &table{family: "ip", name: words[0][1:], iptables: "iptables-legacy", chains: make(map[string]*Chain)}
		case len(words) < 2:
		case words[0][0] == ':':
			name := words[0][1:]
			c := &Chain{name: name, table: t, hook: savedHooks[name], isNAT: t.name == "nat", policy: Accept}
			if words[1] == "DROP" {
				c.policy = Drop
			}
			t.chains[name], chains = c, append(chains, c)
		case words[0] == "-A" && t.chains[words[1]] != nil:
			c := t.chains[words[1]]
			r := &Rule{chain: c, number: uint64(len(c.rules) + 1), counts: true}
			r.parse(words[2:])
			c.rules = append(c.rules, r)
		}
	}
	return chains
}

func (r *Rule) parse(words []string) {
	negated, inTarget, module := false, false, ""
	for len(words) > 0 {
		option, n := words[0], 1
		if option == "!" {
			negated, words = true, words[1:]
			continue
		}
		if option == "--comment" || option == "-i" || option == "-o" { // their values can be anything
			n = min(2, len(words))
		}
		for n < len(words) && words[n] != "!" && words[n][0] != '-' {
			n++
		}
		switch value := strings.Join(words[1:n], " "); {
		case inTarget:
			r.parseTargetOption(option, value)
		case option == "-g":
			r.Action, r.target, inTarget = goTo, value, true
		case option == "-j" && r.chain.table.chains[value] != nil:
			r.Action, r.target, inTarget = jump, value, true
		case option == "-j":
			r.aimByName(value)
			inTarget = true
		case option == "-m":
			module = value
			r.matchByName(module)
		case module == "connmark":
			r.tests = append(r.tests, unknown)
		case option == "--comment", strings.HasPrefix(option, "--limit"), option == "--quota", option == "--nfacct-name":
		default:
			r.tests = append(r.tests, parseTest(option, value, negated))
		}
		negated, words = false, words[n:]
	}
}

func (r *Rule) parseTargetOption(option, value string) {
	switch option {
	case "--helper":
		r.Helper = value
	case "--notrack":
		r.Untracks = true
	case "--restore-mark":
		r.SetsMark = true
	case "--random", "--random-fully":
		r.Random = true
	case "--to-source":
		text, _, _ := strings.Cut(value, ":")
		r.To, _ = netip.ParseAddr(text) // none for a range
	}
}

func parseTest(option, value string, negated bool) test {
	switch option {
	case "-i":
		return parseName(inName, value, negated)
	case "-o":
		return parseName(outName, value, negated)
	case "-s":
		return parsePrefix(source, value, negated)
	case "-d":
		return parsePrefix(destination, value, negated)
	case "-p":
		if n, ok := savedProtocols[value]; ok {
			return newTest(protocol.whole(), negated, protocol.span(n, n))
		}
		return newTest(protocol.whole(), negated) // one that no Packet has
	case "--dport", "--dports":
		return parsePorts(value, negated)
	case "--ctstate", "--state":
		return anyBit(state, parseBits(value, savedStates), negated)
	case "--tcp-flags":
		mask, set, _ := strings.Cut(value, " ")
		return newTest(load{tcpFlags, tcpFlags.value(parseBits(mask, savedFlags))}, negated, only(tcpFlags.value(parseBits(set, savedFlags))))
	case "--dst-type":
		if value == "LOCAL" {
			return toLocal(negated)
		}
	case "--mark":
		return parseMark(value, negated)
	}
	return unknown
}

func parseName(f field, name string, negated bool) test {
	l := f.whole()
	if prefix, ok := strings.CutSuffix(name, "+"); ok {
		name, l.mask = prefix, padded(strings.Repeat("\xff", len(prefix)), widths[f])
	}
	return newTest(l, negated, only(padded(name, widths[f])))
}

func parsePrefix(f field, text string, negated bool) test {
	p, err := netip.ParsePrefix(text)
	if err != nil || !p.Addr().Is4() {
		return unknown
	}
	r := Within(p)[0]
	return newTest(f.whole(), negated, span{string(r.From().AsSlice()), string(r.To().AsSlice())})
}

func parsePorts(text string, negated bool) test {
	var spans []span
	for item := range strings.SplitSeq(text, ",") {
		from, to, isRange := strings.Cut(item, ":")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.ParseUint(from, 10, 16)
		last, lastErr := strconv.ParseUint(to, 10, 16)
		if firstErr != nil || lastErr != nil {
			return unknown
		}
		spans = append(spans, port.span(uint32(first), uint32(last)))
	}
	return newTest(port.whole(), negated, spans...)
}

func parseBits(text string, names map[string]uint32) (set uint32) {
	for name := range strings.SplitSeq(text, ",") {
		set |= names[name]
	}
	return set
}

func parseMark(text string, negated bool) test {
	valueText, maskText, hasMask := strings.Cut(text, "/")
	if !hasMask {
		maskText = "0xffffffff"
	}
	value, valueErr := strconv.ParseUint(valueText, 0, 32)
	mask, maskErr := strconv.ParseUint(maskText, 0, 32)
	if valueErr != nil || maskErr != nil {
		return unknown
	}
	return newTest(load{mark, mark.value(uint32(mask))}, negated, only(mark.value(uint32(value))))
}
