package main

import "testing"

func TestGarbageIsBoundedOnlyForLargeHeaps(t *testing.T) {
	for live, want := range map[uint64]int{0: 100, headroomBytes: 100, 4 * headroomBytes: 25, 1 << 40: leastGCPercent} {
		if got := gcPercent(live); got != want {
			t.Errorf("%d bytes: %d%%, want %d%%", live, got, want)
		}
	}
}
