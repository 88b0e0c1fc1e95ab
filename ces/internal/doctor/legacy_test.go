package doctor

import "testing"

const savedHead = "*filter\n:FORWARD DROP [0:0]\n:x - [0:0]\n"

var savedRules = map[string]bool{ // whether they drop
	"":                                      true,
	"-A FORWARD -j ACCEPT":                  false,
	"-A FORWARD " + xtAdmit:                 false,
	"-A FORWARD -i a -j ACCEPT":             true,
	"-A FORWARD -f -j ACCEPT":               true,
	"-A FORWARD -j x\n-A x -j x\n-A x -j x": true,
	"-A FORWARD -m mark --mark 0xce000000/0xffffff00 -i a -j ACCEPT":      true,
	"-A FORWARD -m mark ! --mark 0x5 -j ACCEPT":                           false,
	"-A FORWARD -m state ! --state UNTRACKED -j ACCEPT":                   true,
	"-A FORWARD -j x\n-A FORWARD -j ACCEPT\n-A x -j RETURN\n-A x -j DROP": false,
	"-A FORWARD -g x\n-A FORWARD -j ACCEPT":                               true,
	"-A FORWARD -j LOG --log-prefix \"-j DROP\"\n-A FORWARD -j ACCEPT":    false,
}

func TestSavedRules(t *testing.T) {
	for rules, want := range savedRules {
		if got := len(parseSaved(savedHead + rules)[0].dropping()) > 0; got != want {
			t.Errorf("%q: drops is %v", rules, got)
		}
	}
}

func FuzzSavedRules(f *testing.F) {
	for rules := range savedRules {
		f.Add(rules)
	}
	f.Fuzz(func(t *testing.T, rules string) {
		for _, table := range parseSaved(savedHead + rules) {
			if dropping := table.dropping(); len(dropping) > 1 {
				t.Errorf("%q has the forward chains %v", rules, dropping)
			}
		}
	})
}
