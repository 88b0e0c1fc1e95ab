package guide

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
)

func TestAPageFailsIfItIsUntrue(t *testing.T) {
	const greets = "~sh here\necho 'one   two'; echo three\n~\n"
	for page, want := range map[string]string{
		greets + "~text\none two\nthree\n~":                     "<nil>",
		greets + "~text\no... two\n~":                           "<nil>",
		"  ~yaml here /dev/stdout\n  # $a\n  ~\n~text\n# $a\n~": "<nil>",
		"~sh skip needs a phone\nfalse\n~":                      "<nil>",
		greets + "~text\none\n~":                                "not printed",
		greets + "~text\nthree\none two\n~":                     "not printed",
		greets + "~sh here\ntrue\n~\n~text\nthree\n~":           "not printed",
		"~sh here\nfalse\ntrue\n~":                              "exit status 1",
		"~sh there\ntrue\n~":                                    "has no place",
		"~sh\ntrue\n~":                                          "names no place",
		greets + "~yaml\nzone: a\n~":                            "names no place",
		"~text\nthree\n~":                                       "follows no command",
		"~sh skip\ntrue\n~":                                     "does not say why",
		"~sh here\ntrue":                                        "has no end",
	} {
		if got := fmt.Sprint(follow(strings.ReplaceAll(page, "~", "```"))); !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", page, got, want)
		}
	}
}

func follow(page string) error {
	steps, err := parse(page)
	if err != nil {
		return err
	}
	here := func(script string) (string, error) {
		out, err := exec.Command("sh", "-ec", script).Output()
		return string(out), err
	}
	for _, s := range steps {
		if _, err := s.run(Places{"here": here}); err != nil {
			return err
		}
	}
	return nil
}
