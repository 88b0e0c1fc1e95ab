package cetp

import (
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/crypto/chacha20poly1305"
	wgconn "golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun/tuntest"

	"customeredge/internal/packet/packettest"
	"customeredge/nat"
	"customeredge/testenv/internal/testbed"
)

// A rogue speaks CETP as docs/cetp.md has it, with none of package cetp, and does
// whatever a test tells it to. Its zone must sort after the gateway's.
type rogue struct {
	t       *testing.T
	control *tls.Conn
	tun     *tuntest.ChannelTUN
	socket  *socket
}

// Message and item types.
const (
	hello, choose, ready, list, open, accept, refuse, meet = 1, 2, 3, 5, 6, 7, 8, 17

	zoneItem, keyItem, callerItem, identityItem, targetItem = 1, 2, 3, 4, 6
	tagItem, pairsItem, textItem, secretItem, uplinkItem    = 7, 8, 11, 22, 23

	required = 0x80
)

var be = binary.BigEndian

func item(kind byte, value string) []byte {
	return append(be.AppendUint16([]byte{kind | required}, uint16(len(value))), value...)
}

func frame(kind byte, request uint32, items ...[]byte) []byte {
	body := slices.Concat(items...)
	return append(be.AppendUint32(be.AppendUint16([]byte{kind | required}, uint16(len(body))), request), body...)
}

func (r *rogue) send(message []byte) {
	r.t.Helper()
	check(r.t, r.control.SetDeadline(time.Now().Add(testbed.Patience)))
	_, err := r.control.Write(message)
	check(r.t, err)
}

// expect skips to a message of one of the kinds, and returns its items.
func (r *rogue) expect(kinds ...byte) map[byte][]byte {
	r.t.Helper()
	for {
		header := make([]byte, 7)
		_, err := io.ReadFull(r.control, header)
		check(r.t, err)
		body := make([]byte, be.Uint16(header[1:]))
		_, err = io.ReadFull(r.control, body)
		check(r.t, err)
		items := make(map[byte][]byte)
		for len(body) > 0 {
			end := 3 + be.Uint16(body[1:])
			items[body[0]&^required], body = body[3:end], body[end:]
		}
		if slices.Contains(kinds, header[0]&^required) {
			return items
		}
	}
}

// secure makes the TLS connection, of which the gateway may yet think nothing.
func secure(t *testing.T, from *testbed.Host, g *testbed.Gateway, key ed25519.PrivateKey, certificate []byte) *rogue {
	t.Helper()
	r := &rogue{t: t, control: tls.Client(dial(t, from, "tcp", g.Addr().String(), 7410), &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		NextProtos:   []string{"cetp/1"}, InsecureSkipVerify: true,
	})}
	check(t, r.control.HandshakeContext(t.Context()))
	return r
}

// join goes through the rest of connecting.
func (r *rogue) join(zone string, from *testbed.Host, g *testbed.Gateway) {
	r.t.Helper()
	private, err := ecdh.X25519().GenerateKey(rand.Reader)
	check(r.t, err)
	r.send(frame(hello, 0, item(zoneItem, zone), item(keyItem, string(private.PublicKey().Bytes()))))
	theirs := r.expect(hello)[keyItem]
	r.expect(choose)
	secret := strings.Repeat("s", 40)
	r.send(frame(meet, 0, item(secretItem, secret)))
	met := r.expect(meet)
	r.expect(ready)

	udp, err := from.ListenUDP(":0")
	check(r.t, err)
	r.socket, r.tun = &socket{conn: udp, to: netip.AddrPortFrom(g.Addr(), 7410)}, tuntest.NewChannelTUN()
	r.probe([]byte(secret), met[secretItem], met[uplinkItem][0])
	r.tun.Inbound = make(chan []byte, 100) // an unread packet would hold up the device
	wg := device.NewDevice(r.tun.TUN(), r.socket, device.NewLogger(device.LogLevelSilent, ""))
	r.t.Cleanup(wg.Close)
	check(r.t, wg.IpcSet(fmt.Sprintf("private_key=%x\npublic_key=%x\nendpoint=%v\nallowed_ip=0.0.0.0/0\n", private.Bytes(), theirs, r.socket.to)))
	check(r.t, wg.Up())
	r.send(append(frame(ready, 0), frame(list, 0)...))
}

// probe tells the gateway where to send. The rogue answers none of the gateway's.
func (r *rogue) probe(ours, theirs []byte, uplink byte) {
	r.t.Helper()
	key, err := hkdf.Key(sha256.New, slices.Concat(ours, theirs), nil, "cetp probe", 32)
	check(r.t, err)
	aead, err := chacha20poly1305.New(key)
	check(r.t, err)
	header, body := be.AppendUint64(append([]byte{0x50, 0, 0, 0}, theirs[:8]...), 1), make([]byte, 204)
	body[2], body[7] = uplink, 1
	_, err = r.socket.conn.WriteToUDPAddrPort(aead.Seal(slices.Clone(header), be.AppendUint64(make([]byte, 4), 1), body, header), r.socket.to)
	check(r.t, err)
}

// open asks for a session with hostb, and returns the items of the answer.
func (r *rogue) open(caller string, more ...[]byte) map[byte][]byte {
	r.t.Helper()
	items := [][]byte{item(callerItem, "\x00\x00\x00\x01"), item(identityItem, "\x00"+caller), item(targetItem, "hostb"), item(tagItem, "\xf0\x00\x00\x01")}
	r.send(frame(open, 1, append(items, more...)...))
	return r.expect(accept, refuse)
}

func (r *rogue) sendUDP(src netip.Addr, dst netip.AddrPort, text string) {
	r.tun.Outbound <- packettest.Spec{Proto: nat.UDP, Src: netip.AddrPortFrom(src, 1000), Dst: dst, Payload: []byte(text)}.Bytes()
}

// A socket is WireGuard's way to one gateway, from inside the bed.
type socket struct {
	conn *net.UDPConn
	to   netip.AddrPort

	mu   sync.Mutex
	last []byte
}

func (s *socket) Open(uint16) ([]wgconn.ReceiveFunc, uint16, error) {
	receive := func(packets [][]byte, sizes []int, from []wgconn.Endpoint) (_ int, err error) {
		if sizes[0], err = s.conn.Read(packets[0]); err != nil {
			return 0, net.ErrClosed
		}
		from[0] = &wgconn.StdNetEndpoint{AddrPort: s.to}
		return 1, nil
	}
	return []wgconn.ReceiveFunc{receive}, 0, s.conn.SetReadDeadline(time.Time{})
}

func (s *socket) Send(packets [][]byte, _ wgconn.Endpoint) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range packets {
		s.last = slices.Clone(p)
		if _, err := s.conn.WriteToUDPAddrPort(p, s.to); err != nil {
			return err
		}
	}
	return nil
}

// replay sends the last packet again.
func (s *socket) replay() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, err := s.conn.WriteToUDPAddrPort(s.last, s.to)
	return err
}

func (s *socket) Close() error         { return s.conn.SetReadDeadline(time.Unix(1, 0)) }
func (s *socket) SetMark(uint32) error { return nil }
func (s *socket) BatchSize() int       { return 1 }

func (s *socket) ParseEndpoint(string) (wgconn.Endpoint, error) {
	return &wgconn.StdNetEndpoint{AddrPort: s.to}, nil
}
