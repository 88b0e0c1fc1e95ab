package fastpath

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// entries reads and writes the two entries of a flow. Every connection comes this
// way, so it calls the kernel itself: the library's reflection, and telling Go's
// scheduler of a call that cannot block, would double the cost.
type entries struct {
	fd     uint32 // of the map
	keys   [2]bpfTuple
	values [2]bpfEntry
}

// Two arms of the kernel's union bpf_attr. The addresses are within entries, which
// is on the heap and so stays put.
type (
	elementAttr struct {
		fd, _      uint32
		key, value uint64
	}
	batchAttr struct {
		_, _, keys, values uint64
		count, fd          uint32
	}
)

func address[T any](p *T) uint64 { return uint64(uintptr(unsafe.Pointer(p))) }

func bpf[Attr elementAttr | batchAttr](command uintptr, attr Attr) error {
	if _, _, errno := unix.RawSyscall(unix.SYS_BPF, command, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr)); errno != 0 {
		return errno
	}
	return nil
}

func (e *entries) both(command uintptr) error {
	return bpf(command, batchAttr{keys: address(&e.keys), values: address(&e.values), count: 2, fd: e.fd})
}

func (e *entries) update() error { return e.both(unix.BPF_MAP_UPDATE_BATCH) }

// lookup fills in the value for one key, if it is there.
func (e *entries) lookup(i int) bool {
	return bpf(unix.BPF_MAP_LOOKUP_ELEM, elementAttr{fd: e.fd, key: address(&e.keys[i]), value: address(&e.values[i])}) == nil
}

// delete removes whichever are there.
func (e *entries) delete() {
	if e.both(unix.BPF_MAP_DELETE_BATCH) != nil { // it stops at one that is not
		_ = bpf(unix.BPF_MAP_DELETE_ELEM, elementAttr{fd: e.fd, key: address(&e.keys[1])})
	}
}
