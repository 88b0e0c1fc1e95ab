package cetp

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"time"

	wgconn "golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
)

// Overhead is the most that the tunnel adds to a packet: IPv6, UDP and WireGuard.
const Overhead = 40 + 8 + device.MessageTransportSize

// keepAlive is how often the side that dialed sends at least something, in seconds,
// so that a NAT in front of it stays open.
const keepAlive = 10

// A tunnel is the WireGuard device that carries the payload of all peers.
//
// WireGuard waits five seconds after a handshake that fails, as one does if the
// far side lacks our key or is itself initiating. So for each control connection
// the side that accepted it calls await, and only then the side that dialed calls
// initiate. Both start from a clean slate, unless both still have good keys.
type tunnel struct {
	device *device.Device
	key    tunnelKey // ours, for the life of the process

	mu    sync.Mutex
	peers map[netip.Prefix]tunnelKey // by block
}

// newTunnel binds the UDP port. It closes the TUN device if it fails.
func newTunnel(c *Config, port uint16) (*tunnel, error) {
	private, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		c.TUN.Close()
		return nil, err
	}
	logf := func(format string, args ...any) {
		// The log is the only place where WireGuard tells of this refusal.
		if strings.Contains(format, "disallowed source address") {
			c.Count("tunnel_foreign_tag")
		}
		if c.Log.Enabled(context.Background(), slog.LevelDebug) {
			c.Log.Debug("wireguard", "text", fmt.Sprintf(format, args...))
		}
	}
	socket := &replayCounter{Bind: wgconn.NewDefaultBind(), count: c.Count}
	t := &tunnel{
		device: device.NewDevice(c.TUN, socket, &device.Logger{Verbosef: logf, Errorf: logf}),
		key:    tunnelKey(private.PublicKey().Bytes()),
		peers:  make(map[netip.Prefix]tunnelKey),
	}
	if err := t.bind(private, port, c.Mark); err != nil {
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

// set changes a peer, if WireGuard has it.
func (t *tunnel) set(key tunnelKey, format string, args ...any) error {
	return t.device.IpcSet(fmt.Sprintf("public_key=%x\nupdate_only=true\n", key) + fmt.Sprintf(format, args...))
}

func (t *tunnel) keyOf(block netip.Prefix) tunnelKey {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.peers[block]
}

// working reports whether the block's peer has this key, and session keys from a
// handshake that are still good.
func (t *tunnel) working(block netip.Prefix, key tunnelKey) bool {
	if t.keyOf(block) != key {
		return false
	}
	state, _ := t.device.IpcGet() // with no state, there was no handshake
	_, state, _ = strings.Cut(state, fmt.Sprintf("public_key=%x\n", key))
	_, state, _ = strings.Cut(state, "last_handshake_time_sec=")
	text, _, _ := strings.Cut(state, "\n")
	seconds, _ := strconv.ParseInt(text, 10, 64)
	return time.Since(time.Unix(seconds, 0)) < device.RejectAfterTime-device.RekeyTimeout
}

// await readies the tunnel for a peer's handshake, or reports that it needs none.
func (t *tunnel) await(block netip.Prefix, key tunnelKey) (kept bool, err error) {
	if t.working(block, key) {
		return true, t.set(key, "persistent_keepalive_interval=0\n")
	}
	peer, err := t.reset(block, key)
	if err != nil {
		return false, err
	}
	// With no endpoint this sends nothing, but it uses up our turn to initiate. Our
	// packets will queue for the peer's handshake rather than spoil it with another.
	_ = peer.SendHandshakeInitiation(false)
	return false, t.set(key, "allowed_ip=%s\n", block)
}

// initiate points the tunnel at a peer that awaits it. Turning keep-alives on sends
// one, which starts the handshake or shows the peer where we are now.
func (t *tunnel) initiate(block netip.Prefix, key tunnelKey, endpoint netip.AddrPort, kept bool) error {
	if !kept || !t.working(block, key) {
		if _, err := t.reset(block, key); err != nil {
			return err
		}
	}
	t.rest(block)
	return t.set(key, "endpoint=%s\nallowed_ip=%s\npersistent_keepalive_interval=%d\n", endpoint, block, keepAlive)
}

// nudge starts the handshake again if it has not finished, and reports whether it
// did. If it has, a keep-alive makes sure that the peer knows.
func (t *tunnel) nudge(block netip.Prefix) bool {
	key := t.keyOf(block)
	peer := t.device.LookupPeer(device.NoisePublicKey(key))
	if peer == nil {
		return false
	}
	again := !t.working(block, key)
	if again {
		peer.ExpireCurrentKeypairs() // which gives us back our turn to initiate
	}
	peer.SendKeepalive()
	return again
}

// rest stops the keep-alives to a peer that we have lost.
func (t *tunnel) rest(block netip.Prefix) {
	_ = t.set(t.keyOf(block), "persistent_keepalive_interval=0\n") // it fails only if there is no such peer
}

func (t *tunnel) remove(block netip.Prefix) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.device.RemovePeer(device.NoisePublicKey(t.peers[block]))
	delete(t.peers, block)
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
	t.device.RemovePeer(device.NoisePublicKey(t.peers[block]))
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
