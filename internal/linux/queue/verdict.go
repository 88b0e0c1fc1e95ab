package queue

import (
	"errors"

	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mmsg"
)

const (
	verdictDrop   = 0
	verdictAccept = 1

	// flushAt keeps the kernel's copy of a batch a cheap allocation.
	flushAt = 32 << 10
)

// ErrTooLong means that a packet was dropped, as netlink cannot carry it.
var ErrTooLong = errors.New("packet too long for NFQUEUE")

// Drop discards a packet.
func (q *Queue) Drop(id uint32) { q.verdict(id, verdictDrop, 0, nil) }

// Accept lets a packet go on with new contents, and with a new mark unless that
// is zero.
func (q *Queue) Accept(id, mark uint32, data []byte) error {
	if len(data) > MaxPacket {
		q.Drop(id)
		return ErrTooLong
	}
	q.verdict(id, verdictAccept, mark, data)
	if len(q.pending) >= flushAt {
		return q.Flush()
	}
	return nil
}

func (q *Queue) verdict(id, verdict, mark uint32, data []byte) {
	attr := func(b []byte, kind uint16, size int) []byte {
		return native.AppendUint16(native.AppendUint16(b, uint16(unix.NLA_HDRLEN+size)), kind)
	}
	start := len(q.pending)
	b := q.appendGenMsg(append(q.pending, make([]byte, unix.NLMSG_HDRLEN)...))
	b = be.AppendUint32(be.AppendUint32(attr(b, attrVerdictHeader, 8), verdict), id)
	if mark != 0 {
		b = be.AppendUint32(attr(b, attrMark, 4), mark)
	}
	if data != nil {
		b = append(attr(b, attrPayload, len(data)), data...)
		b = append(b, make([]byte, align(len(data))-len(data))...)
	}
	native.PutUint32(b[start:], uint32(len(b)-start))
	native.PutUint16(b[start+4:], msgVerdict)
	native.PutUint16(b[start+6:], unix.NLM_F_REQUEST)
	q.pending = b
}

// Flush sends the verdicts given so far. The kernel forwards the packets before
// it returns.
func (q *Queue) Flush() error {
	if len(q.pending) == 0 {
		return nil
	}
	_, err := q.writer.Write([]mmsg.Message{{Data: q.pending}})
	q.pending = q.pending[:0]
	return err
}
