package dnsproxy

import (
	"context"
	"errors"
	"net"
	"time"

	"customeredge/internal/linux/mmsg"
)

// batchSize is how many datagrams one system call reads or writes.
const batchSize = 32

// serveUDP answers a batch at a time, until the socket is closed.
func (s *Server) serveUDP(ctx context.Context, sock *sockets) {
	conn, _ := sock.udp.SyscallConn() // it fails only for a nil socket
	r, w := mmsg.NewReader(conn, batchSize, maxUDPSize), mmsg.NewWriter(conn, batchSize)
	out := make([]mmsg.Message, batchSize)
	for i := range out {
		out[i].Data = make([]byte, maxUDPSize)
	}
	var lasts time.Duration
	for {
		in, err := r.Read()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.count("read_failed")
			continue
		}
		ready, asked := 0, s.now()
		for _, m := range in {
			from := origin{Client: Client{sock.Link, m.Addr.IP()}, realm: sock.Realm, public: sock.Public, lasts: &lasts}
			lasts = 0
			reply, later := s.respond(out[ready].Data[:0], m.Data, from)
			switch {
			case reply != nil:
				out[ready] = mmsg.Message{Data: reply, Addr: m.Addr}
				ready++
				if lasts > 0 && s.repeat != nil {
					s.repeat(Repeatable{from.Client, sock.Addr, m.Data, reply, asked, asked.Add(lasts)})
				}
			case later != nil:
				addr := m.Addr
				s.tasks.Go(func() {
					later(ctx, func(reply []byte) { s.writeBatch(mmsg.NewWriter(conn, 1), []mmsg.Message{{Data: reply, Addr: addr}}) })
				})
			}
		}
		s.writeBatch(w, out[:ready])
	}
}

// writeBatch drops what it cannot send at once, so that one unreachable client delays no other.
func (s *Server) writeBatch(w *mmsg.Writer, batch []mmsg.Message) {
	for len(batch) > 0 {
		n, err := w.Write(batch)
		if err != nil {
			s.count("write_failed")
			n = 1
		}
		batch = batch[n:]
	}
}
