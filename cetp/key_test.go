package cetp

import (
	"strings"
	"testing"
)

func TestParseKey(t *testing.T) {
	want := publicOf("a.test")
	text := FormatKey(want)
	if got, err := ParseKey(text); err != nil || !got.Equal(want) {
		t.Errorf("%s: got %x, %v", text, got, err)
	}
	for bad, cause := range map[string]string{
		strings.TrimPrefix(text, keyPrefix): "does not start with",
		"ed25519:...":                       "not base64",
		text[:len(text)-4]:                  "has 30 bytes",
	} {
		if _, err := ParseKey(bad); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v, want %q", bad, err, cause)
		}
	}
}

func FuzzKey(f *testing.F) {
	f.Add(FormatKey(publicOf("a.test")))
	f.Fuzz(func(t *testing.T, text string) {
		key, err := ParseKey(text)
		// Base64 may have line breaks anywhere.
		if err == nil && FormatKey(key) != strings.NewReplacer("\r", "", "\n", "").Replace(text) {
			t.Errorf("%q is read as %s", text, FormatKey(key))
		}
	})
}
