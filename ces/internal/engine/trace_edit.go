package engine

import (
	"bytes"
	"regexp"
	"strings"

	"customeredge/alg"
	"customeredge/internal/admin"
)

// A message may hold passwords, so a trace shows only the words that changed
// and the name of their field.
var (
	fieldName   = regexp.MustCompile(`^(?:[A-Za-z-]{1,32}:|[a-z]=|[A-Z]{3,9} |[0-9]{3}[ -])`)
	uriPassword = regexp.MustCompile(`(?i)((?:sips?:|//)[^:@\s]*:)[^@\s]*@`)
)

func (f *follower) event(v admin.Verdict, why Reason, from alg.Side) admin.Event {
	ev := f.e.event(v, why, sighting{Tuple: f.end(from).Tuple()})
	back := f.end(from.Other()).Tuple()
	ev.ALG, ev.Delivered = f.plugin.Name, admin.Tuple{Src: back.Dst, Dst: back.Src}
	return ev
}

func (f *follower) traceEdits(from alg.Side, msg []byte, edits []alg.Edit) {
	if f.e.tracer == nil {
		return
	}
	if _, err := alg.Apply(nil, msg, edits); err != nil {
		return // they will not be made
	}
	ev := f.event(admin.Edit, "", from)
	for _, edit := range edits {
		line := msg[bytes.LastIndexByte(msg[:edit.Start], '\n')+1 : edit.Start]
		ev.Field = strings.TrimRight(string(fieldName.Find(line)), ": -")
		ev.Before, ev.After = difference(string(msg[edit.Start:edit.End]), edit.Text)
		f.e.tracer.report(ev)
	}
}

// difference returns two texts without the words that both start or end with.
func difference(a, b string) (before, after string) {
	const separators = " \t\r\n@;?&<>()\""
	a, b = uriPassword.ReplaceAllString(a, "$1***@"), uriPassword.ReplaceAllString(b, "$1***@")
	for {
		n := strings.IndexAny(a, separators) + 1
		if n == 0 || !strings.HasPrefix(b, a[:n]) {
			break
		}
		a, b = a[n:], b[n:]
	}
	for {
		i := strings.LastIndexAny(a, separators)
		if i < 0 || !strings.HasSuffix(b, a[i:]) {
			break
		}
		a, b = a[:i], b[:len(b)-len(a[i:])]
	}
	// Copies, so that a queued event does not keep the rest of the text alive.
	return strings.Clone(printable(a)), strings.Clone(printable(b))
}
