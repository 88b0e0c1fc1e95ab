package admin

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"customeredge/internal/backlog"
)

// traceBacklog is how many events a slow reader can fall behind before it loses some.
const traceBacklog = 4096

// A Verdict is the kind of an Event.
type Verdict string

// What became of a packet, a message or a lookup.
const (
	Forward Verdict = "forward"
	Drop    Verdict = "drop"
	Keep    Verdict = "keep"   // for the gateway itself
	Absorb  Verdict = "absorb" // the gateway took its data, or answered it
	Wait    Verdict = "wait"   // for a peer or the disk; another verdict follows
	Edit    Verdict = "edit"
	Refuse  Verdict = "refuse" // a lookup, or a message that an ALG read
	Lost    Verdict = "lost"   // the reader was too slow
)

// An Event is a line of "ces trace". Its text is all printable ASCII, but for the line breaks of its Config.
type Event struct {
	Time      time.Time `json:"time"`
	Verdict   Verdict   `json:"verdict"`
	Reason    string    `json:"reason,omitempty"`
	Why       string    `json:"why,omitempty"` // the reason in words
	Interface string    `json:"interface,omitempty"`
	Proto     string    `json:"proto,omitempty"` // "dns" for a lookup
	From      string    `json:"from,omitempty"`  // a host's full name, or else an address
	To        string    `json:"to,omitempty"`
	Sent      Tuple     `json:"sent,omitzero"`
	Delivered Tuple     `json:"delivered,omitzero"`
	Flags     string    `json:"flags,omitempty"` // of TCP
	Length    int       `json:"length,omitempty"`

	// AfterCall means that it is media of a call that had just ended, or an ICMP error about that, and so no sign of a fault.
	AfterCall bool `json:"after_call,omitempty"`
	// LateAnswer means that it looks like an answer to a socket that the gateway has closed, which is no fault either.
	LateAnswer bool `json:"late_answer,omitempty"`
	Advice

	ALG    string `json:"alg,omitempty"`
	Field  string `json:"field,omitempty"` // the header or command that was edited
	Before string `json:"before,omitempty"`
	After  string `json:"after,omitempty"`

	Lost uint64 `json:"lost,omitempty"`
}

// A Filter passes the events that meet all of its conditions.
type Filter struct {
	Host    string       `json:"host,omitempty"` // a full name, or its first labels
	Address netip.Prefix `json:"address,omitzero"`
	Port    uint16       `json:"port,omitempty"`
	Drops   bool         `json:"drops,omitempty"`
}

// Passes reports whether ev gets through. Addresses and ports count both before
// and after translation.
func (f Filter) Passes(ev *Event) bool {
	named := func(name string) bool {
		rest, ok := strings.CutPrefix(name, f.Host)
		return ok && (rest == "" || rest[0] == '.')
	}
	ends := []netip.AddrPort{ev.Sent.Src, ev.Sent.Dst, ev.Delivered.Src, ev.Delivered.Dst}
	return (!f.Drops || ev.Reason != "") &&
		(f.Host == "" || named(ev.From) || named(ev.To)) &&
		(!f.Address.IsValid() || slices.ContainsFunc(ends, func(a netip.AddrPort) bool { return f.Address.Contains(a.Addr()) })) &&
		(f.Port == 0 || slices.ContainsFunc(ends, func(a netip.AddrPort) bool { return a.Port() == f.Port }))
}

func serveTrace(w http.ResponseWriter, r *http.Request, g Gateway) {
	var filter Filter
	request, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRequest)) // to its end, or a hang-up goes unnoticed
	if err == nil {
		err = json.Unmarshal(request, &filter)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	queue := backlog.New[Event](traceBacklog)
	detach, err := g.Trace(filter, queue)
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	defer detach()

	stream, enc := http.NewResponseController(w), json.NewEncoder(w)
	_ = stream.SetWriteDeadline(time.Time{}) // the reader may be a pager
	for stream.Flush() == nil {
		select {
		case <-r.Context().Done():
			return
		case <-queue.Ready():
		}
		events, lost := queue.Take()
		if lost > 0 {
			events = append(events, Event{Time: time.Now(), Verdict: Lost, Lost: lost})
		}
		for _, ev := range events {
			if enc.Encode(ev) != nil {
				return
			}
		}
	}
}

// Trace calls attached once the gateway is tracing, and then show for each
// event, until ctx ends or show fails.
func (c Client) Trace(ctx context.Context, f Filter, attached func(), show func(Event) error) error {
	body, err := c.do(ctx, http.MethodPost, "trace", f)
	if err != nil {
		return err
	}
	defer body.Close()
	attached()
	for dec := json.NewDecoder(body); ; {
		var ev Event
		if dec.Decode(&ev) != nil {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			return errors.New("the gateway has stopped")
		}
		if err := show(ev); err != nil {
			return err
		}
	}
}
