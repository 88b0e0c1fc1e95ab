package pairing

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/dropin"
	"customeredge/internal/admin"
)

// A Site is the one at which a command is run. Its gateway need not be running.
type Site struct {
	Editor   dropin.Editor
	Config   *config.Config
	Key      ed25519.PrivateKey
	Locators []string // where the other site can reach it, each with its port
}

func (s Site) publicKey() ed25519.PublicKey { return s.Key.Public().(ed25519.PublicKey) }

// Invite opens an invitation, if a site that used it could be written to the config.
func (s Site) Invite(ctx context.Context, i *Invitation) (Token, error) {
	if len(s.Locators)+len(i.Via) == 0 {
		return Token{}, errors.New("no uplink has an address; say where the other site reaches this one with --locator")
	}
	unlock, err := s.Editor.Lock(ctx)
	if err != nil {
		return Token{}, err
	}
	defer unlock()
	// Our own key and locators stand in for the joiner's.
	t := Token{Zone: s.Config.Zone, Key: s.publicKey(), Expires: i.Expires, Locators: s.Locators, Via: i.Via}
	standIn := Entry{"invited.invalid", t.Key, t.Locators, i.Terms}
	// For a zone that is a peer already, only the joiner's key will tell whether the entry fits.
	if i.Zone != "" && s.Config.PlaceOfPeer(i.Zone) == "" {
		standIn.Zone = i.Zone
	}
	trial := standIn.DropIn()
	trial.Writable = true
	if err := s.Editor.Try(ctx, s.Config, trial); err != nil {
		return Token{}, err
	}
	book, err := ReadBook(s.Config.StateDir)
	if err != nil {
		return Token{}, err
	}
	if t.Secret, err = book.Add(time.Now(), i); err != nil {
		return Token{}, err
	}
	return t, book.Save()
}

// Withdraw closes an open invitation.
func Withdraw(ctx context.Context, e dropin.Editor, stateDir, id string) error {
	unlock, err := e.Lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	book, err := ReadBook(stateDir)
	if err != nil {
		return err
	}
	switch i := book.ByID(id); {
	case i == nil:
		return fmt.Errorf(`there is no invitation %.20q; "ces invite list" has their IDs`, id)
	case i.UsedBy != "":
		return fmt.Errorf(`%s has used that invitation; "ces unpair %[1]s" ends the peering`, i.UsedBy)
	default:
		i.Withdrawn = true
		return book.Save()
	}
}

// Join uses a token. It spends the invitation only once it knows that this site can do its part.
func (s Site) Join(ctx context.Context, t Token, terms Terms) error {
	e := Entry{t.Zone, t.Key, t.Locators, terms}
	// The lock is not held in between, as the other site may be joining this one.
	if err := s.enter(ctx, e, s.Editor.CanWrite); err != nil {
		return err
	}
	if err := ask(ctx, t, s.Key, request{t.Secret[:], s.Config.Zone, s.Config.CETPPort, s.Locators}); err != nil {
		return err
	}
	ctx = context.WithoutCancel(ctx)
	if err := s.enter(ctx, e, s.adder(ctx)); err != nil {
		return fmt.Errorf("%s has taken this site as a peer, but here: %w\nmend that, and ask for a new invitation", t.Zone, err)
	}
	return nil
}

// Reply is Join for a token that names a relay. It does this site's part, and returns a token
// for the inviter's [Site.Finish].
func (s Site) Reply(ctx context.Context, t Token, terms Terms) (Token, error) {
	if time.Now().After(t.Expires) {
		return Token{}, Expired
	}
	terms.Via = t.Via
	reply := Token{Zone: s.Config.Zone, Key: s.publicKey(), Secret: t.Secret, Expires: t.Expires, Locators: s.Locators, IsReply: true}
	return reply, s.enter(ctx, Entry{t.Zone, t.Key, t.Locators, terms}, s.adder(ctx))
}

// Finish takes a reply as the gateway takes a call, on the terms of the invitation.
func (s Site) Finish(ctx context.Context, reply Token) error {
	desk := Desk{Editor: s.Editor, StateDir: s.Config.StateDir}
	if err := desk.admit(ctx, reply.Secret, Entry{Zone: reply.Zone, Key: reply.Key, Locators: reply.Locators}); err != nil {
		return fmt.Errorf("this site refuses the reply of %s: %w", reply.Zone, err)
	}
	return nil
}

func (s Site) adder(ctx context.Context) func(admin.DropIn) error {
	return func(d admin.DropIn) error { return s.Editor.Add(ctx, d.Name, d.Text) }
}

// enter calls write under the lock, if the entry is new and fits.
func (s Site) enter(ctx context.Context, e Entry, write func(admin.DropIn) error) error {
	unlock, err := s.Editor.Lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	cfg, err := s.Editor.Load()
	if err != nil {
		return err
	}
	if isNew, err := e.try(ctx, s.Editor, cfg); err != nil || !isNew {
		return err
	}
	return write(e.DropIn())
}

// Unpair removes the drop-in of a peer.
func Unpair(ctx context.Context, e dropin.Editor, zone string) error {
	unlock, err := e.Lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	cfg, err := e.Load()
	file := fileOf(zone)
	switch {
	case err != nil:
		return err
	case e.Has(file):
	case cfg.PlaceOfPeer(zone) != "":
		return fmt.Errorf(`%s was not paired by an invitation; remove it at %s, and run "ces reload"`, zone, cfg.PlaceOfPeer(zone))
	default:
		return errors.New(zone + ` is not a peer; "ces peers" lists them`)
	}
	if err := e.Try(ctx, cfg, admin.DropIn{Name: file}); err != nil {
		return fmt.Errorf("%s is still a peer, as the config needs it:\n%w", zone, err)
	}
	return e.Cut(ctx, file, nil)
}
