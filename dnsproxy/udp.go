package dnsproxy

import (
	"context"
	"errors"
	"net"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// batchSize is how many datagrams one system call reads or writes.
const batchSize = 32

// serveUDP answers a batch at a time, until the socket is closed.
func (s *Server) serveUDP(ctx context.Context, sock *sockets) {
	conn := ipv4.NewPacketConn(sock.udp) // its batch calls serve IPv6 as well
	in, out := newBatch(), newBatch()
	for {
		n, err := conn.ReadBatch(in, 0)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.count("read_failed")
			continue
		}
		ready := 0
		for _, m := range in[:n] {
			addr := m.Addr.(*net.UDPAddr)
			from := origin{Client: Client{sock.Link, addr.AddrPort().Addr().Unmap()}, realm: sock.Realm, public: sock.Public}
			reply, later := s.respond(out[ready].Buffers[0][:0], m.Buffers[0][:m.N], from)
			switch {
			case reply != nil:
				out[ready].Buffers[0], out[ready].Addr = reply, addr
				ready++
			case later != nil:
				s.tasks.Go(func() {
					later(ctx, func(reply []byte) {
						s.writeBatch(conn, []ipv4.Message{{Buffers: [][]byte{reply}, Addr: addr}})
					})
				})
			}
		}
		s.writeBatch(conn, out[:ready])
	}
}

// writeBatch drops what it cannot send at once, so that one unreachable client delays no other.
func (s *Server) writeBatch(conn *ipv4.PacketConn, batch []ipv4.Message) {
	for len(batch) > 0 {
		n, err := conn.WriteBatch(batch, unix.MSG_DONTWAIT)
		if err != nil {
			s.count("write_failed")
			n = 1
		}
		batch = batch[n:]
	}
}

func newBatch() []ipv4.Message {
	batch := make([]ipv4.Message, batchSize)
	for i := range batch {
		batch[i].Buffers = [][]byte{make([]byte, maxUDPSize)}
	}
	return batch
}
