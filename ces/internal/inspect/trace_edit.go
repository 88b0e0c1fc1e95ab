package inspect

import (
	"bytes"
	"regexp"
	"strings"

	"customeredge/alg"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/table"
	"customeredge/internal/admin"
	"customeredge/nat"
)

// A message may hold passwords, so a trace shows only the words that changed
// and the name of their field.
var (
	fieldName   = regexp.MustCompile(`^(?:[A-Za-z-]{1,32}:|[a-z]=|[A-Z]{3,9} |[0-9]{3}[ -])`)
	uriPassword = regexp.MustCompile(`(?i)((?:sips?:|//)[^:@\s]*:)[^@\s]*@`)
)

func (i *Inspector) messageEvent(v admin.Verdict, why reason.Reason, name string, f *table.Flow, from nat.Side) admin.Event {
	ev := i.event(v, why, sighting{Tuple: f.Ends[from].Tuple()})
	back := f.Ends[from.Other()].Tuple()
	ev.ALG, ev.Delivered = name, admin.Tuple{Src: back.Dst, Dst: back.Src}
	return ev
}

func (o observer) Refused(name string, f *table.Flow, from nat.Side, why reason.Reason) {
	o.noteRefusal(f.Ends[from].Tuple().Link, o.messageEvent(admin.Refuse, why, name, f, from))
}

func (o observer) Edited(name string, f *table.Flow, from nat.Side, msg []byte, edits []alg.Edit) {
	if o.trace == nil {
		return
	}
	if _, err := alg.Apply(nil, msg, edits); err != nil {
		return // they will not be made
	}
	ev := o.messageEvent(admin.Edit, "", name, f, from)
	for _, edit := range edits {
		line := msg[bytes.LastIndexByte(msg[:edit.Start], '\n')+1 : edit.Start]
		ev.Field = strings.TrimRight(string(fieldName.Find(line)), ": -")
		ev.Before, ev.After = difference(string(msg[edit.Start:edit.End]), edit.Text)
		o.trace(ev)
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
