package doctor

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// readLegacy reads the tables of the iptables that came before nftables.
func readLegacy(ctx context.Context) ([]table, error) {
	if names, _ := os.ReadFile("/proc/net/ip_tables_names"); len(names) == 0 {
		return nil, nil
	}
	text, err := exec.CommandContext(ctx, "iptables-legacy-save").Output()
	if err != nil {
		return nil, fmt.Errorf("iptables-legacy-save: %w", err)
	}
	return parseSaved(string(text)), nil
}

var savedWord = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|\S+`)

// parseSaved reads what iptables-save prints.
func parseSaved(text string) []table {
	var tables []table
	var name string
	chains := make(map[string]*chain)
	for line := range strings.Lines(text) {
		switch words := savedWord.FindAllString(line, -1); {
		case len(words) == 1 && words[0][0] == '*':
			name, chains = words[0][1:], make(map[string]*chain)
			tables = append(tables, table{"the legacy iptables table " + name, chains})
		case len(words) < 2:
		case words[0][0] == ':':
			chains[words[0][1:]] = &chain{
				forward: words[0] == ":FORWARD",
				drops:   words[1] == "DROP",
				admit:   fmt.Sprintf("iptables-legacy -t %s -I FORWARD %s", shellWord(name), xtAdmit),
			}
		case words[0] == "-A" && chains[words[1]] != nil:
			c := chains[words[1]]
			c.rules = append(c.rules, parseRule(words[2:]))
		}
	}
	return tables
}

func parseRule(words []string) rule {
	r := rule{applies: true}
	negated, inTarget := false, false
	for ; len(words) > 1; words = words[1:] {
		option, value := words[0], words[1]
		switch {
		case option == "!":
			negated = true
			continue
		case option == "--helper" && inTarget:
			r.helper = value
		case inTarget:
			continue
		case option == "-j":
			r.action, r.target, inTarget = savedAction(value), value, true
		case option == "-g":
			r.action, r.target, inTarget = goTo, value, true
		case option == "-m", option == "--comment":
		case option == "--mark":
			r.applies = r.applies && isOurMark(value) != negated
		case option == "--ctstate", option == "--state":
			r.applies = r.applies && slices.Contains(strings.Split(value, ","), "UNTRACKED") != negated
		default:
			r.applies = false
			continue
		}
		negated, words = false, words[1:]
	}
	return r
}

func savedAction(target string) action {
	switch target {
	case "ACCEPT":
		return accept
	case "DROP", "REJECT":
		return drop
	case "RETURN":
		return leave
	}
	return jump // a target such as LOG is no chain, so it decides nothing
}

func isOurMark(text string) bool {
	valueText, maskText, _ := strings.Cut(text, "/")
	value, _ := strconv.ParseUint(valueText, 0, 32)
	mask, err := strconv.ParseUint(maskText, 0, 32)
	if err != nil {
		mask = 1<<32 - 1
	}
	return uint64(ourMark)&mask == value
}
