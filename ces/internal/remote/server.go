// Package remote serves devices that have a plain WireGuard app. To the rest of the gateway they are
// hosts on one more interface, where WireGuard vouches for each one's address.
package remote

import (
	"context"
	"crypto/ecdh"
	"encoding/hex"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"

	"customeredge/ces/internal/config"
	"customeredge/internal/admin"
	"customeredge/internal/linux/kernel"
)

// mtu fits the mobile and hotel networks that devices roam to.
const mtu = 1280

// A Server has an interface and a port only while some client has a key.
type Server struct {
	Key   *ecdh.PrivateKey
	Mark  uint32 // of its socket
	Count func(event string)
	Log   *slog.Logger

	mu       sync.Mutex
	device   *device.Device
	port     uint16 // zero unless it is bound
	admitted map[config.ClientKey]netip.Addr
	barred   map[config.ClientKey]bool
}

// Open makes or mends the interface and the port that w needs. It admits no one new, as the kernel
// may have no rules for the interface yet.
func (s *Server) Open(w config.WireGuard) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if w.Devices() == 0 {
		return nil
	}
	if !s.isAlive() {
		if err := s.start(); err != nil {
			return err
		}
	}
	if port := w.ListenPort(); s.port != port {
		s.port = 0
		if err := s.device.IpcSet(fmt.Sprintf("listen_port=%d\n", port)); err != nil {
			return fmt.Errorf("cannot listen on UDP port %d: %w", port, err)
		}
		s.port = port
	}
	return kernel.Configure(config.ClientInterface, w.Gateway)
}

// isAlive is false too once someone has removed the interface.
func (s *Server) isAlive() bool {
	if s.device == nil {
		return false
	}
	select {
	case <-s.device.Wait():
		return false
	default:
		return true
	}
}

func (s *Server) start() error {
	dev, err := kernel.OpenTunnel(config.ClientInterface, mtu)
	if err != nil {
		return err
	}
	logger := &device.Logger{Verbosef: s.logf, Errorf: s.logf}
	s.device, s.port, s.admitted = device.NewDevice(dev, conn.NewStdNetBind(), logger), 0, nil
	if err = s.device.IpcSet(fmt.Sprintf("private_key=%x\nfwmark=%d\n", s.Key.Bytes(), s.Mark)); err == nil {
		err = s.device.Up()
	}
	if err != nil {
		s.device.Close()
	}
	return err
}

// logf also counts refusals, of which WireGuard tells only its log.
func (s *Server) logf(format string, args ...any) {
	switch {
	case strings.Contains(format, "disallowed source address"):
		s.Count("foreign_source")
	case strings.Contains(format, "invalid initiation"), strings.Contains(format, "invalid mac1"):
		s.Count("handshake_refused")
	}
	if s.Log.Enabled(context.Background(), slog.LevelDebug) {
		s.Log.Debug("wireguard for clients", "text", fmt.Sprintf(format, args...))
	}
}

// Admit lets in the clients of w, and no others. Those that stay keep their sessions.
func (s *Server) Admit(w config.WireGuard) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if w.Devices() == 0 {
		s.stop()
	}
	if !s.isAlive() {
		return nil
	}
	wanted := make(map[config.ClientKey]netip.Addr)
	var changes strings.Builder
	for _, c := range w.Clients {
		if !c.HasDevice() || s.barred[c.Key] {
			continue
		}
		wanted[c.Key] = c.Address
		if s.admitted[c.Key] != c.Address {
			fmt.Fprintf(&changes, "public_key=%x\nreplace_allowed_ips=true\nallowed_ip=%s/32\n", c.Key[:], c.Address)
		}
	}
	for key := range s.admitted {
		if !wanted[key].IsValid() {
			s.device.RemovePeer(device.NoisePublicKey(key))
		}
	}
	s.admitted = wanted
	err := s.device.IpcSet(changes.String())
	if err != nil {
		s.stop() // we no longer know whom it has
	}
	return err
}

// BarAllBut shuts out the clients that w lacks, whatever Admit says, until [Server.Unbar].
func (s *Server) BarAllBut(w config.WireGuard) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key := range s.admitted {
		if slices.ContainsFunc(w.Clients, func(c config.Client) bool { return c.Key == key }) {
			continue
		}
		if s.barred == nil {
			s.barred = make(map[config.ClientKey]bool)
		}
		s.barred[key] = true
		delete(s.admitted, key)
		s.device.RemovePeer(device.NoisePublicKey(key))
	}
}

// Unbar undoes [Server.BarAllBut], from the next Admit on.
func (s *Server) Unbar() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.barred = nil
}

// Close removes the interface.
func (s *Server) Close() error { return s.Admit(config.WireGuard{}) }

func (s *Server) stop() {
	if s.device != nil {
		s.device.Close()
	}
	s.device, s.admitted = nil, nil
}

// Describe lists the clients of w, with what WireGuard has seen of each.
func (s *Server) Describe(w config.WireGuard) []admin.Device {
	list := make([]admin.Device, len(w.Clients))
	byKey := make(map[string]*admin.Device)
	for i, c := range w.Clients {
		list[i].Name = c.Name
		if c.HasDevice() {
			list[i].Key, list[i].Address = c.Key.String(), c.Address
			byKey[hex.EncodeToString(c.Key[:])] = &list[i]
		}
	}
	var d *admin.Device
	for line := range strings.Lines(s.report()) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		number, _ := strconv.ParseUint(value, 10, 63) // for the keys that have one
		switch {
		case key == "public_key":
			d = byKey[value]
		case d == nil:
		case key == "endpoint":
			d.From, _ = netip.ParseAddrPort(value)
		case key == "last_handshake_time_sec" && number > 0:
			d.Handshake = time.Unix(int64(number), 0)
		case key == "rx_bytes":
			d.Received = number
		case key == "tx_bytes":
			d.Sent = number
		}
	}
	return list
}

func (s *Server) report() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.device == nil {
		return ""
	}
	text, _ := s.device.IpcGet() // it fails only if a string cannot be written
	return text
}
