package ledger

import (
	"errors"
	"testing"

	"customeredge/ces/internal/reason"
)

func TestAWriteWaitsUntilItIsStoredOrTheDiskFails(t *testing.T) {
	full := errors.New("no space left")
	var l Ledger
	for _, step := range []struct {
		name          string
		serial        uint64
		err           error
		first, second error // what becomes of those two writes
	}{
		{"nothing stored", 0, nil, reason.Wait{Serial: 1}, reason.Wait{Serial: 2}},
		{"one stored", 1, nil, nil, reason.Wait{Serial: 2}},
		{"the next fails", 2, full, nil, reason.NotStored},
		{"the disk recovers", 2, nil, nil, nil},
	} {
		l.Stored(step.serial, step.err)
		if l.Failing() != (step.err != nil) {
			t.Errorf("%s: Failing is %v", step.name, l.Failing())
		}
		for serial, want := range []error{nil, step.first, step.second} {
			_, waits := reason.WaitIn(want)
			if got := l.Await(uint64(serial)); !errors.Is(got, want) || l.Settled(uint64(serial)) == waits {
				t.Errorf("%s: write %d gives %v, and Settled is %v", step.name, serial, got, l.Settled(uint64(serial)))
			}
		}
	}
}
