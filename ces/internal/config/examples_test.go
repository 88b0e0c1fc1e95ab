package config

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const repository = "../../.."

func TestExampleFiles(t *testing.T) {
	// The machines that the files' comments describe.
	machines := map[string]map[string]Interface{
		"router.yaml":    interfaces("wan0 203.0.113.1/24", "lan0 192.168.1.1/24"),
		"laptop.yaml":    interfaces("wlan0 192.168.1.7/24", "wwan0", "apps0 10.254.0.1/30"),
		"pair-east.yaml": interfaces("wan0 198.51.100.1/24", "lan0 10.1.0.1/24"),
		"pair-west.yaml": interfaces("wan0 203.0.113.1/24", "lan0 10.1.0.1/24"),
		"realms.yaml":    interfaces("wan0", "lan0 10.1.0.1/24", "lan1 192.168.0.1/24", "lan2 192.168.0.1/24", "lan3 10.9.0.1/24"),
	}
	dir := filepath.Join(repository, "configs")
	files, err := os.ReadDir(dir)
	if err != nil || len(files) != len(machines) {
		t.Fatalf("%d files for %d machines: %v", len(files), len(machines), err)
	}
	for _, file := range files {
		c, err := Load(filepath.Join(dir, file.Name()), specs)
		if err == nil {
			err = c.CheckMachine(machines[file.Name()])
		}
		if err != nil {
			t.Error(err)
		}
	}
}

func reference(t *testing.T) string {
	t.Helper()
	doc, err := os.ReadFile(filepath.Join(repository, "docs", "config.md"))
	if err != nil {
		t.Fatal(err)
	}
	return string(doc)
}

func TestReferenceExamples(t *testing.T) {
	blocks := regexp.MustCompile("(?s)(These are the defaults[^#]*?)?```yaml\n(.*?)```").FindAllStringSubmatch(reference(t), -1)
	if len(blocks) < 10 {
		t.Fatalf("found only %d examples", len(blocks))
	}
	machine := interfaces("wan0 198.51.100.2/24", "wwan0", "lan0 10.1.0.1/24", "lan1 10.1.0.1/24")
	for _, block := range blocks {
		text := block[2]
		for line := range strings.Lines(minimal) {
			if key, _, _ := strings.Cut(line, ":"); !strings.Contains("\n"+text, "\n"+key+":") {
				text += line
			}
		}
		c := mustParse(t, text)
		if err := c.CheckMachine(machine); err != nil {
			t.Errorf("%v in:\n%s", err, text)
		}
		if block[1] != "" {
			same(t, c, mustParse(t, minimal))
		}
	}
}

func TestReferenceHasEveryKey(t *testing.T) {
	doc := reference(t)
	for _, m := range regexp.MustCompile(`([a-z_]+):\s`).FindAllStringSubmatch(full, -1) {
		if key := m[1]; key != "tftp" && !strings.Contains(doc, "`"+key+"`") && !strings.Contains(doc, key+": {") {
			t.Errorf("%s is not described", key)
		}
	}
}

func TestReferenceShowsRealMessages(t *testing.T) {
	_, err := parse(`zone: a.test
uplinks:
  - interface: wan0
realms:
  - {name: office, interface: lan0, isolate: true}
hosts:
  - name: printer
    address: 10.1.0.2
  - name: printer
    address: 10.1.0.3
`)
	if err == nil || !strings.Contains(reference(t), err.Error()) {
		t.Errorf("the reference does not show:\n%v", err)
	}
}
