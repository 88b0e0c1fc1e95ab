package calls

import (
	"testing"

	"customeredge/ces/internal/words"
	"customeredge/internal/admin"
)

func TestPartOfAPhoneNumberFindsItsCall(t *testing.T) {
	var c admin.Call
	c.Caller.URI, c.Callee.URI = "sip:+15550199@10.1.0.120:50600", "sip:alice@pbx.test"
	for text, want := range map[string]bool{
		"5550199": true, "0199 alice": true, "+15550199": true,
		"199": false, "0199 bob": false, "5060": false, "lice": false, "10.1.0.12": false,
	} {
		if got := matches(&c, words.Parse(text)); got != want {
			t.Errorf("%q: got %v", text, got)
		}
	}
}
