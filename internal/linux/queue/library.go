package queue

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"

	"github.com/florianl/go-nfqueue/v2"
	"golang.org/x/sys/unix"
)

var errInterrupted = errors.New("NFQUEUE is no longer read")

// A libraryQueue is a Queue that go-nfqueue reads, on a goroutine of its own.
type libraryQueue struct {
	queueID
	nf     *nfqueue.Nfqueue
	unbind context.CancelFunc

	reading  context.Context // its cause is what Read fails with
	stop     context.CancelCauseFunc
	arrivals chan Packet
	packets  []Packet

	pending     []verdict // until Flush
	pendingSize int
}

type verdict struct {
	id      uint32
	action  int
	changes []nfqueue.VerdictOption
}

func openLibrary(id queueID, o Options) (Queue, error) {
	nf, err := nfqueue.Open(&nfqueue.Config{
		NfQueue:     uint16(id),
		MaxQueueLen: o.Length,
		Flags:       o.flags(),
		Copymode:    nfqueue.NfQnlCopyNone, // see bind
	})
	if err != nil {
		return nil, err
	}
	// The library unbinds when its context ends, so Interrupt needs another.
	bound, unbind := context.WithCancel(context.Background())
	q := &libraryQueue{queueID: id, nf: nf, unbind: unbind, arrivals: make(chan Packet, batchSize)}
	q.reading, q.stop = context.WithCancelCause(bound)
	if err := q.bind(bound); err != nil {
		q.Close()
		return nil, err
	}
	return q, nil
}

// bind asks for packets last. If an earlier run left its rules, they come at
// once, and the library would take one for the answer to a request and fail.
func (q *libraryQueue) bind(ctx context.Context) error {
	if err := enlarge(q.nf.Con); err != nil {
		return err
	}
	if err := q.nf.RegisterWithErrorFunc(ctx, q.onPacket, q.onError); err != nil {
		return err
	}
	return q.configure(q.nf.Con, 0, copyWhole())
}

// What a callback tells the library.
const (
	carryOn = iota
	giveUp
)

func (q *libraryQueue) onPacket(a nfqueue.Attribute) int {
	if a.PacketID == nil {
		return carryOn
	}
	p := Packet{
		ID:     *a.PacketID,
		InDev:  orZero(a.InDev),
		Mark:   orZero(a.Mark),
		Data:   orZero(a.Payload),
		Hook:   orZero(a.Hook),
		OutDev: orZero(a.OutDev),
	}
	if info := orZero(a.SkbInfo); len(info) >= 4 {
		p.setInfo(be.Uint32(info))
	}
	select {
	case q.arrivals <- p:
	case <-q.reading.Done():
	}
	return carryOn
}

func (q *libraryQueue) onError(err error) int {
	// An error number that no system call returned is the kernel's answer to a
	// verdict, as on a packet whose interface has since gone down.
	_, isErrno := errors.AsType[unix.Errno](err)
	_, ofCall := errors.AsType[*os.SyscallError](err)
	if isErrno && !ofCall {
		return carryOn
	}
	q.stop(err)
	return giveUp
}

func orZero[T any](p *T) (value T) {
	if p != nil {
		value = *p
	}
	return value
}

func (q *libraryQueue) Read() ([]Packet, error) {
	clear(q.packets) // lets their data go
	select {
	case p := <-q.arrivals:
		q.packets = append(q.packets[:0], p)
	case <-q.reading.Done():
	}
	if err := context.Cause(q.reading); err != nil {
		return nil, err
	}
	for range min(len(q.arrivals), batchSize-1) {
		q.packets = append(q.packets, <-q.arrivals)
	}
	return q.packets, nil
}

func (q *libraryQueue) Drop(id uint32) {
	q.pending = append(q.pending, verdict{id: id, action: nfqueue.NfDrop})
}

func (q *libraryQueue) Accept(id, mark uint32, data []byte) error {
	if len(data) > MaxPacket {
		q.Drop(id)
		return ErrTooLong
	}
	v := verdict{id: id, action: nfqueue.NfAccept}
	if mark != 0 {
		v.changes = append(v.changes, nfqueue.WithMark(mark))
	}
	if data != nil {
		v.changes = append(v.changes, nfqueue.WithAlteredPacket(slices.Clone(data)))
	}
	q.pending = append(q.pending, v)
	q.pendingSize += len(data)
	if q.pendingSize >= flushAt {
		return q.Flush()
	}
	return nil
}

func (q *libraryQueue) Flush() (first error) {
	for _, v := range q.pending {
		first = cmp.Or(first, q.nf.SetVerdictWithOption(v.id, v.action, v.changes...))
	}
	clear(q.pending)
	q.pending, q.pendingSize = q.pending[:0], 0
	return first
}

func (q *libraryQueue) Interrupt() { q.stop(errInterrupted) }

func (q *libraryQueue) Close() error {
	q.unbind()
	return q.nf.Close()
}
