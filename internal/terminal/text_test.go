package terminal

import "testing"

func TestCell(t *testing.T) {
	for text, want := range map[string]string{
		"":            "-",
		"Åsa <sip:a>": "Åsa <sip:a>",
		"a\tb":        `"a\tb"`,
		"\x1b[2J":     `"\x1b[2J"`,
		"\u009b2J":    `"\u009b2J"`,
		"\x9b2J":      `"\x9b2J"`, // the same command, to a terminal in an 8-bit mode
		"a\xffb":      `"a\xffb"`, // text/tabwriter would stop aligning
	} {
		if got := Cell(text); got != want {
			t.Errorf("Cell(%q) = %q, want %q", text, got, want)
		}
	}
}

func TestScrub(t *testing.T) {
	const text, want = "Å\tb\n\x1b[2J\r\x9b", "Å\tb\n\ufffd[2J\ufffd\ufffd"
	if got := Scrub(text); got != want {
		t.Errorf("Scrub(%q) = %q, want %q", text, got, want)
	}
}
