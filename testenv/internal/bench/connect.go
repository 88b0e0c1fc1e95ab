package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"customeredge/testenv/internal/testbed"
)

// Three hosts use more ports than ces has to give, so it must keep taking them back
// from closed connections. Their tuples still fit in a conntrack table of the usual
// size.
const (
	callingHosts = 3
	firstPort    = 8000
	calledPorts  = 4

	openAtOnce = 64
)

// connectors returns the ways to admit and translate new connections.
func connectors() []contender {
	both := forwarders()[:2]
	for i, c := range both {
		both[i].topology = func() *testbed.Topology {
			t := c.topology()
			for ifc := &t.Node(client).Interfaces[0]; len(ifc.Addrs) < callingHosts; {
				last := ifc.Addrs[len(ifc.Addrs)-1]
				ifc.Addrs = append(ifc.Addrs, netip.PrefixFrom(last.Addr().Next(), last.Bits()))
			}
			return t
		}
	}
	translated := both[0].verify
	both[0].verify = func(ctx context.Context, bed *testbed.Bed, connections float64) error {
		s, err := bed.Gateway(middle).Status(ctx)
		if err == nil && float64(s.EnginePackets) < connections {
			err = fmt.Errorf("the engine saw %d packets of %.0f connections", s.EnginePackets, connections)
		}
		return errors.Join(err, withinLimits(s), translated(ctx, bed, connections))
	}
	return both
}

// newConnections counts connections that open, bring one byte from the server
// and close. It fails if one does. Each end is a thread that calls the kernel
// directly, to cost as little as it can beside the gateway.
func newConnections(ctx context.Context, bed *testbed.Bed, length time.Duration) (w work, err error) {
	// With no processor idle, Go would take theirs away at nearly every call.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), 4))
	serving, stop := context.WithCancel(ctx)
	defer stop()
	group, serving := errgroup.WithContext(serving)
	ready := make(chan struct{})
	group.Go(func() error { return bed.Host(server).Do(func() error { return greetAll(serving, ready) }) })
	select {
	case <-ready:
		d := dialer{from: bed.Host(client).Interfaces[0].Addrs, to: bed.Host(server).Addr()}
		start := time.Now()
		err = bed.Host(client).Do(func() error { return d.dialUntil(serving, start.Add(length)) })
		w = work{float64(d.inTime), length.Seconds()}
	case <-serving.Done():
	}
	stop()
	return w, errors.Join(err, group.Wait(), ctx.Err())
}

// greetAll sends a byte on each connection and closes it, until ctx ends.
func greetAll(ctx context.Context, ready chan<- struct{}) error {
	p, err := newPoller()
	if err != nil {
		return err
	}
	defer p.close()
	for i := range calledPorts {
		fd, err := p.socket()
		if err == nil {
			err = errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
				unix.Bind(fd, &unix.SockaddrInet4{Port: firstPort + i}), unix.Listen(fd, 16*openAtOnce), p.watch(fd))
		}
		if err != nil {
			return fmt.Errorf("listen: %w", err)
		}
	}
	close(ready)
	for ctx.Err() == nil && err == nil {
		err = p.each(func(listener int) error {
			fd, _, err := unix.Accept4(listener, unix.SOCK_CLOEXEC)
			if err != nil {
				return os.NewSyscallError("accept", err)
			}
			defer unix.Close(fd)
			return os.NewSyscallError("send", unix.Send(fd, []byte{0}, unix.MSG_MORE)) // with the FIN
		})
	}
	return err
}

// A dialer keeps openAtOnce connections going.
type dialer struct {
	from []netip.Prefix
	to   netip.Addr

	dialled int
	inTime  int // how many were done by the end
}

func (d *dialer) dialUntil(ctx context.Context, end time.Time) error {
	p, err := newPoller()
	if err != nil {
		return err
	}
	defer p.close()
	for i := 0; i < openAtOnce && err == nil; i++ {
		err = d.dial(p)
	}
	for buf := make([]byte, 2); len(p.open) > 0 && ctx.Err() == nil && err == nil; {
		late := time.Since(end)
		if late > testbed.Patience {
			return fmt.Errorf("%d connections got no answer", len(p.open))
		}
		err = p.each(func(fd int) error {
			n, err := unix.Read(fd, buf)
			p.forget(fd)
			if n != 1 {
				return errors.Join(errors.New("a connection brought nothing"), err)
			}
			if late > 0 {
				return nil
			}
			d.inTime++
			return d.dial(p)
		})
	}
	return err
}

func (d *dialer) dial(p *poller) error {
	from := &unix.SockaddrInet4{Addr: d.from[d.dialled%len(d.from)].Addr().As4()}
	to := &unix.SockaddrInet4{Addr: d.to.As4(), Port: firstPort + d.dialled/len(d.from)%calledPorts}
	d.dialled++
	fd, err := p.socket()
	if err != nil {
		return err
	}
	if err := errors.Join(unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_BIND_ADDRESS_NO_PORT, 1), unix.Bind(fd, from)); err != nil {
		return os.NewSyscallError("bind", err)
	}
	if err := unix.Connect(fd, to); !errors.Is(err, unix.EINPROGRESS) {
		return os.NewSyscallError("connect", err)
	}
	return p.watch(fd)
}

// A poller owns TCP sockets, and tells which can be read.
type poller struct {
	fd     int
	open   map[int]struct{}
	events [openAtOnce]unix.EpollEvent
}

func newPoller() (*poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	return &poller{fd: fd, open: make(map[int]struct{})}, os.NewSyscallError("epoll_create", err)
}

func (p *poller) socket() (int, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, os.NewSyscallError("socket", err)
	}
	p.open[fd] = struct{}{}
	return fd, nil
}

func (p *poller) watch(fd int) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)}))
}

// each calls f for the sockets that are ready, after waiting a moment for one.
func (p *poller) each(f func(fd int) error) error {
	const millis = 50
	n, err := unix.EpollWait(p.fd, p.events[:], millis)
	if err != nil && !errors.Is(err, unix.EINTR) {
		return os.NewSyscallError("epoll_wait", err)
	}
	for i := range n {
		if err := f(int(p.events[i].Fd)); err != nil {
			return err
		}
	}
	return nil
}

func (p *poller) forget(fd int) {
	unix.Close(fd)
	delete(p.open, fd)
}

func (p *poller) close() {
	for fd := range p.open {
		unix.Close(fd)
	}
	unix.Close(p.fd)
}
