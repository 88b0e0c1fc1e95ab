package queue

import (
	"encoding/binary"
	"errors"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// From linux/netfilter/nfnetlink_queue.h.
const (
	msgPacket = unix.NFNL_SUBSYS_QUEUE<<8 | iota
	msgVerdict
	msgConfig

	attrPacketHeader  = 1
	attrVerdictHeader = 2
	attrMark          = 3
	attrInDev         = 5
	attrOutDev        = 6
	attrPayload       = 10
	attrSKBInfo       = 14

	configCommand = 1
	configParams  = 2
	configMaxLen  = 3
	configMask    = 4
	configFlags   = 5

	commandBind = 1
	copyPacket  = 2
	flagGSO     = 1 << 2

	infoChecksumNotReady = 1 << 0
	infoGSO              = 1 << 1

	genMsgLen = 4
)

// bufferSize is that of each socket, both ways.
const bufferSize = 16 << 20

var (
	be     = binary.BigEndian
	native = binary.NativeEndian
)

// enlarge makes room for bursts. The kernel counts an overflow (see Dropped), so
// it need not fail a read too.
func enlarge(conn *netlink.Conn) error {
	return errors.Join(conn.SetOption(netlink.NoENOBUFS, true), conn.SetReadBuffer(bufferSize), conn.SetWriteBuffer(bufferSize))
}

// copyWhole is the setting that has the kernel hand over whole packets.
func copyWhole() netlink.Attribute {
	return netlink.Attribute{Type: configParams, Data: append(be.AppendUint32(nil, MaxPacket), copyPacket)}
}

// configure sends settings for the queue. They hold when it returns.
func (id queueID) configure(conn *netlink.Conn, flags netlink.HeaderFlags, settings ...netlink.Attribute) error {
	data, err := netlink.MarshalAttributes(settings)
	if err != nil {
		return err
	}
	_, err = conn.Send(netlink.Message{
		Header: netlink.Header{Type: msgConfig, Flags: netlink.Request | flags},
		Data:   append(id.appendGenMsg(nil), data...),
	})
	return err
}

func (id queueID) appendGenMsg(b []byte) []byte {
	return be.AppendUint16(append(b, unix.AF_UNSPEC, unix.NFNETLINK_V0), uint16(id))
}
