// Package guest runs Debian, with its own kernel and systemd, in a virtual machine.
// The processor is emulated, so a guest shows what works and never how fast.
//
// A guest has no network but the cards that it is given, and forgets what it
// wrote to its disk when it is closed. Building and running one needs root.
package guest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// bootLimit bounds a boot. Only a failure takes that long.
const bootLimit = 5 * time.Minute

// Options describe a guest.
type Options struct {
	Kernel string   // "6.1" or "6.12"
	Shares []string // directories that it can read, at the same absolute paths
	Cards  []Card
}

// A Card is a virtio network card.
type Card struct {
	Name string   // in the guest
	Tap  *os.File // its other side
}

// A Guest is a running virtual machine. Use it from one goroutine.
type Guest struct {
	shares  []string
	shell   *shell
	console *console
	kill    context.CancelFunc
	done    chan struct{}
}

// Boot starts a guest, and waits until systemd has started every unit. The first
// call on a machine builds the image.
func Boot(ctx context.Context, opt Options) (*Guest, error) {
	img, err := cachedImage(ctx)
	if err != nil {
		return nil, err
	}
	if _, err := os.Stat(img.kernel(opt.Kernel)); err != nil {
		return nil, fmt.Errorf("the kernel %q is none of %s", opt.Kernel, kernels)
	}
	g, err := start(img, opt)
	if err != nil {
		return nil, err
	}
	if err := g.awaitBoot(ctx); err != nil {
		defer g.Close()
		return nil, fmt.Errorf("boot %s: %w\n%s", opt.Kernel, err, g.Console())
	}
	return g, nil
}

func start(img image, opt Options) (*Guest, error) {
	sh, port, err := newShell()
	if err != nil {
		return nil, err
	}
	ctx, kill := context.WithCancel(context.Background())
	g := &Guest{shares: opt.Shares, shell: sh, console: &console{panicked: kill}, kill: kill, done: make(chan struct{})}

	cmd := qemu(ctx, img, opt, port)
	cmd.Stdout, cmd.Stderr = g.console, g.console
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET, Setpgid: true, Pdeathsig: syscall.SIGKILL}
	go func() {
		// qemu is killed when the thread that started it ends.
		runtime.LockOSThread()
		defer close(g.done)
		defer port.Close() // which ends any wait for the shell
		fmt.Fprintln(g.console, "qemu ended:", cmd.Run())
	}()
	return g, nil
}

func qemu(ctx context.Context, img image, opt Options, shellPort *os.File) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "qemu-system-x86_64")
	add := func(format string, args ...any) {
		for option := range strings.Lines(fmt.Sprintf(format, args...)) {
			name, value, _ := strings.Cut(strings.TrimSpace(option), " ")
			cmd.Args = append(cmd.Args, name, value)
		}
	}
	pass := func(f *os.File) (fd int) {
		cmd.ExtraFiles = append(cmd.ExtraFiles, f)
		return unix.Stderr + len(cmd.ExtraFiles)
	}
	cmd.Args = append(cmd.Args, "-nodefaults")
	add(`-accel tcg
		-cpu Nehalem,+rdrand
		-m 2G
		-display none
		-serial stdio
		-kernel %s
		-initrd %s
		-drive file=%s,format=raw,if=virtio,snapshot=on
		-chardev socket,id=shell,fd=%d
		-device virtio-serial
		-device virtserialport,chardev=shell,name=shell`,
		img.kernel(opt.Kernel), img.initrd(opt.Kernel), img.disk(), pass(shellPort))
	for i, dir := range opt.Shares {
		add("-virtfs local,mount_tag=share%d,path=%s,security_model=none,readonly=on", i, dir)
	}
	var names []string
	for _, card := range opt.Cards {
		add("-netdev tap,id=%s,fd=%d", card.Name, pass(card.Tap))
		add("-device virtio-net,netdev=%s,romfile=", card.Name)
		names = append(names, card.Name)
	}
	// A busy machine can delay the timer that the kernel checks as it boots.
	add(`-append console=ttyS0 quiet no_timer_check mitigations=off net.ifnames=0 cards="%s"`, strings.Join(names, " "))
	return cmd
}

func (g *Guest) awaitBoot(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, bootLimit)
	defer cancel()
	if err := g.shell.awaitBoot(ctx); err != nil {
		return err
	}
	_, err := g.Output(ctx, `
		systemctl is-system-running --wait || { systemctl --failed; exit 1; }
		i=0
		for dir; do
			mount --mkdir -t 9p -o ro,cache=loose,msize=512000 share$i "$dir"
			i=$((i + 1))
		done`, g.shares...)
	return err
}

// Reboot has systemd restart the guest, and waits as [Boot] does.
func (g *Guest) Reboot(ctx context.Context) error {
	if err := g.shell.send("exec systemctl reboot"); err != nil {
		return err
	}
	return g.awaitBoot(ctx)
}

// Console returns what the kernel and qemu have printed.
func (g *Guest) Console() string { return g.console.String() }

// Close kills the guest, with no shutdown.
func (g *Guest) Close() error {
	g.kill()
	<-g.done
	return g.shell.conn.Close()
}
