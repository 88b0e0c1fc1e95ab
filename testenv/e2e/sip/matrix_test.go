package sip

import (
	"strings"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/matrix"
)

func TestMatrix(t *testing.T) {
	t.Parallel()
	for _, s := range matrix.Suites() {
		t.Run(s.Name, func(t *testing.T) {
			t.Parallel()
			bedtest.Need(t, "unbound", "kamailio")
			if s.Servers.Anchor {
				bedtest.Need(t, "rtpengine")
			}
			results, err := s.Check(t.Context(), matrix.Options{CES: bedtest.CES(t)})
			check(t, err)
			for _, r := range results {
				if r.Err != nil {
					t.Errorf("%v: %v", r.Run, r.Err)
				}
			}
		})
	}
}

func TestMatrixFailsWithoutTheALG(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "unbound", "kamailio")
	// In the last, the leaked address is in the receiver's own subnet.
	s := matrix.Suite{Runs: matrix.BothWays("aP-dP aP-bP aA-bA", matrix.Addresses)}
	var out strings.Builder
	err := matrix.Report(t.Context(), &out, []matrix.Suite{s}, matrix.Options{CES: bedtest.CES(t), NoALG: true, Timeout: 8 * time.Second})
	if err == nil || err.Error() != "6 of 6 runs failed" {
		t.Errorf("Report = %v", err)
	}
	for _, want := range []string{
		"got no INVITE",
		`sippub got another realm's address in the REGISTER: "Via: SIP/2.0/UDP 10.1.0.120:`,
		`sipa got another realm's address in the REGISTER: "Via: SIP/2.0/UDP 10.1.0.220:`,
	} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("the report lacks %q:\n%s", want, &out)
		}
	}
}
