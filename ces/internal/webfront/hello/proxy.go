package hello

import (
	"encoding/binary"
	"net/netip"
)

const (
	proxySignature = "\r\n\r\n\x00\r\nQUIT\n"
	proxyCommand   = 0x21 // version 2, PROXY
	tcpOverIPv4    = 0x11
	tcpOverIPv6    = 0x21
)

// ProxyHeader returns the PROXY protocol header, version 2, of a TCP connection from src to dst.
func ProxyHeader(src, dst netip.AddrPort) []byte {
	from, to := src.Addr().As16(), dst.Addr().As16()
	family, skip := byte(tcpOverIPv6), 0
	if src.Addr().Unmap().Is4() && dst.Addr().Unmap().Is4() {
		family, skip = tcpOverIPv4, 12
	}
	b := append([]byte(proxySignature), proxyCommand, family)
	b = binary.BigEndian.AppendUint16(b, uint16(2*len(from[skip:])+4))
	b = append(append(b, from[skip:]...), to[skip:]...)
	b = binary.BigEndian.AppendUint16(b, src.Port())
	return binary.BigEndian.AppendUint16(b, dst.Port())
}
