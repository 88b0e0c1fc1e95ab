package dnsproxy

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"testing"
	"testing/iotest"
)

func FuzzFrames(f *testing.F) {
	f.Add([]byte("\x00\x03one\x00\x00\x00\x09short"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		r := bufio.NewReaderSize(iotest.HalfReader(bytes.NewReader(stream)), maxTCPQuery)
		for {
			wire, err := readFrame(r)
			whole := len(stream) >= 2 && int(binary.BigEndian.Uint16(stream)) <= min(len(stream)-2, maxTCPQuery)
			if equal(t, "read", err == nil, whole); err != nil {
				return
			}
			var ok bool
			if stream, ok = bytes.CutPrefix(stream, append(binary.BigEndian.AppendUint16(nil, uint16(len(wire))), wire...)); !ok {
				t.Fatalf("read %x from %x", wire, stream)
			}
		}
	})
}
