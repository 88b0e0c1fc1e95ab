package reason

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// readAll joins the files that match the patterns, tests aside.
func readAll(t *testing.T, patterns ...string) string {
	var all strings.Builder
	for _, pattern := range patterns {
		paths, _ := filepath.Glob(pattern)
		for _, path := range paths {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			if !strings.HasSuffix(path, "_test.go") {
				all.Write(text)
			}
		}
	}
	return all.String()
}

// The metrics start from All, so it must have each that is declared here, and each
// that the engine or the gateway counts.
func TestEveryReasonIsListedAndDocumented(t *testing.T) {
	declared := regexp.MustCompile(`(?:\bReason += "|\bReason\("|"drop", "|"drop\.)(\w+)"`)
	inSource := make(map[Reason]bool)
	for _, m := range declared.FindAllStringSubmatch(readAll(t, "../*/*.go", "../../*.go"), -1) {
		if inSource[Reason(m[1])] = true; Reason(m[1]).Text() == "" {
			t.Errorf("%s is not in text.go", m[1])
		}
	}
	docs := readAll(t, "../../../docs/operation.md", "../../../docs/architecture.md")
	for _, r := range All() {
		if !inSource[r] {
			t.Errorf("the search of the source missed %s", r)
		}
		if !strings.Contains(docs, "`"+string(r)+"`") {
			t.Errorf("%s is in neither the counters of operation.md nor the limits of architecture.md", r)
		}
	}
}
