package ces

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/remote"
	"customeredge/ces/internal/state"
	"customeredge/internal/admin"
	"customeredge/internal/inet"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/linux/mark"
)

// ClientOptions describe a device that has a WireGuard app. Only Name is required.
type ClientOptions struct {
	Name       string
	Reach      []string   // as in [Pairing]
	Endpoint   string     // where it reaches this site; by default an uplink's address
	Address    netip.Addr // its own in the tunnel
	AllTraffic bool       // it reaches the Internet by way of this site
}

// A Profile is what a device needs.
type Profile struct {
	Host     string // its full name
	Text     string // the app's config, with a private key that is kept nowhere else
	Endpoint string
	Private  bool // the endpoint is an uplink's, and not public
}

// AddClient makes a device a host of the site, in the running gateway too.
func AddClient(ctx context.Context, o Options, c ClientOptions) (Profile, error) {
	name, err := parseClientName(c.Name)
	if err != nil {
		return Profile{}, err
	}
	editor, _, err := o.editor()
	if err != nil {
		return Profile{}, err
	}
	unlock, err := editor.Lock(ctx)
	if err != nil {
		return Profile{}, err
	}
	defer unlock()
	cfg, err := editor.Load()
	if err != nil {
		return Profile{}, err
	}
	file := remote.FileOf(name)
	isFree := slices.ContainsFunc(cfg.WireGuard.Clients, func(c config.Client) bool { return c.Name == name && !c.HasDevice() })
	if place := cfg.PlaceOfHost(name); place != "" && !isFree {
		return Profile{}, fmt.Errorf(`the name %s is in use at %s; choose another or, to replace a client's device, first run "ces client remove %[1]s"`, name, place)
	} else if place == "" && editor.Has(file) {
		return Profile{}, fmt.Errorf("%s exists and holds something else; rename it", editor.Path(file))
	}
	e, err := enrol(cfg, name, c)
	if err != nil {
		return Profile{}, err
	}
	profile, err := profileOf(cfg, e, c.Endpoint)
	if err != nil {
		return Profile{}, err
	}
	if err := editor.Try(ctx, cfg, admin.DropIn{Name: file, Text: e.DropIn()}); err != nil {
		return Profile{}, err
	}
	return profile, editor.Add(ctx, file, e.DropIn())
}

func parseClientName(text string) (string, error) {
	name := inet.Canonical(text)
	if !config.IsHostLabel(name) {
		return "", fmt.Errorf("%.80q cannot be a host's name; use up to 63 letters, digits and inner hyphens, and no word that is reserved", text)
	}
	return name, nil
}

func enrol(cfg *config.Config, name string, c ClientOptions) (e remote.Enrolment, err error) {
	e = remote.Enrolment{Name: name, Address: c.Address, Reach: c.Reach, AllTraffic: c.AllTraffic}
	if e.Key, err = ecdh.X25519().GenerateKey(rand.Reader); err != nil || e.Address.IsValid() {
		return e, err
	}
	routed, err := kernel.Destinations()
	if err != nil {
		return e, err
	}
	for _, s := range cfg.Subnets {
		routed = append(routed, s.As)
	}
	e.Address, err = remote.FreeAddress(cfg.WireGuard, append(routed, cfg.ProxyPool))
	return e, err
}

func profileOf(cfg *config.Config, e remote.Enrolment, endpoint string) (Profile, error) {
	var given []string
	if endpoint != "" {
		given = []string{endpoint}
	}
	places, isPrivate, err := endpoints(cfg, given, cfg.WireGuard.ListenPort())
	if err != nil {
		return Profile{}, err
	}
	if len(places) == 0 {
		return Profile{}, errors.New("no uplink has an address; say where the device reaches this site with --endpoint")
	}
	secret, err := state.Secret(cfg.StateDir)
	if err != nil {
		return Profile{}, err
	}
	key, err := remote.KeyFrom(secret)
	if err != nil {
		return Profile{}, err
	}
	return Profile{e.Name + "." + cfg.Zone, e.Profile(cfg, key.PublicKey(), places[0]), places[0], isPrivate}, nil
}

// RemoveClient ends a device's access, even while the config has mistakes. If the config may still
// need the client's name, that stays, with no device.
func RemoveClient(ctx context.Context, o Options, name string) (nameStays bool, err error) {
	if name, err = parseClientName(name); err != nil {
		return false, err
	}
	editor, _, err := o.editor()
	if err != nil {
		return false, err
	}
	unlock, err := editor.Lock(ctx)
	if err != nil {
		return false, err
	}
	defer unlock()
	file := remote.FileOf(name)
	cfg, mistakes := editor.Load()
	switch {
	case editor.Has(file):
	case mistakes != nil:
		return false, mistakes
	case cfg.PlaceOfHost(name) != "":
		return false, fmt.Errorf(`%s is not from "ces client add"; remove it at %s, and run "ces reload"`, name, cfg.PlaceOfHost(name))
	default:
		return false, fmt.Errorf(`there is no client %s in the config; if you have taken it out yourself, run "ces reload"`, name)
	}
	if mistakes != nil || editor.Try(ctx, cfg, admin.DropIn{Name: file}) != nil {
		return true, editor.Cut(ctx, file, remote.NameOnly(name))
	}
	return false, editor.Cut(ctx, file, nil)
}

func (a api) Devices() []admin.Device { return a.g.clients.Describe(a.g.config().WireGuard) }

// openClients must run before the kernel is set up. A port that is taken does not stop the gateway.
func (g *gateway) openClients(secret [32]byte) error {
	key, err := remote.KeyFrom(secret)
	if err != nil {
		return err
	}
	g.clients = &remote.Server{Key: key, Mark: mark.Service.On(0), Count: g.counters.group("client"), Log: g.log}
	g.onClose(g.clients.Close)
	g.onClose(func() error { return g.clients.Remember(g.machine.cfg.WireGuard, g.cfg.StateDir) })
	g.mendClients()
	return nil
}

// mendClients makes or removes the clients' interface, so it must run before the interfaces are read.
func (g *gateway) mendClients() {
	g.faults.noteRepair(clientFault, g.clients.Open(g.machine.cfg.WireGuard))
}

// admitClients lets their packets in. It must wait until the kernel and the engine have the config.
func (g *gateway) admitClients() {
	w := g.machine.cfg.WireGuard
	if err := g.clients.Admit(w); err != nil || w.Devices() == 0 {
		g.faults.note(clientFault, err)
	}
}

// makeWayForClients opens the clients' interface during a reload, and adds it to all.
func (g *gateway) makeWayForClients(old, cfg *config.Config, all map[string]config.Interface) error {
	if cfg.WireGuard.Devices() == 0 {
		return nil
	}
	err := g.clients.Open(cfg.WireGuard)
	isOldFault := g.faults.cause(clientFault) != nil && cfg.WireGuard.Devices() <= old.WireGuard.Devices()
	if err != nil && !isOldFault {
		return fmt.Errorf("%s: %w\n%s", clientFault.effect, err, clientFault.remedy)
	}
	g.faults.note(clientFault, err)
	now, err := kernel.Interfaces()
	if iface, ok := now[config.ClientInterface]; ok {
		all[config.ClientInterface] = config.Interface(iface)
	}
	return err
}

// barRemoved keeps out a client whose removal the gateway could not apply.
func (g *gateway) barRemoved(change admin.DropIn) {
	if cfg, err := config.With(g.machine.cfg, change.Name, change.Text); err == nil {
		g.clients.BarAllBut(cfg.WireGuard)
	}
}
