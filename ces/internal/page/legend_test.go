package page

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

// A browser test can make only a few of these tags appear.
func TestTheLegendHasEveryCauseAndOutcomeOfACall(t *testing.T) {
	legend, err := static.ReadFile("static/legend.js")
	if err != nil {
		t.Fatal(err)
	}
	shownAs := strings.NewReplacer("one_way_", "one-way ", "answered", "ended", "_", " ")
	for file, kind := range map[string]string{"finding.go": "Cause", "call.go": "Category"} {
		source, err := os.ReadFile("../../../voice/" + file)
		constants := regexp.MustCompile(kind+` = "(\w+)"`).FindAllSubmatch(source, -1)
		if len(constants) == 0 {
			t.Fatalf("%s has no %s: %v", file, kind, err)
		}
		for _, c := range constants {
			if tag := shownAs.Replace(string(c[1])); !strings.Contains(string(legend), `"`+tag+`":`) {
				t.Errorf("the legend lacks %q", tag)
			}
		}
	}
}
