package portmap

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"customeredge/internal/linux/sockopt"
	"customeredge/nat"
)

const (
	serverPort = 5351
	clientPort = 5350

	// The gap between announcements doubles each time (RFC 6886, section 3.2.1).
	announcements = 10
	firstGap      = 250 * time.Millisecond
)

// Config is what a Server needs. Only Mapper is required.
type Config struct {
	Mapper Mapper
	Count  func(event string) // called concurrently
	Log    *slog.Logger
}

// A Listener is one address of the gateway in a realm.
type Listener struct {
	Link      nat.Link
	Interface string // the socket is bound to it, as two realms may have the same address
	Addr      netip.Addr
	Mark      uint32 // SO_MARK of the replies
}

// A Server answers both protocols on one port. Its methods are safe for concurrent use.
type Server struct {
	cfg      Config
	port     uint16
	everyone netip.AddrPort

	mu      sync.Mutex
	sockets map[Listener]*net.UDPConn
	running context.Context // nil until Run
	tasks   sync.WaitGroup
}

// New returns a server with no listeners.
func New(cfg Config) *Server {
	if cfg.Count == nil {
		cfg.Count = func(string) {}
	}
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	allHosts := netip.AddrFrom4([4]byte{224, 0, 0, 1})
	return &Server{cfg: cfg, port: serverPort, everyone: netip.AddrPortFrom(allHosts, clientPort), sockets: map[Listener]*net.UDPConn{}}
}

// Listen makes ls the set of listeners, before or during Run. If some cannot
// be opened the rest still are, and the next call tries again.
//
// Those already open are not disturbed. A new one starts a new epoch and
// announces it, which tells clients to ask for their mappings again. So after
// losing mappings or a public address, call Listen(nil) and then Listen(ls).
func (s *Server) Listen(ls []Listener) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.running != nil && s.running.Err() != nil {
		return fmt.Errorf("port mapping server has stopped: %w", net.ErrClosed)
	}
	s.closeExcept(ls)
	var errs []error
	for _, l := range ls {
		if s.sockets[l] != nil {
			continue
		}
		conn, err := open(l, s.port)
		if err != nil {
			errs = append(errs, fmt.Errorf("cannot serve PCP and NAT-PMP on %q: %w", l.Interface, err))
			continue
		}
		s.sockets[l] = conn
		if s.running != nil {
			s.tasks.Go(func() { s.serve(l, conn) })
		}
	}
	return errors.Join(errs...)
}

// Run serves until ctx ends, then closes the listeners and returns nil. It may be called once.
func (s *Server) Run(ctx context.Context) error {
	s.mu.Lock()
	if s.running != nil {
		s.mu.Unlock()
		return errors.New("portmap: Run called twice")
	}
	s.running = ctx
	for l, conn := range s.sockets {
		s.tasks.Go(func() { s.serve(l, conn) })
	}
	s.mu.Unlock()

	<-ctx.Done()
	s.mu.Lock()
	s.closeExcept(nil)
	s.mu.Unlock()
	s.tasks.Wait()
	return nil
}

func (s *Server) closeExcept(keep []Listener) {
	for l, conn := range s.sockets {
		if !slices.Contains(keep, l) {
			conn.Close()
			delete(s.sockets, l)
		}
	}
}

func open(l Listener, port uint16) (*net.UDPConn, error) {
	if !l.Addr.Is4() || l.Addr.IsUnspecified() {
		return nil, errors.New("a listener needs an IPv4 address of its own")
	}
	lc := net.ListenConfig{Control: sockopt.Control(l.Interface, l.Mark)}
	conn, err := lc.ListenPacket(context.Background(), "udp4", netip.AddrPortFrom(l.Addr, port).String())
	if errors.Is(err, unix.EADDRINUSE) {
		err = fmt.Errorf("%w; stop the other server, such as miniupnpd, or turn port_mapping off", err)
	}
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}

// serve answers and announces until the socket is closed.
func (s *Server) serve(l Listener, conn *net.UDPConn) {
	start := time.Now()
	with := func(client netip.Addr) exchange {
		return exchange{Config: s.cfg, link: l.Link, client: client, epoch: seconds(time.Since(start))}
	}
	closed := make(chan struct{})
	defer close(closed)
	s.tasks.Go(func() {
		for i := range announcements {
			s.announce(conn, with(l.Addr))
			select {
			case <-time.After(firstGap << i):
			case <-closed:
				return
			}
		}
	})

	buf := make([]byte, pcpMaxSize+1) // enough to see that a request is too long
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.cfg.Count("read_failed")
		} else if reply := with(from.Addr().Unmap()).respond(buf[:n]); reply != nil {
			s.send(conn, reply, from)
		}
	}
}

func (s *Server) announce(conn *net.UDPConn, x exchange) {
	s.send(conn, x.pcpHeader(opAnnounce, success, 0), s.everyone)
	if msg, res := x.pmpAddress(); res == success {
		s.send(conn, msg, s.everyone)
	}
}

func (s *Server) send(conn *net.UDPConn, msg []byte, to netip.AddrPort) {
	if _, err := conn.WriteToUDPAddrPort(msg, to); err != nil {
		s.cfg.Count("write_failed")
	}
}
