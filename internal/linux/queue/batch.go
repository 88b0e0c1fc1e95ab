package queue

import (
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mmsg"
)

// A batchQueue reads many packets, or writes many verdicts, in one system call,
// and allocates nothing.
type batchQueue struct {
	queueID
	conn *netlink.Conn

	reader  *mmsg.Reader
	packets []Packet

	writer  *mmsg.Writer
	pending []byte // verdicts, until Flush
}

func openBatch(id queueID, o Options) (Queue, error) {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, err
	}
	q := &batchQueue{queueID: id, conn: conn}
	if err := q.bind(o); err != nil {
		conn.Close()
		return nil, err
	}
	return q, nil
}

func (q *batchQueue) bind(o Options) error {
	raw, err := q.conn.SyscallConn()
	if err != nil {
		return err
	}
	q.reader, q.writer = mmsg.NewReader(raw, batchSize, maxMsg), mmsg.NewWriter(raw, 1)
	if err := enlarge(q.conn); err != nil {
		return err
	}
	err = q.configure(q.conn, netlink.Acknowledge,
		netlink.Attribute{Type: configCommand, Data: []byte{commandBind, 0, 0, unix.AF_INET}},
		copyWhole(),
		netlink.Attribute{Type: configMaxLen, Data: be.AppendUint32(nil, o.Length)},
		netlink.Attribute{Type: configMask, Data: be.AppendUint32(nil, flagGSO)},
		netlink.Attribute{Type: configFlags, Data: be.AppendUint32(nil, o.flags())},
	)
	if err != nil {
		return err
	}
	return q.awaitAck()
}

// awaitAck reads the answer to a request. If an earlier run left its rules,
// packets may come first; they are dropped, as they would have been a moment ago.
func (q *batchQueue) awaitAck() error {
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

func (q *batchQueue) Interrupt() { _ = q.conn.SetReadDeadline(time.Unix(1, 0)) }

func (q *batchQueue) Close() error { return q.conn.Close() }
