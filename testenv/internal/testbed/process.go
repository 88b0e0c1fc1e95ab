package testbed

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"
)

// maxOutput is how much of a program's latest output can be waited for. Its log
// has all of it.
const maxOutput = 1 << 20

// A Process is a program running in the background on a host.
type Process struct {
	name string
	proc *os.Process
	kill context.CancelFunc
	done chan struct{}
	err  error // set before done is closed
	out  output
}

// Start starts a program that runs until it is stopped or the bed is closed.
// Its standard output and error go to NAME.log in the host's folder.
func (h *Host) Start(name string, args ...string) (*Process, error) {
	log, err := h.openLog(filepath.Base(name))
	if err != nil {
		return nil, err
	}
	fmt.Fprintln(log, "$", commandLine(name, args))
	ctx, kill := context.WithCancel(context.Background())
	p := &Process{
		name: filepath.Base(name) + " on " + h.Name,
		kill: kill,
		done: make(chan struct{}),
		out:  output{log: log, grown: make(chan struct{})},
	}
	cmd := h.command(ctx, name, args)
	cmd.Stdout, cmd.Stderr = &p.out, &p.out
	started := make(chan struct{})
	go func() {
		defer close(p.done)
		defer log.Close()
		// The program is killed when the thread that started it ends, so the
		// same thread waits for it.
		p.err = h.Enter(func() error {
			if err := cmd.Start(); err != nil {
				return err
			}
			p.proc = cmd.Process
			close(started)
			return cmd.Wait()
		})
		fmt.Fprintln(log, "\n$ # ended:", cmd.ProcessState) // a program that is killed leaves no other trace
	}()
	select {
	case <-started:
	case <-p.done:
	}
	if p.proc == nil {
		kill()
		return nil, fmt.Errorf("start %s: %w", p.name, p.err)
	}
	h.bed.own(p)
	return p, nil
}

// PID returns the process ID.
func (p *Process) PID() int { return p.proc.Pid }

// Signal sends a signal to the program.
func (p *Process) Signal(sig os.Signal) error { return p.proc.Signal(sig) }

// Freeze sends SIGSTOP, and waits until every thread has stopped. SIGCONT lets the program go on.
func (p *Process) Freeze(ctx context.Context) error {
	if err := p.Signal(syscall.SIGSTOP); err != nil {
		return err
	}
	return p.Until(ctx, func() error {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", p.PID())) // the pattern is well-formed
		for _, path := range threads {
			if stat, _ := os.ReadFile(path); !bytes.Contains(stat, []byte(") T ")) {
				return fmt.Errorf("a thread of %s still runs: %s", p.name, stat)
			}
		}
		return nil
	})
}

// Done is closed when the program has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait waits for the program to end, and returns nil if it succeeded.
func (p *Process) Wait(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, runLimit)
	defer cancel()
	select {
	case <-p.done:
		if p.err != nil {
			return p.ended()
		}
		return nil
	case <-ctx.Done():
		return fmt.Errorf("%s is still running: %w", p.name, context.Cause(ctx))
	}
}

// Stop sends SIGTERM and waits. It returns nil if the program then exits with
// status 0, and kills one that does not end.
func (p *Process) Stop(ctx context.Context) error {
	defer p.Kill()
	if err := p.Signal(syscall.SIGTERM); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	return p.Wait(ctx)
}

// Kill sends SIGKILL to the program and its children, and waits for its end.
func (p *Process) Kill() {
	p.kill()
	<-p.done
}

// Close is Kill as an [io.Closer].
func (p *Process) Close() error {
	p.Kill()
	return nil
}

// Output returns what the program has written to standard output and error.
func (p *Process) Output() string {
	text, _ := p.out.snapshot()
	return text
}

// WaitOutput waits until the output matches a regular expression, and returns
// the match and its groups.
func (p *Process) WaitOutput(ctx context.Context, pattern string) ([]string, error) {
	re, err := regexp.Compile(pattern)
	if err != nil {
		return nil, err
	}
	ctx, cancel := p.whileRunning(ctx)
	defer cancel()
	for {
		over := context.Cause(ctx) // read first, so that last words count
		text, grown := p.out.snapshot()
		if m := re.FindStringSubmatch(text); m != nil {
			return m, nil
		}
		if over != nil {
			return nil, fmt.Errorf("waiting for %q from %s: %w", pattern, p.name, over)
		}
		select {
		case <-grown:
		case <-ctx.Done():
		}
	}
}

// Until is like the function [Until], but gives up if the program ends.
func (p *Process) Until(ctx context.Context, check func() error) error {
	ctx, cancel := p.whileRunning(ctx)
	defer cancel()
	return Until(ctx, check)
}

// whileRunning returns a context that ends with the program or after Patience.
func (p *Process) whileRunning(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, stop := context.WithTimeout(ctx, Patience)
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		select {
		case <-p.done:
			cancel(p.ended())
		case <-ctx.Done():
			cancel(nil)
		}
	}()
	return ctx, stop
}

func (p *Process) ended() error {
	err := p.err
	if err == nil {
		err = errors.New("exit status 0")
	}
	return fmt.Errorf("%s ended: %w\n%s", p.name, err, tail(p.Output(), 10))
}

// output takes what a program writes, and wakes those who wait for it.
type output struct {
	log *os.File

	mu    sync.Mutex
	text  []byte
	grown chan struct{} // closed and replaced at each write
}

func (o *output) Write(b []byte) (int, error) {
	n, err := o.log.Write(b)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.text = append(o.text, b...)
	o.text = o.text[max(0, len(o.text)-maxOutput):]
	close(o.grown)
	o.grown = make(chan struct{})
	return n, err
}

func (o *output) snapshot() (text string, grown <-chan struct{}) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return string(o.text), o.grown
}
