package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"customeredge/cmd/ces/internal/extract"
	"customeredge/cmd/ces/internal/report"
	"customeredge/internal/terminal"
	"customeredge/voice"
)

const maxAudioWarnings = 20

// An analysis hands the results of one run to its outputs.
type analysis struct {
	console  *terminal.Console
	reports  []report.Writer
	extracts []extract.Writer
	overview report.Overview
	warnings []string
	unheard  int // streams with a warning about their audio
	streams  int
}

func (f *analyzeFlags) analyze(ctx context.Context, stdout io.Writer, console *terminal.Console) error {
	a := &analysis{console: console, overview: report.Overview{Title: f.title()}}
	defer console.Clear()
	go limitGarbage(ctx)
	source := voice.Files(f.files...)
	if f.iface != "" {
		source = voice.Interface(f.iface)
	}
	o, err := &a.overview, a.open(f, stdout)
	options := a.options(f)
	if err == nil {
		o.Summary, err = voice.Analyze(ctx, source, options)
	}
	if err := errors.Join(err, toEach(a.extracts, extract.Writer.Close)); err != nil {
		return err
	}
	if len(f.compare) > 0 {
		if err := a.compare(ctx, source, voice.Files(f.compare...), options); err != nil {
			return err
		}
	}
	o.Summary.Warnings = append([]string{}, a.warnings...)
	console.Clear()
	return toEach(a.reports, func(w report.Writer) error { return w.Finish(*o) })
}

// title leaves out directories, as a report gets passed around.
func (f *analyzeFlags) title() string {
	switch {
	case f.iface != "":
		return f.iface
	case len(f.files) > 1:
		return fmt.Sprintf("%s and %d more", filepath.Base(f.files[0]), len(f.files)-1)
	case f.files[0] == "-":
		return "standard input"
	}
	return filepath.Base(f.files[0])
}

func (a *analysis) open(f *analyzeFlags, stdout io.Writer) error {
	audio := func(dir string) (extract.Writer, error) { return extract.NewAudio(dir, f.jitterBuffer, a.warnOfAudio) }
	err := errors.Join(
		addOutput(&a.reports, f.csv, report.NewCSV),
		addOutput(&a.reports, f.html, report.NewHTML),
		addOutput(&a.extracts, f.pcap, extract.NewPcaps),
		addOutput(&a.extracts, f.payloads, extract.NewPayloads),
		addOutput(&a.extracts, f.packets, extract.NewList),
		addOutput(&a.extracts, f.wav, audio),
	)
	// Last, so that the files are whole even if a pipe is closed early.
	if f.json {
		a.reports = append(a.reports, report.NewJSON(stdout))
	} else {
		a.reports = append(a.reports, report.NewTable(stdout))
	}
	return err
}

func addOutput[W any](outputs *[]W, name string, create func(string) (W, error)) error {
	if name == "" {
		return nil
	}
	w, err := create(name)
	if err == nil {
		*outputs = append(*outputs, w)
	}
	return err
}

func toEach[W any](outputs []W, give func(W) error) (err error) {
	for _, w := range outputs {
		err = errors.Join(err, give(w))
	}
	return err
}

func (a *analysis) options(f *analyzeFlags) voice.Options {
	o := voice.Options{MinLength: int(f.minLength), Warning: a.warn}
	for _, n := range f.payloadTypes {
		o.PayloadTypes = append(o.PayloadTypes, uint8(n))
	}
	if len(a.extracts) > 0 {
		o.Packet = func(p *voice.Packet) error {
			return toEach(a.extracts, func(w extract.Writer) error { return w.Packet(p) })
		}
	}
	o.Stream = func(s voice.Stream) error {
		a.streams++
		return errors.Join(
			toEach(a.extracts, func(w extract.Writer) error { return w.EndStream(s.ID) }),
			toEach(a.reports, func(w report.Writer) error { return w.Stream(s) }),
		)
	}
	o.Call = func(c voice.Call) error {
		a.overview.Totals.Add(c)
		if f.iface != "" {
			a.console.Notice(report.Line(c))
		}
		return errors.Join(
			toEach(a.extracts, func(w extract.Writer) error { return w.EndCall(c.Number) }),
			toEach(a.reports, func(w report.Writer) error { return w.Call(c) }),
		)
	}
	o.Reporter = func(r voice.Reporter) error {
		return toEach(a.reports, func(w report.Writer) error { return w.Reporter(r) })
	}
	announce := f.iface != ""
	o.Progress = func(p voice.Progress) {
		if announce {
			announce = false
			a.console.Notice("Capturing on " + f.iface + " until Ctrl-C.")
		}
		a.progress(p)
	}
	return o
}

func (a *analysis) progress(p voice.Progress) {
	text := fmt.Sprintf("%d packets; %d calls and %d streams have ended", p.Frames, a.overview.Totals.Calls, a.streams)
	if p.Total > 0 {
		text = fmt.Sprintf("%d%% of %.1f MB: %s", 100*p.Bytes/p.Total, float64(p.Total)/1e6, text)
	}
	a.console.Status(text)
}

func (a *analysis) compare(ctx context.Context, first, second voice.Source, options voice.Options) error {
	a.console.Status("comparing the two points")
	c, err := voice.Compare(ctx, first, second, options, func(p voice.Path) error {
		return toEach(a.reports, func(w report.Writer) error { return w.Path(p) })
	})
	if err != nil && ctx.Err() != nil {
		a.warn("stopped before the end of the comparison")
		err = nil
	}
	a.overview.Comparison = &c
	return err
}

func (a *analysis) warn(text string) {
	a.warnings = append(a.warnings, text)
	a.console.Notice("warning: " + text)
}

func (a *analysis) warnOfAudio(text string) {
	if a.unheard++; a.unheard <= maxAudioWarnings {
		a.warn(text)
	} else if a.unheard == maxAudioWarnings+1 {
		a.warn("further warnings about WAV files are left out")
	}
}
