package config

import "testing"

func TestLoadPathsIgnoresOtherMistakes(t *testing.T) {
	const paths = "state_dir: /s # here\nCONTROL_SOCKET: '/c'\n"
	for _, rest := range []string{
		"",
		"peers: [{zone: b.test, key: \"ed25519:...\"}]\nalg: {h323: {}}\nhots: 1\n",
		"zone: a\nzone: b\nhosts: *none\n",
		"hosts: [\n",
		"zone: \"a.test\n",
		"dns:\n\tupstreams: x\n# state_dir: /old\n",
		"# caf\xe9\n",
	} {
		for _, text := range []string{paths + rest, rest + paths} {
			got, err := LoadPaths(writeFile(t, text))
			if want := (Paths{"/s", "/c"}); err != nil || got != want {
				t.Errorf("%q: %v, %v", text, got, err)
			}
		}
		got, err := LoadPaths(writeFile(t, rest))
		if want := (Paths{"/var/lib/ces", "/run/ces/ces.sock"}); err != nil || got != want {
			t.Errorf("%q: %v, %v", rest, got, err)
		}
	}
}

func TestLoadPathsDoesNotGuess(t *testing.T) {
	for text, want := range map[string]string{
		"statedir: /s":                    `1: did you mean "state_dir"?`,
		"state_dir: [/s]":                 "1: single value",
		"state_dir: *s":                   "1: no anchor",
		"state_dir: /a\nstate_dir: /b":    "2: already on line 1",
		"zone: a\nstate_dir: \"/s":        "2: invalid YAML",
		"{state_dir: /s, zone: [}":        "1: invalid YAML",
		"zone: a\n  state_dir: /s\nx: [":  "1: invalid YAML",
		"zone: a\nstate_dir = /s\nx: [\n": "2: invalid YAML",
	} {
		_, err := parsePaths("ces.yaml", []byte(text))
		expect(t, err, want)
	}
}
