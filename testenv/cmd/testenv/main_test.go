package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket/pcapgo"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

var build = sync.OnceValues(func() (string, error) { return bedtest.Build("customeredge/testenv/cmd/testenv") })

// A user runs the real binary on one named bed.
type user struct {
	*testing.T
	binary, ces, bed string
}

func newUser(t *testing.T, bed string) user {
	t.Helper()
	bedtest.Need(t, "unbound", "vsftpd", "kamailio", "curl")
	binary, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return user{t, binary, bedtest.CES(t), fmt.Sprint("test", os.Getpid(), "-", bed)}
}

func (u user) command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	u.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, u.binary, append([]string{"--name", u.bed, "--ces", u.ces}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // a job of its own, as in a shell
	cmd.WaitDelay = 10 * time.Second
	return cmd
}

// expect runs a command, checks its exit status and output, and returns that.
func (u user) expect(status int, pattern string, args ...string) string {
	u.Helper()
	cmd := u.command(args...)
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || !regexp.MustCompile(pattern).Match(out) {
		u.Fatalf("testenv %q: %v\n%s\nwant status %d and %q", args, err, out, status, pattern)
	}
	return string(out)
}

// background starts a command and waits until it has printed ready.
func (u user) background(ready string, args ...string) *exec.Cmd {
	u.Helper()
	cmd := u.command(args...)
	r, err := cmd.StdoutPipe()
	if err != nil {
		u.Fatal(err)
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		u.Fatal(err)
	}
	var out strings.Builder
	for !strings.Contains(out.String(), ready) {
		if _, err := io.CopyN(&out, r, 1); err != nil {
			u.Fatalf("testenv %q ended before %q: %v\n%s", args, ready, cmd.Wait(), &out)
		}
	}
	return cmd
}

func (u user) up(flags ...string) *exec.Cmd {
	u.Helper()
	// After a test that passes, there is nothing to take down.
	u.Cleanup(func() { _ = testbed.Down(context.Background(), u.bed) })
	return u.background(" is up", append([]string{"up"}, flags...)...)
}

func (u user) ctrlC(cmd *exec.Cmd) error {
	return errors.Join(syscall.Kill(-cmd.Process.Pid, syscall.SIGINT), cmd.Wait())
}

// traces returns a path for each namespace, folder and process of the bed.
func (u user) traces() []string {
	u.Helper()
	spaces, _ := filepath.Glob("/run/netns/ces-" + u.bed + ".*")
	procs, _ := filepath.Glob("/proc/[0-9]*/ns/net")
	traces := append([]string{"/run/ces-testbed/" + u.bed}, spaces...)
	for _, space := range spaces {
		want, _ := os.Stat(space)
		for _, proc := range procs {
			if got, err := os.Stat(proc); err == nil && os.SameFile(got, want) {
				traces = append(traces, proc)
			}
		}
	}
	if len(spaces) == 0 || len(traces) == 1+len(spaces) {
		u.Fatalf("the bed has no namespaces or no processes: %v", traces)
	}
	return traces
}

func (u user) expectGone(traces []string) {
	u.Helper()
	for _, path := range traces {
		if _, err := os.Stat(path); err == nil {
			u.Errorf("%s remains", path)
		}
	}
}

func TestTwoBedsAtOnce(t *testing.T) {
	// One name is the start of the other.
	one, two := newUser(t, "bed"), newUser(t, "bed-2")
	first, second := one.up(), two.up("--fast-path=false")
	one.expect(1, "already exists", "up")
	one.expect(0, fmt.Sprintf(`(?s)%s +%d .*hosta.*%s +%d `, one.bed, first.Process.Pid, two.bed, second.Process.Pid), "list")
	one.expect(0, `^hostb sees 198\.18\.`, "exec", "hosta", "curl", "-sSm20", "http://hostb.cesb.test/")
	two.expect(0, `"fast_path": ?false`, "exec", "gwa", two.ces, "status", "-c", "ces.yaml", "--json")

	traces := one.traces()
	if err := one.ctrlC(first); err != nil {
		t.Errorf("up after Ctrl-C: %v", err)
	}
	one.expectGone(traces)
	two.expect(0, `^hostb sees 198\.18\.`, "exec", "hosta", "curl", "-sSm20", "http://hostb.cesb.test/")

	traces = two.traces()
	two.expect(0, "^$", "down")
	two.expectGone(traces)
	if err := second.Wait(); err != nil {
		t.Errorf("up after down: %v", err)
	}
}

func TestDownAfterTheOwnerIsKilled(t *testing.T) {
	u := newUser(t, "killed")
	owner := u.up("--bare")
	u.background("here", "exec", "hosta", "sh", "-c", "echo here; exec sleep 600")
	traces := u.traces()
	if err := owner.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	_ = owner.Wait() // it reports the signal

	u.expect(0, u.bed+" +gone", "list")
	u.expect(1, "already exists", "up")
	u.expect(0, "^$", "down")
	u.expectGone(traces)
	u.expect(1, "no such bed", "down")
}

