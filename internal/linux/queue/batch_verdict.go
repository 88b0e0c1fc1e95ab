package queue

import (
	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mmsg"
)

const (
	verdictDrop   = 0
	verdictAccept = 1
)

func (q *batchQueue) Drop(id uint32) { q.verdict(id, verdictDrop, 0, nil) }

func (q *batchQueue) Accept(id, mark uint32, data []byte) error {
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

func (q *batchQueue) verdict(id, verdict, mark uint32, data []byte) {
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

func (q *batchQueue) Flush() error {
	if len(q.pending) == 0 {
		return nil
	}
	_, err := q.writer.Write([]mmsg.Message{{Data: q.pending}})
	q.pending = q.pending[:0]
	return err
}
