package pairing

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"fmt"
	"slices"
	"strings"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/dropin"
	"customeredge/cetp"
	"customeredge/internal/admin"
)

// An Entry is what one site writes of the other.
type Entry struct {
	Zone     string
	Key      ed25519.PublicKey
	Locators []string
	Terms
}

// Terms are the part of an entry that the site which has it chooses.
type Terms struct {
	Reach []string `json:"reach,omitempty"`
	Relay bool     `json:"relay,omitempty"`
	Via   []string `json:"via,omitempty"`
}

// fileOf returns the name of a peer's drop-in.
func fileOf(zone string) string { return "peer-" + zone + ".yaml" }

// DropIn returns the entry's file.
func (e Entry) DropIn() admin.DropIn {
	const form = `# From an invitation. You may edit this, and then run "ces reload". "ces unpair" removes the whole file.
peers:
  - zone: %q
    key: %q
`
	text := fmt.Appendf(nil, form, e.Zone, cetp.FormatKey(e.Key))
	if len(e.Locators) > 0 {
		text = fmt.Appendf(text, "    locators: %s\n", dropin.List(e.Locators))
	}
	if len(e.Via) > 0 {
		text = fmt.Appendf(text, "    via: %s\n", dropin.List(e.Via))
	}
	if e.Relay {
		text = append(text, "    relay: true\n"...)
	}
	return admin.DropIn{Name: fileOf(e.Zone), Text: append(text, dropin.Reach(e.Reach)...)}
}

// A clash is an entry that would change a peer, which no invitation may.
type clash struct{ error }

func (clash) Unwrap() error { return Taken }

// try reports whether the entry is new to a config, and can be added.
func (e Entry) try(ctx context.Context, editor dropin.Editor, cfg *config.Config) (isNew bool, err error) {
	if e.Zone == cfg.Zone {
		return false, clash{fmt.Errorf("%s is this site's own zone; a token is for another site, with a zone of its own", e.Zone)}
	}
	file := e.DropIn()
	if text, err := config.ReadDropIn(editor.ConfigFile, file.Name); err != nil || bytes.Equal(text, file.Text) {
		return false, err
	}
	for _, p := range cfg.Peers {
		hasKey := slices.ContainsFunc(p.Keys, func(k ed25519.PublicKey) bool { return k.Equal(e.Key) })
		var but string
		switch {
		case p.Zone != e.Zone && !hasKey:
			continue
		case p.Zone != e.Zone:
			but = "with the key of " + e.Zone
		case !hasKey:
			but = "with another key"
		case len(e.Reach) > 0 || len(e.Via) > 0 || e.Relay:
			but = "and pairing again cannot change its entry"
		default:
			return false, nil
		}
		return false, clash{fmt.Errorf(`%s is a peer already, %s; edit %s, or first run "ces unpair %[1]s"`, p.Zone, but, cfg.PlaceOfPeer(p.Zone))}
	}
	if editor.Has(file.Name) {
		return false, fmt.Errorf("%s exists and holds something else; rename it", editor.Path(file.Name))
	}
	return true, editor.Try(ctx, cfg, file)
}

// takesNames reports whether a new peer with this zone would get names that the config gives to
// someone else, or a whole top-level domain.
func takesNames(cfg *config.Config, zone string) bool {
	isBelow := func(parent string) bool { return strings.HasSuffix(zone, "."+strings.TrimPrefix(parent, "*.")) }
	return !strings.Contains(zone, ".") || isBelow(cfg.Zone) ||
		slices.ContainsFunc(cfg.Peers, func(p config.Peer) bool { return isBelow(p.Zone) }) ||
		slices.ContainsFunc(cfg.DNSZones, func(z config.DNSZone) bool { return isBelow(z.Name) })
}
