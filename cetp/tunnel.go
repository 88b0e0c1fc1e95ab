package cetp

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.zx2c4.com/wireguard/device"

	"customeredge/cetp/internal/multipath"
)

// Overhead is the most that the tunnel adds to a packet: IPv6, UDP and WireGuard.
const Overhead = 40 + 8 + device.MessageTransportSize

// keepAlive is how often the side that dialed sends at least something, in seconds,
// so that the keys are fresh when payload comes.
const keepAlive = 25

// publicAddrs are what an anchor may send from: everything below multicast and the tags.
const publicAddrs = "allowed_ip=0.0.0.0/1\nallowed_ip=128.0.0.0/2\nallowed_ip=192.0.0.0/3\n"

// A tunnel is the WireGuard device that carries the payload of all peers.
//
// WireGuard waits five seconds after a handshake that fails, as one does if the
// far side lacks our key or is itself initiating. So for each control connection
// the side that accepted it calls await, and only then the side that dialed calls
// initiate. Both start from a clean slate, unless both still have good keys.
type tunnel struct {
	device *device.Device
	socket *multipath.Socket
	key    tunnelKey // ours, for the life of the process

	mu     sync.Mutex
	peers  map[netip.Prefix]tunnelKey // by block
	anchor netip.Prefix               // the block of the peer that has publicAddrs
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
	socket := multipath.NewSocket(c.Count)
	t := &tunnel{
		device: device.NewDevice(socket.WatchTUN(c.TUN), socket, &device.Logger{Verbosef: logf, Errorf: logf}),
		socket: socket,
		key:    tunnelKey(private.PublicKey().Bytes()),
		peers:  make(map[netip.Prefix]tunnelKey),
	}
	t.device.DisableSomeRoamingForBrokenMobileSemantics() // the probes do the roaming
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
	return t.keyOf(block) == key && time.Since(t.handshakes()[key]) < device.RejectAfterTime-device.RekeyTimeout
}

// keyed returns the peers whose handshakes succeed. An idle one's keys may have expired,
// until the next keep-alive.
func (t *tunnel) keyed() map[tunnelKey]bool {
	keyed := make(map[tunnelKey]bool)
	for key, at := range t.handshakes() {
		keyed[key] = time.Since(at) < device.RejectAfterTime+keepAlive*time.Second+2*device.RekeyTimeout
	}
	return keyed
}

// handshakes returns when each peer last had one.
func (t *tunnel) handshakes() map[tunnelKey]time.Time {
	state, _ := t.device.IpcGet() // with no state, there was none
	times := make(map[tunnelKey]time.Time)
	var key tunnelKey
	for line := range strings.SplitSeq(state, "\n") {
		switch name, value, _ := strings.Cut(line, "="); name {
		case "public_key":
			_, _ = hex.Decode(key[:], []byte(value)) // it is WireGuard's own writing
		case "last_handshake_time_sec":
			seconds, _ := strconv.ParseInt(value, 10, 64)
			times[key] = time.Unix(seconds, 0)
		}
	}
	return times
}

// await readies the tunnel for a peer's handshake, or reports that it needs none.
func (t *tunnel) await(block netip.Prefix, key tunnelKey, paths *multipath.Peer) (kept bool, err error) {
	if t.working(block, key) {
		return true, t.set(key, "persistent_keepalive_interval=0\n")
	}
	peer, err := t.reset(block, key, paths)
	if err != nil {
		return false, err
	}
	// This sends nothing, but it uses up our turn to initiate. Our packets will
	// queue for the peer's handshake rather than spoil it with another.
	paths.Muted(func() { _ = peer.SendHandshakeInitiation(false) })
	return false, t.set(key, "allowed_ip=%s\n", block)
}

// initiate opens the tunnel to a peer that awaits it. Turning keep-alives on sends
// one, which starts the handshake if one is needed.
func (t *tunnel) initiate(block netip.Prefix, key tunnelKey, paths *multipath.Peer, kept bool) error {
	if !kept || !t.working(block, key) {
		if _, err := t.reset(block, key, paths); err != nil {
			return err
		}
	}
	t.rest(block)
	return t.set(key, "allowed_ip=%s\npersistent_keepalive_interval=%d\n", block, keepAlive)
}

// setAnchor says whether the block's peer has the public addresses.
func (t *tunnel) setAnchor(block netip.Prefix, on bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// Neither fails unless there is no such peer.
	switch key := t.peers[block]; {
	case on:
		t.anchor = block
		_ = t.set(key, publicAddrs) // which takes them from any other
	case t.anchor == block:
		t.anchor = netip.Prefix{}
		_ = t.set(key, "%s", strings.ReplaceAll(publicAddrs, "=", "=-"))
	}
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

// reset replaces the WireGuard peer of a block with one that has only a key and paths.
func (t *tunnel) reset(block netip.Prefix, key tunnelKey, paths *multipath.Peer) (*device.Peer, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for other, used := range t.peers {
		if used == key && other != block {
			return nil, errors.New("tunnel key belongs to another peer")
		}
	}
	t.device.RemovePeer(device.NoisePublicKey(t.peers[block]))
	t.peers[block] = key
	if err := t.device.IpcSet(fmt.Sprintf("public_key=%x\nendpoint=%s\n", key, paths.DstToString())); err != nil {
		return nil, err
	}
	peer := t.device.LookupPeer(device.NoisePublicKey(key))
	if peer == nil {
		return nil, errors.New("tunnel key is our own")
	}
	return peer, nil
}
