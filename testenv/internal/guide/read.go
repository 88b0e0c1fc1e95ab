// Package guide runs the code blocks of a page in docs/guides, and checks the output that it shows.
// The words after a block's opening fence, which a browser hides, say what the block is:
//
//	sh PLACE...          commands, to run at each of these places
//	text                 lines that the last commands print, in this order; "..." stands for any text
//	LANG PLACE /PATH     a file, to write at that place
//	LANG skip REASON     something that no test can run or check
//
// Any other block is a mistake, so nothing in a guide goes untested by accident.
package guide

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A step is a block to run, with the output that the page shows for it.
type step struct {
	line    int
	section string // the heading above it
	places  []string
	script  string
	shown   []string
}

func parse(page string) ([]step, error) {
	var steps []step
	var section string
	lines := strings.Split(page, "\n")
	for i := 0; i < len(lines); i++ {
		if strings.HasPrefix(lines[i], "#") {
			section = strings.TrimLeft(lines[i], "# ")
		}
		indent, label, isFence := strings.Cut(lines[i], "```")
		if !isFence {
			continue
		}
		length := slices.Index(lines[i+1:], indent+"```")
		if length < 1 {
			return nil, fmt.Errorf("line %d: the block is empty or has no end", i+1)
		}
		var body strings.Builder
		for _, line := range lines[i+1:][:length] {
			body.WriteString(strings.TrimPrefix(line, indent) + "\n")
		}
		var err error
		steps, err = addBlock(steps, step{line: i + 1, section: section}, strings.Fields(label), body.String())
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		i += length + 1
	}
	return steps, nil
}

func addBlock(steps []step, s step, label []string, body string) ([]step, error) {
	switch {
	case len(label) > 1 && label[1] == "skip":
		if len(label) == 2 {
			return nil, errors.New("the block does not say why it is skipped")
		}
		return steps, nil
	case len(label) == 3 && strings.HasPrefix(label[2], "/"):
		s.places = label[1:2]
		s.script = fmt.Sprintf("cat >%s <<'END OF FILE'\n%sEND OF FILE\n", label[2], body)
		return append(steps, s), nil
	case len(label) > 1 && label[0] == "sh":
		s.places, s.script = label[1:], body
		return append(steps, s), nil
	case slices.Equal(label, []string{"text"}) && len(steps) > 0:
		last := &steps[len(steps)-1]
		last.shown = append(last.shown, body)
		return steps, nil
	}
	return nil, errors.New("the block names no place, follows no command and is not skipped")
}

// missing returns the first line of shown that output lacks, or "". The width of a space does not matter.
func missing(output, shown string) string {
	rest := slices.Collect(strings.Lines(output))
	for line := range strings.Lines(shown) {
		if squeeze(line) == "" {
			continue
		}
		pattern := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(squeeze(line)), `\.\.\.`, ".*") + "$")
		i := slices.IndexFunc(rest, func(got string) bool { return pattern.MatchString(squeeze(got)) })
		if i < 0 {
			return line
		}
		rest = rest[i+1:]
	}
	return ""
}

func squeeze(line string) string { return strings.Join(strings.Fields(line), " ") }
