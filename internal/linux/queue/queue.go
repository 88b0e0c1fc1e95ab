// Package queue takes packets from NFQUEUE and gives verdicts on them, in
// batches and without allocating.
package queue

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mmsg"
)

// From linux/netfilter/nfnetlink_queue.h.
const (
	msgPacket = unix.NFNL_SUBSYS_QUEUE<<8 | iota
	msgVerdict
	msgConfig

	attrPacketHeader  = 1
	attrVerdictHeader = 2
	attrMark          = 3
	attrInDev         = 5
	attrPayload       = 10
	attrSKBInfo       = 14

	configCommand = 1
	configParams  = 2
	configMaxLen  = 3
	configMask    = 4
	configFlags   = 5

	commandBind = 1
	copyPacket  = 2
	flagGSO     = 1 << 2

	infoChecksumNotReady = 1 << 0
	infoGSO              = 1 << 1

	genMsgLen = 4
)

const (
	// MaxPacket is the most that a netlink attribute can carry.
	MaxPacket = 0xffff - unix.NLA_HDRLEN

	bufferSize = 16 << 20
)

var (
	be     = binary.BigEndian
	native = binary.NativeEndian
)

// A Queue is one numbered NFQUEUE. One goroutine may read while another gives
// verdicts.
type Queue struct {
	number uint16
	conn   *netlink.Conn

	reader  *mmsg.Reader
	packets []Packet

	writer  *mmsg.Writer
	pending []byte // verdicts, until Flush
}

// Options say how the kernel fills a queue.
type Options struct {
	Length uint32 // how many packets may await a verdict

	// Aggregates has GSO packets and unfinished checksums handed over as they
	// are, which is several times as fast for TCP.
	Aggregates bool
}

// Open binds a queue.
func Open(number uint16, o Options) (*Queue, error) {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, fmt.Errorf("opening NFQUEUE: %w", err)
	}
	q := &Queue{number: number, conn: conn}
	if err := q.bind(o); err != nil {
		conn.Close()
		if errors.Is(err, os.ErrPermission) {
			return nil, fmt.Errorf("cannot bind NFQUEUE %d: either another gateway is running here, or this one is not root", number)
		}
		return nil, fmt.Errorf("binding NFQUEUE %d: %w", number, err)
	}
	return q, nil
}

func (q *Queue) bind(o Options) error {
	var flags uint32
	if o.Aggregates {
		flags = flagGSO
	}
	attrs := netlink.NewAttributeEncoder()
	attrs.ByteOrder = be
	attrs.Bytes(configCommand, []byte{commandBind, 0, 0, unix.AF_INET})
	attrs.Bytes(configParams, append(be.AppendUint32(nil, MaxPacket), copyPacket))
	attrs.Uint32(configMaxLen, o.Length)
	attrs.Uint32(configMask, flagGSO)
	attrs.Uint32(configFlags, flags)
	data, err := attrs.Encode()
	if err != nil {
		return err
	}
	// An overflow is counted by the kernel; see Dropped.
	err = errors.Join(q.conn.SetOption(netlink.NoENOBUFS, true), q.conn.SetReadBuffer(bufferSize), q.conn.SetWriteBuffer(bufferSize))
	if err != nil {
		return err
	}
	if _, err = q.conn.Send(netlink.Message{
		Header: netlink.Header{Type: msgConfig, Flags: netlink.Request | netlink.Acknowledge},
		Data:   append(q.appendGenMsg(nil), data...),
	}); err != nil {
		return err
	}
	raw, err := q.conn.SyscallConn()
	if err != nil {
		return err
	}
	q.reader, q.writer = mmsg.NewReader(raw, batchSize, maxMsg), mmsg.NewWriter(raw, 1)
	return q.awaitAck()
}

// awaitAck reads the answer to a request. If an earlier run left its rules,
// packets may come first; they are dropped, as they would have been a moment ago.
func (q *Queue) awaitAck() error {
	for {
		msgs, err := q.conn.Receive()
		if err != nil {
			return err
		}
		for _, m := range msgs {
			if m.Header.Type == netlink.Error {
				return nil
			}
			if p, ok := parsePacket(m.Data); ok {
				q.Drop(p.ID)
			}
		}
	}
}

func (q *Queue) appendGenMsg(b []byte) []byte {
	return be.AppendUint16(append(b, unix.AF_UNSPEC, unix.NFNETLINK_V0), q.number)
}

// Interrupt makes Read fail from now on. Verdicts can still be given.
func (q *Queue) Interrupt() { _ = q.conn.SetReadDeadline(time.Unix(1, 0)) }

// Close unbinds the queue, which drops the packets that await a verdict.
func (q *Queue) Close() error { return q.conn.Close() }

// Dropped returns how many packets the kernel has dropped because the queue or
// its socket was full.
func (q *Queue) Dropped() (uint64, error) {
	table, err := os.ReadFile("/proc/net/netfilter/nfnetlink_queue")
	for line := range strings.Lines(string(table)) {
		var number, other, queueFull, socketFull uint64
		if _, err := fmt.Sscan(line, &number, &other, &other, &other, &other, &queueFull, &socketFull); err == nil && number == uint64(q.number) {
			return queueFull + socketFull, nil
		}
	}
	return 0, err
}
