package inet

import "encoding/binary"

// NetworkOrder returns the number that lies in this machine's memory as v does on the wire.
// C calls it htons.
func NetworkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}
