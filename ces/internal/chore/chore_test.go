package chore

import (
	"runtime"
	"slices"
	"testing"
	"time"
)

var start = time.Unix(1e9, 0)

func TestWorkDoesOneStepAtItsOwnTime(t *testing.T) {
	var q Queue
	var times []time.Time
	Each(&q, slices.Values(make([]int, Step+1)), func(now time.Time, _ int) { times = append(times, now) })
	q.Work(start)
	if len(times) != Step || q.Len() != 1 {
		t.Fatalf("one step did %d items and left %d chores", len(times), q.Len())
	}
	later := start.Add(time.Second)
	q.Work(later)
	if len(times) != Step+1 || q.Len() != 0 || times[0] != start || times[Step] != later {
		t.Errorf("two steps did %d items and left %d chores", len(times), q.Len())
	}
}

func TestChoresGoInOrderAndReadTheirItemsInTurn(t *testing.T) {
	var q Queue
	var done []string
	note := func(_ time.Time, item string) { done = append(done, item) }
	second := "too early"
	Each(&q, slices.Values([]string{"first"}), note)
	q.Then(func() {
		second = "second"
		Each(&q, slices.Values([]string{"added"}), note)
	})
	Each(&q, func(yield func(string) bool) { yield(second) }, note)
	q.Finish(start)
	if want := []string{"first", "second", "added"}; !slices.Equal(done, want) {
		t.Errorf("did %q, want %q", done, want)
	}
}

// A program that starts a gateway in a network namespace does so on a locked thread.
func TestAChoreMayBeAddedOnALockedThread(t *testing.T) {
	var q Queue
	done := 0
	runtime.LockOSThread()
	Each(&q, slices.Values([]int{1, 2}), func(_ time.Time, n int) { done += n })
	runtime.UnlockOSThread()
	q.Finish(start)
	if done != 3 {
		t.Errorf("the items add up to %d", done)
	}
}
