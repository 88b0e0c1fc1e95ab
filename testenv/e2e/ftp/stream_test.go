package ftp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"customeredge/testenv/internal/testbed"
)

// startingAt chooses a connection's first sequence number.
func startingAt(seq uint32) net.Dialer {
	const sendQueue = 2 // TCP_SEND_QUEUE
	return net.Dialer{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		set := func(fd uintptr, option, value int) {
			err = errors.Join(err, unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, option, value))
		}
		return errors.Join(raw.Control(func(fd uintptr) {
			set(fd, unix.TCP_REPAIR, unix.TCP_REPAIR_ON)
			set(fd, unix.TCP_REPAIR_QUEUE, sendQueue)
			set(fd, unix.TCP_QUEUE_SEQ, int(int32(seq)))
			set(fd, unix.TCP_REPAIR, unix.TCP_REPAIR_OFF_NO_WP)
		}), err)
	}}
}

// A dribbler sends each byte once the one before it is acknowledged, so that it
// stalls unless the gateway acknowledges what it holds back.
type dribbler struct {
	*net.TCPConn
	t *testing.T
}

func (d dribbler) Write(b []byte) (int, error) {
	if bytes.HasPrefix(b, []byte("RETR")) {
		return d.TCPConn.Write(b) // It is long, and never edited.
	}
	raw, err := d.SyscallConn()
	for i := 0; i < len(b) && err == nil; i++ {
		if _, err = d.TCPConn.Write(b[i : i+1]); err != nil {
			break
		}
		err = testbed.Until(d.t.Context(), func() (err error) {
			return errors.Join(raw.Control(func(fd uintptr) {
				var n int
				if n, err = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ); n > 0 {
					err = fmt.Errorf("%q is not acknowledged", b[:i+1])
				}
			}), err)
		})
	}
	return len(b), err
}

// TestCommandsCutAtEveryByte covers PORT and EPRT, which are shorter than any
// MSS that Linux allows. The client's sequence numbers wrap on the way.
func TestCommandsCutAtEveryByte(t *testing.T) {
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t)
		s.lose(t)
		s.publish(t, 2000)
		s.serve(t, nil, nil)
		for _, network := range []string{s.links()[0], s.links()[len(s.links())-1]} {
			s.expect(t, "segments before the wrap", network, "tcp dport 21 tcp sequence > 0xffff0000")
			s.expect(t, "segments after the wrap", network, "tcp dport 21 tcp sequence < 0x10000")
		}
		server := servers[slices.Index(paths, p)%2]
		c := s.dial(t, s.client, startingAt(math.MaxUint32-35), server).login() // inside the first PORT
		c.conn = dribbler{c.conn.(*net.TCPConn), t}
		// One round is so few packets that a link may lose none.
		for _, m := range slices.Repeat(modes, 4) {
			c.fetch(m, s.Host(server))
		}
	})
}

// TestPipelineUnderLoss keeps many edits in flight each way, cut at random places
// and then lost, so that the kernels resend, repack and use SACK.
func TestPipelineUnderLoss(t *testing.T) {
	const rounds, depth = 4, 200
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t)
		s.lose(t)
		s.shrinkMSS(t)
		links := s.links()
		s.expect(t, "SACKs from the server", links[len(links)-1], "tcp sport 21 tcp option sack exists")
		s.expect(t, "SACKs to the client", links[0], "tcp sport 21 tcp option sack exists")
		s.expect(t, "cut commands", links[0], "tcp dport 21 "+cut)
		s.publish(t, 200)
		s.serve(t, nil, nil)

		c := s.login(t, vsftpd)
		for range rounds {
			var commands []string
			for i := range depth {
				m := modes[i%len(modes)]
				if m.passive() {
					commands = append(commands, string(m))
				} else {
					commands = append(commands, announce(m, netip.AddrPortFrom(c.own(), uint16(2000+300*i))))
				}
			}
			c.send(strings.Join(commands, "\r\n"))
			for i := range depth {
				m := modes[i%len(modes)]
				if !m.passive() {
					c.reply(200) // vsftpd accepts no address but the client's
				} else if a, err := parseAnnounced(c.reply(passiveCode[m]), c.peer()); err != nil || a.Addr() != c.peer() {
					t.Fatalf("reply %d gives %s: %v", i, a, err)
				}
			}
			c.fetch(port, s.Host(vsftpd))
		}
		c.do(221, "QUIT")
		s.awaitNothingHeld(t)

		// A block that kept the other end's numbers would lie beyond what was sent.
		// Linux also discards the report of a duplicate that the gateway sent.
		for _, h := range []*testbed.Host{s.client, s.Host(vsftpd)} {
			discarded, duplicates := kernelCounter(t, h, "TcpExtTCPSACKDiscard"), kernelCounter(t, h, "TcpExtTCPDSACKIgnoredDubious")
			t.Logf("%s discarded %d SACK blocks, and doubted %d reports of duplicates", h.Name, discarded, duplicates)
			if discarded > duplicates {
				t.Error("some blocks were wrong")
			}
		}
	})
}

func kernelCounter(t *testing.T, h *testbed.Host, name string) (n int) {
	t.Helper()
	out, err := h.Run(t.Context(), "nstat", "-asz", name)
	check(t, err)
	_, err = fmt.Sscanf(out, "#kernel\n"+name+" %d", &n)
	check(t, err)
	return n
}

// TestAbort interrupts a download as RFC 959 says, with urgent data, after edits
// have moved the stream.
func TestAbort(t *testing.T) {
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t)
		s.publish(t, 200)
		_, err := s.Host(vsftpd).Publish("large", 16<<20)
		check(t, err)
		s.serve(t, []string{"async_abor_enable=YES"}, nil)
		c := s.login(t, vsftpd)
		data := c.begin(port, "RETR large")
		_, err = io.ReadFull(data, make([]byte, 1))
		check(t, err)

		raw, err := c.conn.(*net.TCPConn).SyscallConn()
		check(t, err)
		check(t, raw.Control(func(fd uintptr) { err = unix.Send(int(fd), []byte("\xff\xf4\xff"), unix.MSG_OOB) }))
		check(t, err)
		c.send("\xf2ABOR")
		c.reply(426)
		c.reply(226)
		c.fetch(pasv, s.Host(vsftpd))
	})
}
