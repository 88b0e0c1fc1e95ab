package engine_test

import (
	"strings"
	"testing"

	"customeredge/internal/admin"
	"customeredge/nat"
)

func TestARemedyAdmitsWhatWasRefused(t *testing.T) {
	for _, c := range []struct{ from, to, site, host, rule string }{
		{"hosta", "hostb.cesb.test", "cesb.test", "hostb", "{from: hosta.cesa.test, ports: tcp/9000}"},
		{"hosta", "twin", "cesa.test", "twin", "{from: hosta.cesa.test, ports: tcp/9000}"},
		{"office:10.1.0.9", "twin", "cesa.test", "twin", "{from: office, ports: tcp/9000}"},
		{"hostb.cesb.test", "twin", "cesa.test", "twin", "{from: hostb.cesb.test, ports: tcp/9000}"},
		{"203.0.113.4", "sip", "cesa.test", "sip", `{from: "203.0.113.4", ports: tcp/9000}`},
	} {
		w := newWorld(t)
		q := admin.Question{From: c.from, To: c.to, Proto: nat.TCP, Port: 9000}
		x := w.explain(q)
		expect(t, "the lines", x.Config, "hosts:\n  - name: "+c.host+"\n    allow:\n      - "+c.rule)
		expect(t, x.Remedy, strings.HasPrefix(x.Remedy, "At "+c.site), true)

		s := map[string]*simSite{"cesa.test": w.a, "cesb.test": w.b}[c.site]
		_, rest, _ := strings.Cut(s.yaml, "name: "+c.host)
		fields, _, _ := strings.Cut(rest, "allow: [")
		entry := "name: " + c.host + fields + "allow: ["
		s.reload(entry, entry+c.rule+", ")
		expect(t, "admitted with "+c.rule, w.explain(q).Admitted, true)
	}
}

func TestTheRemedyForAForwardNamesItsFrom(t *testing.T) {
	w := newPublicWorld(t, "")
	for _, to := range []string{"198.51.100.1", "game"} {
		x, _, err := w.a.Explain(w.now, admin.Question{From: "203.0.113.9", To: to, Proto: nat.TCP, Port: 2200})
		expect(t, "the error", err, nil)
		expect(t, "the remedy", x.Remedy, `The forward of tcp/2200 to game is only for some callers. Add 203.0.113.9 to its "from".`)
		expect(t, "the rule", x.Rule, `the "from" of a forward of game leaves out the caller`)
	}
}

func TestTheRemedyForAPublicRuleWithNoPool(t *testing.T) {
	w := newPublicWorld(t, "")
	for port, want := range map[uint16]string{22: `"pool: self"`, 23: `"forwards" entry`} {
		x := w.explain(admin.Question{From: "203.0.113.9", To: "one", Proto: nat.TCP, Port: port})
		expect(t, x.Remedy, strings.Contains(x.Remedy, want), true)
	}
}
