package pairing

import (
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/guide"
)

// The guides that need an installation are run by package install.
func TestTheGuideForRemoteWorkers(t *testing.T) {
	t.Parallel()
	topo := strangers()
	topo.AddPublicHost("laptop", "198.51.100.70")
	office := topo.Node("gwa").Gateway
	office.Zone, office.Hosts[0].Name = "office.example.com", "wiki"
	bed, a, _ := wire(t, topo)
	a.start()

	laptop := bed.Host("laptop")
	output := guide.Open(t, "remote-workers", guide.Places{
		"gateway": func(script string) (string, error) { return a.sh(script), nil },
		"device": func(script string) (string, error) {
			startApp(t, laptop, a.read("alice.conf"))
			return guide.On(t, laptop)(script)
		},
	}).Finish()
	bedtest.Contains(t, output, "hosta sees 198.18.", "10.203.232.2", " ago ", "removed\n")
	a.hasDropIns()
}
