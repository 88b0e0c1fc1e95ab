package logging

import (
	"encoding/json"
	"log/slog"
	"time"

	"customeredge/internal/admin"
)

const callBacklog = 16384 // records waiting to be written; more than can be in progress

// NewCalls returns a log of the calls that have ended.
func NewCalls(l *Log) *Records[admin.Call] { return newRecords(l, "call", callBacklog, callRecord) }

func callRecord(c admin.Call) slog.Record {
	r := slog.NewRecord(time.Now(), slog.LevelInfo, "call "+string(c.State), 0)
	r.AddAttrs(slog.Any("call", jsonCall{&c}))
	return r
}

// A jsonCall is JSON in a text log too, where slog would print its pointers.
type jsonCall struct{ call *admin.Call }

func (c jsonCall) MarshalJSON() ([]byte, error) { return json.Marshal(c.call) }
func (c jsonCall) MarshalText() ([]byte, error) { return c.MarshalJSON() }
