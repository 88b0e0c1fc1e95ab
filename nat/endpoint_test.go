package nat

import "testing"

func FuzzEndpoint(f *testing.F) {
	for _, text := range []string{"", "local:0000002a", "peer:0000002a.cesb.test", "public:192.0.2.1", "foreign:10.1.0.1"} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		var e, again Endpoint
		if e.UnmarshalText(text) != nil {
			return
		}
		written, _ := e.MarshalText()
		if err := again.UnmarshalText(written); err != nil || again != e {
			t.Errorf("%+v is written as %q, which is %+v, %v", e, written, again, err)
		}
	})
}
