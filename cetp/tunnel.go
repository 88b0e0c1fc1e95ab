package cetp

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"

	wgconn "golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun"
)

// Overhead is the most that the tunnel adds to a packet: IPv6, UDP and WireGuard.
const Overhead = 40 + 8 + device.MessageTransportSize

// A tunnel is the WireGuard device that carries the payload of all peers.
//
// WireGuard waits five seconds after a handshake that fails, as one does if the
// far side lacks our key or is itself initiating. So for each control connection
// the side that accepted it calls await, and only then the side that dialed calls
// initiate. Both start from a clean slate.
type tunnel struct {
	device *device.Device
	key    tunnelKey // ours, for the life of the process

	mu    sync.Mutex
	peers map[netip.Prefix]tunnelKey // by block
}

// newTunnel binds the UDP port. It closes dev if it fails.
func newTunnel(dev tun.Device, port uint16, mark uint32, log *slog.Logger) (*tunnel, error) {
	private, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		dev.Close()
		return nil, err
	}
	logf := func(format string, args ...any) {
		if log.Enabled(context.Background(), slog.LevelDebug) {
			log.Debug("wireguard", "text", fmt.Sprintf(format, args...))
		}
	}
	t := &tunnel{
		device: device.NewDevice(dev, wgconn.NewDefaultBind(), &device.Logger{Verbosef: logf, Errorf: logf}),
		key:    tunnelKey(private.PublicKey().Bytes()),
		peers:  make(map[netip.Prefix]tunnelKey),
	}
	if err := t.bind(private, port, mark); err != nil {
		t.device.Close()
		return nil, fmt.Errorf("binding UDP port %d: %w", port, err)
	}
	return t, nil
}

func (t *tunnel) bind(private *ecdh.PrivateKey, port uint16, mark uint32) error {
	listen := fmt.Sprintf("listen_port=%d\n", port)
	if err := t.device.IpcSet(fmt.Sprintf("private_key=%x\nfwmark=%d\n%s", private.Bytes(), mark, listen)); err != nil {
		return err
	}
	if err := t.device.Up(); err != nil {
		return err
	}
	// The device also comes up by itself, on an event from the TUN. If that attempt
	// was first and failed, it forgot the port, and ours took a random one.
	state, err := t.device.IpcGet()
	if err == nil && !strings.Contains(state, listen) {
		return errors.New("port is in use or not permitted")
	}
	return err
}

// await readies the tunnel for a peer's handshake.
func (t *tunnel) await(block netip.Prefix, key tunnelKey) error {
	peer, err := t.reset(block, key)
	if err != nil {
		return err
	}
	// With no endpoint this sends nothing, but it uses up our turn to initiate. Our
	// packets will queue for the peer's handshake rather than spoil it with another.
	_ = peer.SendHandshakeInitiation(false)
	return t.device.IpcSet(fmt.Sprintf("public_key=%x\nallowed_ip=%s\n", key, block))
}

// initiate starts the handshake with a peer that awaits it.
func (t *tunnel) initiate(block netip.Prefix, key tunnelKey, endpoint netip.AddrPort) error {
	peer, err := t.reset(block, key)
	if err != nil {
		return err
	}
	if err := t.device.IpcSet(fmt.Sprintf("public_key=%x\nendpoint=%s\nallowed_ip=%s\n", key, endpoint, block)); err != nil {
		return err
	}
	return peer.SendHandshakeInitiation(false)
}

// reset replaces the WireGuard peer of a block with one that has only a key.
func (t *tunnel) reset(block netip.Prefix, key tunnelKey) (*device.Peer, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for other, used := range t.peers {
		if used == key && other != block {
			return nil, errors.New("tunnel key belongs to another peer")
		}
	}
	if old, ok := t.peers[block]; ok {
		t.device.RemovePeer(device.NoisePublicKey(old))
	}
	t.peers[block] = key
	if err := t.device.IpcSet(fmt.Sprintf("public_key=%x\n", key)); err != nil {
		return nil, err
	}
	peer := t.device.LookupPeer(device.NoisePublicKey(key))
	if peer == nil {
		return nil, errors.New("tunnel key is our own")
	}
	return peer, nil
}
