// Package voicebench measures "ces voice analyze" beside tshark, on the
// generated capture of a busy SIP trunk.
package voicebench

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"text/tabwriter"
	"time"

	"golang.org/x/sync/errgroup"

	"customeredge/testenv/internal/tshark"
)

const (
	rounds  = 3 // of ces; tshark is too slow for more than one
	stretch = 10

	speedTarget  = 20
	memoryTarget = 0.1
	growthTarget = 1.25 // the garbage collector's timing alone moves the peak by a tenth
)

// Options describe the capture.
type Options struct {
	CES       string
	Megabytes int64
	Lines     int // with a call on each at nearly all times
}

// A run is what a program cost.
type run struct {
	wall, cpu time.Duration
	peak      float64 // resident megabytes
	output    string  // the file with what it printed
}

// Bench prints the comparison. A missed target is only printed; it is an error
// if either program does not find what the capture holds.
func Bench(ctx context.Context, w io.Writer, o Options) error {
	if o.Megabytes < 1 || o.Lines < 1 || o.Lines > 2500 {
		return errors.New("the capture needs a megabyte or more, and 1 to 2500 lines")
	}
	dir, err := os.MkdirTemp("", "ces-voicebench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	file, err := os.Create(filepath.Join(dir, "trunk.pcap"))
	if err != nil {
		return err
	}
	want, length, err := generate(ctx, file, o.Lines, o.Megabytes*1e6)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	fmt.Fprintf(w, "%d MB: %v of %d lines, with %d calls, %d streams and %d RTP packets\n\n",
		o.Megabytes, length.Round(time.Second), o.Lines, want.calls, want.streams, want.packets)

	// A child's peak starts from ours, so no output is read until all have run.
	runs := make([]run, rounds)
	for i := range runs {
		if runs[i], err = measure(exec.CommandContext(ctx, o.CES, "voice", "analyze", "--json", file.Name()), dir); err != nil {
			return err
		}
	}
	slices.SortFunc(runs, func(a, b run) int { return cmp.Compare(a.wall, b.wall) })
	ours := runs[rounds/2]
	long, wantLong, err := measurePiped(ctx, o, dir)
	if err != nil {
		return err
	}
	peer, err := measure(exec.CommandContext(ctx, "tshark", tshark.Args(file.Name())...), dir)
	if err != nil {
		return err
	}
	if err := errors.Join(checkCES(ours, want), checkCES(long, wantLong), checkTshark(peer, want)); err != nil {
		return err
	}
	return report(w, ours, long, peer)
}

func measure(cmd *exec.Cmd, dir string) (run, error) {
	out, err := os.CreateTemp(dir, "output")
	if err != nil {
		return run{}, err
	}
	defer out.Close()
	var complaints strings.Builder
	cmd.Stdout, cmd.Stderr = out, &complaints
	start := time.Now()
	if err := cmd.Run(); err != nil {
		return run{}, fmt.Errorf("%s: %w\n%s", cmd, err, &complaints)
	}
	state := cmd.ProcessState
	return run{time.Since(start), state.UserTime() + state.SystemTime(), float64(state.SysUsage().(*syscall.Rusage).Maxrss) * 1024 / 1e6, out.Name()}, nil
}

// measurePiped spares the disk the long capture.
func measurePiped(ctx context.Context, o Options, dir string) (r run, want totals, err error) {
	cmd := exec.CommandContext(ctx, o.CES, "voice", "analyze", "--json", "-")
	pipe, err := cmd.StdinPipe()
	if err != nil {
		return r, want, err
	}
	var writer errgroup.Group
	writer.Go(func() (err error) {
		defer pipe.Close()
		want, _, err = generate(ctx, pipe, o.Lines, stretch*o.Megabytes*1e6)
		return err
	})
	r, err = measure(cmd, dir)
	err = errors.Join(err, writer.Wait())
	return r, want, err
}

func checkCES(r run, want totals) error {
	text, err := os.ReadFile(r.output)
	if err != nil {
		return err
	}
	var found struct {
		Calls   []struct{}
		Streams []struct{ Packets, Lost int64 }
	}
	if err := json.Unmarshal(text, &found); err != nil {
		return err
	}
	got := totals{calls: int64(len(found.Calls)), streams: int64(len(found.Streams))}
	for _, s := range found.Streams {
		got.packets += s.Packets
		got.lost += s.Lost
	}
	if got != want {
		return fmt.Errorf("ces found %+v in a capture of %+v", got, want)
	}
	return nil
}

func checkTshark(r run, want totals) error {
	text, err := os.ReadFile(r.output)
	if err != nil {
		return err
	}
	streams, err := tshark.Parse(string(text))
	var packets int64
	for _, s := range streams {
		packets += s.Packets
	}
	if err == nil && (int64(len(streams)) != want.streams || packets != want.packets) {
		err = fmt.Errorf("tshark found %d streams and %d packets in a capture of %+v", len(streams), packets, want)
	}
	return err
}

func report(w io.Writer, ours, long, peer run) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\tTime\tCPU time\tPeak memory")
	row := func(name string, r run) {
		fmt.Fprintf(table, "%s\t%.2f s\t%.2f s\t%.1f MB\n", name, r.wall.Seconds(), r.cpu.Seconds(), r.peak)
	}
	row("tshark", peer)
	row("ces", ours)
	row(fmt.Sprintf("ces, %d times as long, piped", stretch), long)
	verdict := map[bool]string{true: "met", false: "MISSED"}
	speed, memory, growth := peer.wall.Seconds()/ours.wall.Seconds(), ours.peak/peer.peak, long.peak/ours.peak
	fmt.Fprintf(table, "\nSpeed\t%.1f times tshark's\tat least %v\t%s\n", speed, speedTarget, verdict[speed >= speedTarget])
	fmt.Fprintf(table, "By CPU time\t%.1f times tshark's\t\t\n", peer.cpu.Seconds()/ours.cpu.Seconds())
	fmt.Fprintf(table, "Memory\t%.3f of tshark's\tat most %v\t%s\n", memory, memoryTarget, verdict[memory <= memoryTarget])
	fmt.Fprintf(table, "Growth\t%.2f times the memory\tat most %v\t%s\n", growth, growthTarget, verdict[growth <= growthTarget])
	return table.Flush()
}
