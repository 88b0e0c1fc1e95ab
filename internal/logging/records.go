package logging

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"customeredge/internal/admin"
	"customeredge/internal/backlog"
)

const (
	mappingBacklog = 65536     // records waiting to be written
	maxFileSize    = 256 << 20 // past which FILE becomes FILE.1

	// gather is how long records collect between writes.
	gather = 100 * time.Millisecond
)

// Mappings records who had which public port, and when. Its records are subject
// to neither the log's level nor its rate limit.
type Mappings struct {
	log     *Log
	queue   *backlog.Queue[admin.Mapping]
	file    atomic.Pointer[string]
	maxSize int64

	lost   atomic.Uint64
	untold uint64 // lost, with no record of that yet
	torn   bool   // a failed write may have left half a line
}

// NewMappings returns a mapping log that writes to l until it is given a file.
func NewMappings(l *Log) *Mappings {
	m := &Mappings{log: l, queue: backlog.New[admin.Mapping](mappingBacklog), maxSize: maxFileSize}
	m.SetFile("")
	return m
}

// SetFile sends records to a file or, with no path, to the log.
func (m *Mappings) SetFile(path string) { m.file.Store(&path) }

// Put queues a record. It never waits.
func (m *Mappings) Put(r admin.Mapping) { m.queue.Put(r) }

// Lost returns how many records were not written.
func (m *Mappings) Lost() uint64 { return m.lost.Load() }

// Run writes records until ctx ends, and then those that are left.
func (m *Mappings) Run(ctx context.Context) {
	for done := false; !done; {
		select {
		case <-m.queue.Ready():
			time.Sleep(gather)
		case <-ctx.Done():
			done = true
		}
		m.flush(ctx)
	}
}

func (m *Mappings) flush(ctx context.Context) {
	batch, lost := m.queue.Take()
	m.lost.Add(lost)
	m.untold += lost
	if len(batch) == 0 && m.untold == 0 {
		return
	}
	if err := m.write(ctx, batch); err != nil {
		m.lost.Add(uint64(len(batch)))
		m.untold += uint64(len(batch))
		m.log.Logger().Error("cannot write the mapping log", "cause", err)
		return
	}
	m.untold = 0
}

func (m *Mappings) write(ctx context.Context, batch []admin.Mapping) error {
	path := *m.file.Load()
	if path == "" {
		return m.format(ctx, m.log.root.output(), batch)
	}
	var lines bytes.Buffer
	if m.torn {
		lines.WriteByte('\n')
	}
	if err := m.format(ctx, slog.NewJSONHandler(&lines, nil), batch); err != nil {
		return err
	}
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && info.Size()+int64(lines.Len()) > m.maxSize {
		if err := os.Rename(path, path+".1"); err != nil {
			return err
		}
	}
	// Opened for each batch, so that logrotate can move it and send no signal.
	f, err := openFile(path)
	if err != nil {
		return err
	}
	defer f.Close()
	n, err := f.Write(lines.Bytes())
	if n > 0 {
		m.torn = lines.Bytes()[n-1] != '\n'
	}
	return err
}

func (m *Mappings) format(ctx context.Context, h slog.Handler, batch []admin.Mapping) error {
	for _, mapping := range batch {
		if err := h.Handle(ctx, record(mapping)); err != nil {
			return err
		}
	}
	if m.untold == 0 {
		return nil
	}
	r := slog.NewRecord(time.Now(), slog.LevelWarn, "mapping records lost", 0)
	r.AddAttrs(slog.Uint64("count", m.untold))
	return h.Handle(ctx, r)
}

func record(m admin.Mapping) slog.Record {
	r := slog.NewRecord(m.Since, slog.LevelInfo, "mapping opened", 0)
	r.AddAttrs(slog.String("proto", m.Proto), slog.String("public", m.Public.String()), slog.String("host", m.Host))
	if m.Private.IsValid() {
		r.AddAttrs(slog.String("realm", m.Realm), slog.String("private", m.Private.String()))
	}
	if m.Caller.IsValid() {
		r.AddAttrs(slog.String("caller", m.Caller.String()))
	}
	if !m.Until.IsZero() {
		r.Time, r.Message = m.Until, "mapping closed"
		r.AddAttrs(slog.Time("since", m.Since))
	}
	return r
}

// CheckFile makes sure that records can be written to a file, creating it if need be.
func CheckFile(path string) error {
	f, err := openFile(path)
	if err != nil {
		return err
	}
	return f.Close()
}

func openFile(path string) (*os.File, error) {
	// Without O_NONBLOCK, a pipe with no reader would hang us.
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o600)
	if err != nil {
		return nil, err
	}
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		f.Close()
		return nil, fmt.Errorf("%s is not a plain file", path)
	}
	return f, nil
}
