//go:build !stock

package office

import (
	"testing"

	"customeredge/testenv/internal/testbed"
)

// Every kernel that runs the tests has these.
const downloadShaper = "tbf rate 1gbit burst 1m latency 50ms"

func addSwitch(*testbed.Topology)        {}
func (*office) makeDevices(t *testing.T) { t.Helper() }
