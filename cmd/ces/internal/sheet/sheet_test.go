package sheet

import "testing"

func TestNoCellIsAFormula(t *testing.T) {
	for cell, want := range map[string]string{
		"=cmd|' /C calc'!A0": "'=cmd|' /C calc'!A0",
		"+15550100":          "'+15550100",
		"-2+3":               "'-2+3",
		"@SUM(A1)":           "'@SUM(A1)",
		"\t\r =1":            "   '=1",
		`a;"=1;+2`:           `a;"'=1;'+2`,
		"a\n=1\x1b[2J":       "a =1 [2J",
		"-12.5":              "-12.5",
		"sip:+1-555@a.test":  "sip:+1-555@a.test",
	} {
		if got := inert(cell); got != want {
			t.Errorf("%q gives %q, want %q", cell, got, want)
		}
	}
}
