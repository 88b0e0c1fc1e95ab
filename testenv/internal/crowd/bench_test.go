package crowd

import (
	"math"
	"strings"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
)

func TestErlangB(t *testing.T) {
	for _, load := range []float64{0.2, 1, 8} {
		// The closed form: the last term of the series for e^load, over its sum.
		term, sum := 1.0, 1.0
		for n := 1; n <= 16; n++ {
			term *= load / float64(n)
			sum += term
			if got := erlangB(n, load); math.Abs(got-term/sum) > 1e-12 {
				t.Errorf("B(%d, %g) = %g, want %g", n, load, got, term/sum)
			}
		}
	}
}

func TestBenchRuns(t *testing.T) {
	bedtest.Need(t, "ip")
	var out strings.Builder
	opt := Options{CES: bedtest.CES(t), Sizes: []int{4}, Rates: []int{4}, Delay: 10 * time.Millisecond, Length: time.Second}
	if err := Bench(t.Context(), &out, opt); err != nil {
		t.Fatal(err)
	}
	_, row, _ := strings.Cut(out.String(), "\n")
	if f := strings.Fields(row); len(f) < 5 || f[2] != "4" || f[4] == "0.0%" {
		t.Errorf("want four clients, and some served:\n%s", &out)
	}
}
