package multipath

import (
	"testing"

	"golang.zx2c4.com/wireguard/device"
)

// WireGuard pads a packet to a multiple of 16 bytes, or else to the MTU. One side of it sees the padding, and the other does not.
func TestAClassIsKeptClearOfAPacketOfAnySize(t *testing.T) {
	const largest = maxAggregate - device.MessageTransportSize
	buffer := make([]byte, device.MaxMessageSize)
	for size := 1; size <= largest; size++ {
		slot, full := classSlot(buffer, size), (size+15)/16*16
		for padded := size; padded <= full; padded++ {
			if classSlot(buffer, padded) != slot {
				t.Fatalf("a packet of %d bytes loses its class when padded to %d", size, padded)
			}
		}
		end := full + device.MessageTransportSize
		*slot = 1
		clear(buffer[:end])
		if *verdict(buffer) = 0; *slot != 1 {
			t.Fatalf("a packet of %d bytes overwrites its class", size)
		}
	}
}
