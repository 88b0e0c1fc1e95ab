package queue

import (
	"bytes"
	"testing"

	"github.com/mdlayher/netlink"
)

// FuzzParsePacket holds our parser to what the netlink package encodes, and
// then feeds it junk.
func FuzzParsePacket(f *testing.F) {
	f.Add(uint32(9), uint32(0xce000002), []byte("a packet"))
	f.Add(uint32(0), uint32(0), []byte{0, 0, 0, 0, 8, 0, 1, 0, 1})
	f.Fuzz(func(t *testing.T, id, mark uint32, data []byte) {
		parsePacket(data)
		if len(data) < 4 || len(data) > MaxPacket {
			return
		}
		attrs := netlink.NewAttributeEncoder()
		attrs.ByteOrder = be
		attrs.Bytes(attrPacketHeader, append(be.AppendUint32(nil, id), 8, 0, byte(id%5)))
		attrs.Uint32(attrMark, mark)
		attrs.Uint32(attrSKBInfo, infoGSO)
		attrs.Bytes(attrPayload, data)
		msg, err := attrs.Encode()
		if err != nil {
			t.Fatal(err)
		}
		p, ok := parsePacket(append(make([]byte, genMsgLen), msg...))
		if !ok || p.ID != id || p.Mark != mark || uint32(p.Hook) != id%5 || !p.Aggregate || p.NoChecksum || !bytes.Equal(p.Data, data) {
			t.Errorf("got %+v, %v", p, ok)
		}
	})
}
