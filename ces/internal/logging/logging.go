// Package logging writes a gateway's log, and its records of NAT mappings and calls.
package logging

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A message is written at most burst times in each window.
	burst  = 20
	window = 10 * time.Second

	// Messages are constants. Should a caller make them up, those past this many
	// share one allowance.
	maxMessages = 1024
	otherwise   = "(others)"
)

// A Log limits how often each message is written, and says how many it left out.
type Log struct {
	root   handler
	level  slog.LevelVar
	asJSON atomic.Bool

	leftOut atomic.Uint64
	mu      sync.Mutex
	seen    map[string]tally // in this window
}

type tally struct {
	level slog.Level
	n     int
}

// New returns a log that writes text to w until Configure says otherwise.
func New(w io.Writer) *Log {
	l := &Log{seen: make(map[string]tally)}
	options := &slog.HandlerOptions{Level: &l.level}
	l.root = handler{l, slog.NewTextHandler(w, options), slog.NewJSONHandler(w, options)}
	return l
}

// Wrap returns a log that writes to h, whose level and format are its own.
func Wrap(h slog.Handler) *Log {
	l := &Log{seen: make(map[string]tally)}
	l.root = handler{l, h, h}
	return l
}

// Configure sets the level and format of all the log's loggers.
func (l *Log) Configure(level slog.Level, asJSON bool) {
	l.level.Set(level)
	l.asJSON.Store(asJSON)
}

// Logger returns a logger that writes to l.
func (l *Log) Logger() *slog.Logger { return slog.New(l.root) }

// LeftOut returns how many messages the limit has kept out of the log.
func (l *Log) LeftOut() uint64 { return l.leftOut.Load() }

// Run starts a new window now and then, until ctx ends.
func (l *Log) Run(ctx context.Context) {
	ticker := time.NewTicker(window)
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
		l.endWindow(ctx)
	}
}

func (l *Log) endWindow(ctx context.Context) {
	l.mu.Lock()
	seen := l.seen
	l.seen = make(map[string]tally)
	l.mu.Unlock()
	for message, t := range seen {
		if t.n > burst {
			slog.New(l.root.output()).Log(ctx, t.level, "left out repeats of a message", "message", message, "count", t.n-burst)
		}
	}
}

func (l *Log) admit(message string, level slog.Level) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, ok := l.seen[message]; !ok && len(l.seen) >= maxMessages {
		message = otherwise
	}
	n := l.seen[message].n + 1
	l.seen[message] = tally{level, n}
	return n <= burst
}

// A handler keeps both formats ready, so that the choice can change under
// loggers that have been handed out.
type handler struct {
	log        *Log
	text, json slog.Handler
}

func (h handler) output() slog.Handler {
	if h.log.asJSON.Load() {
		return h.json
	}
	return h.text
}

func (h handler) Enabled(ctx context.Context, level slog.Level) bool {
	return h.output().Enabled(ctx, level)
}

func (h handler) Handle(ctx context.Context, r slog.Record) error {
	if !h.log.admit(r.Message, r.Level) {
		h.log.leftOut.Add(1)
		return nil
	}
	return h.output().Handle(ctx, r)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.log, h.text.WithAttrs(attrs), h.json.WithAttrs(attrs)}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.log, h.text.WithGroup(name), h.json.WithGroup(name)}
}
