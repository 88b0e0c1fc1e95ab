package report

import (
	"bufio"
	"bytes"
	"cmp"
	_ "embed" // for report.css
	"errors"
	"fmt"
	"html"
	"io"
	"os"
	"strings"
	"time"

	"customeredge/voice"
)

//go:embed report.css
var styles string

// A browser cannot show much more. Entries with a problem are counted apart,
// so that good calls do not crowd them out.
const (
	maxEntries     = 1000 // of each section
	maxCallStreams = 64
	maxSoundBytes  = 64 << 20
	maxTextBytes   = 32 << 20
)

// A stream has a problem if a window reaches one of these.
const (
	badLossPercent = 1
	badJitterMs    = 30
)

// The policy lets the page run and fetch nothing, whatever it holds.
const pageHead = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; media-src data:">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Calls in %s</title>
`

// NewHTML returns a Writer of one page that needs no other file and no script.
// If sounds is not empty, the page plays the WAV files that are put there before each call.
func NewHTML(name, sounds string) (Writer, error) {
	// An earlier report stays until Finish, as the run may yet fail.
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE, 0o666)
	h := &htmlWriter{file: f, sounds: sounds, waiting: map[uint64]*callStreams{}}
	h.legs.out = h.addCall
	h.ended = newQueue(h.legs.add)
	return h, err
}

type htmlWriter struct {
	file                             *os.File
	calls, streams, reporters, paths section
	waiting                          map[uint64]*callStreams // for their call
	ended                            queue[voice.Call]
	legs                             legs
	sounds                           string
	soundBytes, textBytes            int64 // in the page so far
}

type callStreams struct {
	shown   []voice.Stream
	omitted int
	bad     bool
}

// A section is a list of entries under one heading.
type section struct {
	spool
	good, bad int
}

// add has draw write an entry, if there is room for it.
func (s *section) add(bad bool, draw func(*markup)) error {
	n := &s.good
	if bad {
		n = &s.bad
	}
	if *n++; *n > maxEntries {
		return nil
	}
	var m markup
	draw(&m)
	_, err := m.WriteTo(s)
	return err
}

func (s *section) print(w io.Writer, title string, heading []string) error {
	if s.good+s.bad == 0 {
		return nil
	}
	var before, after markup
	before.printf("<h2>%s</h2>\n", title)
	if heading != nil {
		before.printf(`<div class="card scroll"><table>`)
		before.row("th", heading)
		after.printf("</table></div>\n")
	}
	if good, bad := max(s.good-maxEntries, 0), max(s.bad-maxEntries, 0); good+bad > 0 {
		after.printf("<p class=dim>%d more are left out, %d of them with a problem. JSON and CSV have them all.</p>\n", good+bad, bad)
	}
	return errors.Join(before.writeTo(w), s.copyTo(w), after.writeTo(w))
}

func troubled(s voice.Stream) bool {
	if len(s.Diagnosis) > 0 {
		return true
	}
	for _, w := range s.Windows {
		if w.LossPercent >= badLossPercent || w.JitterMs != nil && *w.JitterMs >= badJitterMs {
			return true
		}
	}
	return false
}

func (h *htmlWriter) Stream(s voice.Stream) error {
	bad := troubled(s)
	if s.Call == 0 {
		return h.streams.add(bad, func(m *markup) {
			m.open(bad, h.streams.good+h.streams.bad, "stream-"+count(s.ID))
			m.printf("<b>%d</b><span>%s → %s</span><span class=dim>%s</span>", s.ID, s.Source, s.Destination, clock(s.Start))
			m.tag(false, s.Codec)
			m.quality([]voice.Stream{s})
			m.printf("</summary>")
			m.findings(s.Diagnosis)
			m.streams([]voice.Stream{s})
			m.printf("</details>\n")
		})
	}
	if h.waiting[s.Call] == nil {
		h.waiting[s.Call] = new(callStreams)
	}
	c := h.waiting[s.Call]
	if c.bad = c.bad || bad; len(c.shown) < maxCallStreams {
		c.shown = append(c.shown, s)
	} else {
		c.omitted++
	}
	return nil
}

func (h *htmlWriter) Call(c voice.Call) error { return h.ended.add(c.Number, c) }

func (h *htmlWriter) addCall(c voice.Call) error {
	var streams callStreams
	if waiting := h.waiting[c.Number]; waiting != nil {
		streams = *waiting
	}
	delete(h.waiting, c.Number)
	bad := streams.bad || c.OneWay || c.Category == voice.Failed || len(c.Diagnosis) > 0
	return h.calls.add(bad, func(m *markup) {
		m.open(bad, h.calls.good+h.calls.bad, "call-"+count(c.Number))
		m.printf("<b>%d</b><span><bdi>%s</bdi> → <bdi>%s</bdi></span><span class=dim>%s</span>", c.Number, party(c.Caller), party(c.Callee), clock(c.Messages[0].Time))
		m.tag(c.Category == voice.Failed, category(c.Category))
		m.tag(c.OneWay || len(c.Diagnosis) > 0, remarks(c))
		m.quality(streams.shown)
		m.printf("</summary>")
		m.findings(c.Diagnosis)
		facts(m, callFacts(), c)
		h.players(m, c)
		m.streams(streams.shown)
		if streams.omitted > 0 {
			m.printf("<p class=dim>%d more streams are left out.</p>", streams.omitted)
		}
		m.ladder(c, streams.shown)
		h.messages(m, c)
		m.printf("</details>\n")
	})
}

func (h *htmlWriter) Reporter(r voice.Reporter) error {
	return h.reporters.add(false, func(m *markup) { m.row("td", reporterColumns().row(r)) })
}

func (h *htmlWriter) Hop(p voice.Hop) error {
	bad := p.LossPercent >= badLossPercent || worst(p).LossPercent >= badLossPercent
	return h.paths.add(bad, func(m *markup) {
		n := h.paths.good + h.paths.bad
		m.open(bad, n, "hop-"+count(n))
		whose := when(p.Call != 0, fmt.Sprintf("call %d, from the %s", p.Call, p.Sender))
		m.printf("<b>%d → %d</b><span>%s</span>", p.From.Point, p.To.Point, cmp.Or(whose, when(p.Stream != 0, "stream "+count(p.Stream)), ssrc(p.SSRC)))
		m.tag(bad, fmt.Sprintf("%.1f%% lost, %.1f ms", p.LossPercent, p.DelayMs))
		m.printf("</summary><div class=scroll><table>")
		m.row("th", pathColumns().names())
		m.row("td", pathColumns().row(p))
		m.printf("</table></div>")
		m.hopCharts(p)
		m.printf("</details>\n")
	})
}

func (h *htmlWriter) Finish(o Overview) error {
	if err := errors.Join(h.ended.flush(), h.legs.release(0)); err != nil {
		return err
	}
	var m markup
	m.printf(pageHead, o.Title)
	m.WriteString("<style>\n" + styles + "</style>\n")
	m.printf("<h1>Calls in %s</h1>\n<div class=card>", o.Title)
	facts(&m, overviewColumns(), o)
	m.printf("</div>\n")
	for _, warning := range o.Summary.Warnings {
		m.printf("<p class=warning>Warning: %s</p>\n", warning)
	}
	m.breakdown(&o.Breakdown)
	var contacts section
	for _, c := range o.Contacts {
		if err := contacts.add(c.Failed > 0, func(m *markup) { m.contact(c) }); err != nil {
			return err
		}
	}
	m.printf("<p class=dim>MOS is estimated from loss and delay by the E-model.</p>\n")
	m.printf(`<input type=checkbox id=problems> <label for=problems>Only those with a problem</label>`)
	if info, err := h.file.Stat(); err == nil && info.Mode().IsRegular() {
		mode := info.Mode().Perm()
		if h.soundBytes > 0 { // what people said is for the owner alone
			mode &= 0o700
		}
		if err := errors.Join(h.file.Truncate(0), h.file.Chmod(mode)); err != nil {
			return err
		}
	}
	w := bufio.NewWriter(h.file)
	return errors.Join(
		m.writeTo(w),
		h.paths.print(w, "From point to point", nil),
		h.calls.print(w, "Calls", nil),
		h.streams.print(w, "Streams of no call", nil),
		contacts.print(w, "Registrations and OPTIONS", contactColumns().names()),
		h.reporters.print(w, "RTCP with no stream", reporterColumns().names()),
		w.Flush(), h.file.Close(),
	)
}

func callFacts() columns[voice.Call] {
	who := func(p voice.Party) string {
		return strings.TrimSpace(p.Name+" "+p.URI) + " at " + p.Address.String() + when(p.Agent != "", " ("+p.Agent+")")
	}
	after := func(c voice.Call, t time.Time) string { return when(!t.IsZero(), offset(t.Sub(c.Messages[0].Time))) }
	return columns[voice.Call]{
		{"Caller", func(c voice.Call) string { return who(c.Caller) }},
		{"Callee", func(c voice.Call) string { return who(c.Callee) }},
		{"Call-ID", func(c voice.Call) string { return c.ID }},
		{"Rang", func(c voice.Call) string { return after(c, c.Rang) }},
		{"Answered", func(c voice.Call) string { return after(c, c.Answered) }},
		{"Caller's voice", func(c voice.Call) string { return after(c, c.CallerVoice) }},
		{"Callee's voice", func(c voice.Call) string { return after(c, c.CalleeVoice) }},
		{"Ended", func(c voice.Call) string { return when(!c.Ended.IsZero(), after(c, c.Ended)+", ") + ending(c) }},
		{"Time to voice", func(c voice.Call) string { return delay(c.TimeToVoice) }},
		{"Codecs", func(c voice.Call) string { return strings.Join(c.Codecs, ", ") }},
	}
}

func offset(d time.Duration) string { return fmt.Sprintf("%+.3f s", d.Seconds()) }

// A markup is HTML being written.
type markup struct{ bytes.Buffer }

// printf escapes every argument but numbers, so only the format is markup.
func (m *markup) printf(format string, args ...any) {
	escaped := make([]any, len(args))
	for i, arg := range args {
		switch arg.(type) {
		case int, uint64, float64:
			escaped[i] = arg
		default:
			escaped[i] = html.EscapeString(fmt.Sprint(arg))
		}
	}
	fmt.Fprintf(m, format, escaped...)
}

func (m *markup) writeTo(w io.Writer) error {
	_, err := m.WriteTo(w)
	return err
}

// open starts the nth entry of a section. The first is shown unfolded.
func (m *markup) open(bad bool, nth int, id string) {
	m.printf(`<details class="card %s" id="%s" %s><summary>`, when(bad, "problem"), id, when(nth == 1, "open"))
}

func (m *markup) tag(bad bool, text string) {
	if text != "" {
		m.printf(`<span class="tag %s">%s</span>`, when(bad, "bad"), text)
	}
}

func (m *markup) row(element string, cells []string) {
	m.printf("<tr>")
	for _, cell := range cells {
		m.printf("<%s>%s", element, cell)
	}
	m.printf("</tr>\n")
}

func facts[T any](m *markup, list columns[T], v T) {
	m.printf("<dl>")
	for _, c := range list {
		if value := c.value(v); value != "" {
			m.printf("<dt>%s<dd>%s", c.name, value)
		}
	}
	m.printf("</dl>")
}

// quality tags an entry with its worst stream.
func (m *markup) quality(streams []voice.Stream) {
	var lossPercent float64
	var mos *float64
	bad := false
	for _, s := range streams {
		lossPercent, bad = max(lossPercent, min(s.LossPercent+s.LostAfterPercent, 100)), bad || troubled(s)
		if s.MOS != nil && (mos == nil || *s.MOS < *mos) {
			mos = s.MOS
		}
	}
	m.tag(bad, when(len(streams) > 0, fmt.Sprintf("%.1f%% lost", lossPercent)+optional(", MOS about %.1f", mos)))
}

func (m *markup) streams(streams []voice.Stream) {
	if len(streams) == 0 {
		return
	}
	table := streamColumns()
	m.printf("<div class=scroll><table>")
	m.row("th", table.names())
	for _, s := range streams {
		m.row("td", table.row(s))
	}
	m.printf("</table></div>")
	for _, s := range streams {
		for _, note := range asides(s) {
			m.printf("<p>Stream %d: %s</p>", s.ID, note)
		}
	}
	m.charts(streams)
}
