package ces

import (
	"errors"
	"testing"
)

func TestARepairedFaultLastsUntilTheRepairIsInForce(t *testing.T) {
	var f faults
	broken := errors.New("broken")
	for _, s := range []subject{clientFault, clatFault} {
		f.noteRepair(s, broken)
		f.noteRepair(s, nil)
		if f.cause(s) == nil {
			t.Errorf("%q ended before the kernel had the repair", s.effect)
		}
	}
	f.note(clientFault, broken) // a later step fails
	f.clearRepaired()
	if f.cause(clatFault) != nil || f.cause(clientFault) == nil {
		t.Errorf("the repaired fault is %v, and the one that came back is %v", f.cause(clatFault), f.cause(clientFault))
	}
}