func TestCtrlCDuringStart(t *testing.T) {
	bedtest.Need(t, "ip")
	u := newUser(t, "early")
	u.ces = script(t, `exec sleep 600`)
	owner := u.command("up")
	if err := owner.Start(); err != nil {
		t.Fatal(err)
	}
	err := testbed.Until(t.Context(), func() error {
		if out, _ := exec.Command("ip", "netns", "pids", "ces-"+u.bed+".gwa").Output(); len(out) == 0 {
			return errors.New("nothing runs on gwa")
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	traces := u.traces()
	if err := u.ctrlC(owner); owner.ProcessState.ExitCode() != 1 {
		t.Errorf("up: %v, want status 1", err)
	}
	u.expectGone(traces)
}

func TestWorkingOnAHost(t *testing.T) {
	bedtest.Need(t, "tcpdump", "bash", "ip")
	u := newUser(t, "work")
	u.up("--bare")

	u.expect(7, "^hosta\nnameserver 10.1.0.1\n$", "exec", "hosta", "sh", "-c", "uname -n; cat /etc/resolv.conf; exit 7")
	u.expect(0, `^\$HOME; -n\n$`, "exec", "hosta", "--", "echo", "$HOME;", "-n")
	u.expect(1, `no host "\.\./x"; it has .*hosta`, "exec", "../x", "true")
	u.expect(1, "not found", "exec", "hosta", "no-such-program")
	u.expect(1, "bad bed name", "--name", "..", "down")

	shell := u.command("shell", "twin")
	shell.Stdin = strings.NewReader("ip -brief address show eth0")
	if out, err := shell.CombinedOutput(); !strings.Contains(string(out), "10.1.0.120/24") {
		t.Errorf("shell: %v\n%s", err, out)
	}

	file := filepath.Join(t.TempDir(), "dns.pcap")
	saved := u.background("listening on", "capture", "dns", "eth0", "-f", "udp port 53", "-w", file)
	u.expect(0, "^203.0.113.80 ", "exec", "hostd", "getent", "hosts", "far.public.test")
	if err := testbed.Until(t.Context(), func() error { return hasPacket(file, "\x03far\x06public") }); err != nil {
		t.Error(err)
	}
	if err := u.ctrlC(saved); err != nil {
		t.Errorf("capture: %v", err)
	}
}

// hasPacket returns nil if the first packet of a pcap file contains text.
func hasPacket(file, text string) error {
	f, err := os.Open(file)
	if err != nil {
		return err
	}
	defer f.Close()
	r, err := pcapgo.NewReader(f)
	if err != nil {
		return err
	}
	data, _, err := r.ReadPacketData()
	if err == nil && !strings.Contains(string(data), text) {
		err = fmt.Errorf("captured %q", data)
	}
	return err
}

func TestDemo(t *testing.T) {
	bedtest.Need(t, "baresip", "dig")
	t.Log(newUser(t, "demo").expect(0, "All 7 steps passed", "demo"))
}

func TestDemoFailsWhenAPortIsOpen(t *testing.T) {
	bedtest.Need(t, "baresip", "dig")
	u := newUser(t, "demo")
	u.ces = script(t, `[ "$1" = run ] && sed -i s/8000-8100/8000-9000/ "$3"; exec '`+u.ces+`' "$@"`)
	u.expect(1, "step 6 failed: the connection got through", "demo")
}

func TestAnInterruptedDemoLeavesNothing(t *testing.T) {
	bedtest.Need(t, "baresip", "dig")
	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		u := newUser(t, "demo")
		demo := u.background("alice dials", "demo")
		beds, err := testbed.List()
		i := slices.IndexFunc(beds, func(b testbed.Info) bool { return b.Owner == demo.Process.Pid })
		if i < 0 {
			t.Fatalf("the demo's bed is not among %v, %v", beds, err)
		}
		u.bed = beds[i].Name
		traces := u.traces()
		if err := demo.Process.Signal(sig); err != nil {
			t.Fatal(err)
		}
		if demo.Wait() == nil {
			t.Errorf("the demo succeeded after the signal %q", sig)
		}
		if sig == syscall.SIGKILL {
			bedtest.Wire(t, new(testbed.Topology)) // the next bed clears up
		}
		u.expectGone(traces)
	}
}

func TestBenchRuns(t *testing.T) {
	bedtest.Need(t, "iperf3", "nft", "tc")
	u := newUser(t, "bench")
	u.expect(0, `(?s)Bulk TCP.*ces / nftables NAT +\d.*172-byte UDP.*ces / plain routing +\d`, "bench", "tcp", "udp", "--rounds=1", "--time=1s")
	u.expect(1, "at least one round", "bench", "--rounds=0")
	u.expect(1, `invalid argument "sctp"`, "bench", "sctp")
}

// script returns the path of a new shell script.
func script(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "ces")
	if err := os.WriteFile(path, []byte("#!/bin/sh\n"+text+"\n"), 0o755); err != nil {
		t.Fatal(err)
	}
	return path
}
