package words

import "testing"

func TestAWordStartsWithANameAndCutsNoNumber(t *testing.T) {
	const row = "public-out tcp/9000 old-hosta.cesa.test:4000 10.1.0.120:4000 no_rule "
	for word, want := range map[string]bool{
		"old-h": true, "cesa.test": true, "10.1.0.": true, "10.1.0.120": true, ":4000": true, "9000": true, "tcp": true, "rule": true,
		"hosta": false, "10.1.0.12": false, "0.1.0.120": false, "tcp/900": false, "000": false,
	} {
		if Parse(word).Matches([]byte(row)) != want {
			t.Errorf("%q: want %v", word, want)
		}
	}
}
