package dnsproxy

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

// maxTCPQuery is many times the longest name with every usual option and padding.
const maxTCPQuery = 4096

// serveTCP accepts connections until the listener is closed, and then ends them.
func (s *Server) serveTCP(ctx context.Context, sock *sockets) {
	listening, stop := context.WithCancel(ctx)
	defer stop()
	for {
		conn, err := sock.tcp.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.count("accept_failed")
			time.Sleep(50 * time.Millisecond) // out of descriptors, most likely: do not spin
			continue
		}
		addr := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
		from := origin{Client: Client{sock.Link, addr}, realm: sock.Realm, public: sock.Public, tcp: true}
		if !s.connQuota.take(from.Client) {
			s.count("limit_connections")
			conn.Close()
			continue
		}
		s.tasks.Go(func() {
			defer conn.Close()
			defer s.connQuota.release(from.Client)
			defer context.AfterFunc(listening, func() { conn.Close() })()
			s.serveConn(ctx, conn, from)
		})
	}
}

// serveConn answers pipelined queries, each as soon as it can (RFC 7766).
func (s *Server) serveConn(ctx context.Context, conn *net.TCPConn, from origin) {
	var writing sync.Mutex
	send := func(reply []byte) {
		writing.Lock()
		defer writing.Unlock()
		_ = conn.SetWriteDeadline(time.Now().Add(s.tcpIdle)) // fails only if the write will
		frame := net.Buffers{binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply}
		if _, err := frame.WriteTo(conn); err != nil {
			s.count("write_failed")
			conn.Close()
		}
	}
	var pending sync.WaitGroup
	defer pending.Wait() // a client that has closed its half still gets its answers

	r := bufio.NewReaderSize(conn, maxTCPQuery)
	buf := make([]byte, 0, maxUDPSize)
	for {
		// The deadline covers a whole message, so trickling bytes does not extend it.
		_ = conn.SetReadDeadline(time.Now().Add(s.tcpIdle))
		wire, err := readFrame(r)
		if errors.Is(err, bufio.ErrBufferFull) {
			s.count("limit_query_size")
		}
		if err != nil {
			return
		}
		switch reply, later := s.respond(buf, wire, from); {
		case reply != nil:
			send(reply)
		case later != nil:
			pending.Go(func() { later(ctx, send) })
		}
	}
}

// readFrame returns the next message, which is valid until r is read again.
func readFrame(r *bufio.Reader) ([]byte, error) {
	var prefix [2]byte
	if _, err := io.ReadFull(r, prefix[:]); err != nil {
		return nil, err
	}
	size := int(binary.BigEndian.Uint16(prefix[:]))
	if size > maxTCPQuery {
		return nil, bufio.ErrBufferFull
	}
	wire, err := r.Peek(size)
	if err != nil {
		return nil, err
	}
	_, err = r.Discard(size)
	return wire, err
}
