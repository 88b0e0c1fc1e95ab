package soak

import (
	"errors"
	"io"
	"testing"
	"time"
)

func TestWhatCountsAsCorrupt(t *testing.T) {
	failure := errors.New("timed out")
	for _, tc := range []struct {
		got           string
		outcome, want error
	}{
		{"sample", nil, nil},
		{"sam", failure, failure},
		{"sam", nil, errCorrupt},
		{"sum", failure, errCorrupt},
		{"samples", nil, errCorrupt},
	} {
		if err := checkCopy([]byte(tc.got), []byte("sample"), tc.outcome); !errors.Is(err, tc.want) {
			t.Errorf("%q after %v: got %v, want %v", tc.got, tc.outcome, err, tc.want)
		}
	}
}

func TestWhatFailsASoak(t *testing.T) {
	for _, tc := range []struct {
		work   work
		passes bool
	}{
		{work{good: 10, failed: 10}, true},
		{work{good: 10, failed: 11}, false},
		{work{good: 2}, false},
		{work{good: 100, corrupt: 1, cause: errCorrupt}, false},
	} {
		if err := reportWorks(io.Discard, []*work{&tc.work}, time.Minute); (err == nil) != tc.passes {
			t.Errorf("%+v: %v", tc.work, err)
		}
	}
	if got := (counts{"flows": 1, "goroutines": 9, "calls": 1}).excess(counts{"flows": 0, "goroutines": 9}); len(got) != 2 {
		t.Errorf("the excess is %q", got)
	}
}
