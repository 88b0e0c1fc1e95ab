package pairing

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/dropin"
)

// A Desk is where a running gateway takes invitations back.
type Desk struct {
	Editor   dropin.Editor
	StateDir string
	Count    func(event string)
	Log      *slog.Logger
}

// IsOpen reports whether any invitation is open.
func (d Desk) IsOpen() bool {
	book, err := ReadBook(d.StateDir)
	if err == nil && book.CountOpen(time.Now()) > 0 {
		return true
	}
	d.Count(string(NoneOpen))
	return false
}

// Serve answers one joiner.
func (d Desk) Serve(ctx context.Context, conn *tls.Conn) {
	from := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("")
	outcome := d.receive(ctx, conn, keyOf(conn.ConnectionState()), from)
	d.Count(string(outcome))
	// A joiner that has gone finds the invitation used when it tries again.
	_ = conn.SetDeadline(time.Now().Add(dialWait))
	_ = json.NewEncoder(conn).Encode(answer{outcome})
}

// receive takes no lock and logs nothing for a stranger.
func (d Desk) receive(ctx context.Context, conn io.Reader, key ed25519.PublicKey, from netip.Addr) Outcome {
	q, err := readRequest(conn)
	if err != nil || key == nil {
		return Malformed
	}
	secret := Secret(q.Secret)
	if _, _, err = d.look(secret); err == nil {
		// Behind NAT, the joiner does not know the address that we see.
		seen := netip.AddrPortFrom(from, q.Port).String()
		if !slices.Contains(q.Locators, seen) && len(q.Locators) < MaxLocators {
			q.Locators = append(q.Locators, seen)
		}
		err = d.admit(ctx, secret, Entry{Zone: q.Zone, Key: key, Locators: q.Locators})
	}
	outcome, isRefusal := errors.AsType[Outcome](err)
	switch {
	case err == nil:
		d.Log.Info("a site has joined by invitation", "peer", q.Zone, "address", from)
		return Joined
	case !isRefusal:
		outcome = Failed
	}
	if outcome != Unknown {
		d.Log.Warn("a site could not join by invitation", "zone", q.Zone, "address", from, "cause", err)
	}
	return outcome
}

func (d Desk) look(s Secret) (*Book, *Invitation, error) {
	book, err := ReadBook(d.StateDir)
	if err != nil {
		return nil, nil, err
	}
	invitation, err := book.Redeem(time.Now(), s)
	return book, invitation, err
}

// admit spends the invitation before it writes the peer, so that no crash lets it serve twice.
func (d Desk) admit(ctx context.Context, s Secret, e Entry) error {
	unlock, err := d.Editor.Lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	book, invitation, err := d.look(s)
	if err != nil {
		return err
	}
	if invitation.Zone != "" && invitation.Zone != e.Zone {
		return OtherZone
	}
	cfg, err := d.Editor.Load()
	if err != nil {
		return err
	}
	if invitation.Zone == "" && cfg.PlaceOfPeer(e.Zone) == "" && takesNames(cfg, e.Zone) {
		return NameIt
	}
	e.Terms = invitation.Terms
	isNew, err := e.try(ctx, d.Editor, cfg)
	if err != nil {
		return err
	}
	invitation.UsedBy = e.Zone
	if err := book.Save(); err != nil || !isNew {
		return err
	}
	file := e.DropIn()
	if err := d.Editor.Add(ctx, file.Name, file.Text); err != nil {
		invitation.UsedBy = ""
		return errors.Join(err, book.Save())
	}
	return nil
}
