package queue

import "golang.org/x/sys/unix"

const (
	maxMsg = MaxPacket + 1024 // with room for the other attributes

	hookAt = 6 // in the packet header, after the ID and the link's protocol
)

func (q *batchQueue) Read() ([]Packet, error) {
	messages, err := q.reader.Read()
	q.packets = q.packets[:0]
	for _, m := range messages {
		// The kernel sends each packet as a datagram of its own. Anything else is
		// an error for a verdict on a packet whose interface has since gone down.
		if len(m.Data) < unix.NLMSG_HDRLEN || native.Uint16(m.Data[4:]) != msgPacket {
			continue
		}
		if p, ok := parsePacket(m.Data[unix.NLMSG_HDRLEN:]); ok {
			q.packets = append(q.packets, p)
		}
	}
	return q.packets, err
}

func parsePacket(msg []byte) (p Packet, ok bool) {
	for b := msg[min(genMsgLen, len(msg)):]; len(b) >= unix.NLA_HDRLEN; {
		n := int(native.Uint16(b))
		if n < unix.NLA_HDRLEN || n > len(b) {
			break
		}
		kind, value := native.Uint16(b[2:]), b[unix.NLA_HDRLEN:n:n]
		b = b[min(align(n), len(b)):]
		if len(value) < 4 {
			continue
		}
		switch word := be.Uint32(value); kind {
		case attrPacketHeader:
			p.ID, ok = word, true
			if len(value) > hookAt {
				p.Hook = value[hookAt]
			}
		case attrMark:
			p.Mark = word
		case attrInDev:
			p.InDev = word
		case attrOutDev:
			p.OutDev = word
		case attrSKBInfo:
			p.setInfo(word)
		case attrPayload:
			p.Data = value
		}
	}
	return p, ok
}

func align(n int) int { return (n + 3) &^ 3 }
