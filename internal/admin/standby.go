package admin

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/netutil"
)

// A Role is what one router of a pair is doing.
type Role string

// The roles.
const (
	Active     Role = "active"
	StandingBy Role = "standby"
	Unheard    Role = "unheard" // only of a partner
)

// Standby is how a pair of routers is, as one of them sees it.
type Standby struct {
	Role        Role       `json:"role"`
	Router      netip.Addr `json:"router"`
	Partner     netip.Addr `json:"partner"`
	PartnerRole Role       `json:"partner_role"`
	NATS        bool       `json:"nats"` // the server on this router is connected

	Entries  int     `json:"entries"`   // records, flows and port maps that it has to give, or has copied
	CaughtUp bool    `json:"caught_up"` // the standby has a whole copy, under two seconds old
	Ready    bool    `json:"ready"`     // and is fit to take over
	Behind   uint64  `json:"behind"`    // changes that the standby has yet to read
	Lag      float64 `json:"lag_seconds"`

	// Differs names the config's top-level keys that are not the same on both, and the site's key if that is not.
	Differs []string `json:"differs"`
}

// A Router is one of a pair, in either role. It has a socket of its own, which stays open
// while the control socket changes hands at a takeover.
type Router interface {
	// Check returns when the gateway has shown that it is not hung.
	Check() error
	// HandOver returns when the partner has the virtual addresses.
	HandOver(context.Context) error
}

// RouterSocket returns where a Router answers.
func RouterSocket(controlSocket string) string { return controlSocket + ".pair" }

// ServeRouter answers on l until ctx ends.
func ServeRouter(ctx context.Context, l net.Listener, router Router) error {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /v1/check", func(w http.ResponseWriter, _ *http.Request) { replyOrFail(w, struct{}{}, router.Check()) })
	mux.HandleFunc("POST /v1/handover", func(w http.ResponseWriter, r *http.Request) { replyOrFail(w, struct{}{}, router.HandOver(r.Context())) })
	return serveGently(ctx, l, mux)
}

// Check is for a Client of a [RouterSocket].
func (c Client) Check(ctx context.Context) error {
	return c.post(ctx, "check", nil)
}

// HandOver is for a Client of a [RouterSocket].
func (c Client) HandOver(ctx context.Context) error {
	return c.post(ctx, "handover", nil)
}

// An Understudy is the part of a [Gateway] that a standby has.
type Understudy interface {
	Status() (Status, error)
	Records() ([]Record, error)
	Reload(context.Context) error
	Stop()
}

// understudyRoutes are those that a router answers in either role.
func understudyRoutes(u Understudy) *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /v1/status", func(w http.ResponseWriter, _ *http.Request) {
		s, err := u.Status()
		replyOrFail(w, s, err)
	})
	mux.HandleFunc("GET /v1/records", func(w http.ResponseWriter, _ *http.Request) {
		if records, err := u.Records(); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		} else {
			replyEach(w, slices.Values(records))
		}
	})
	mux.HandleFunc("POST /v1/reload", func(w http.ResponseWriter, r *http.Request) { replyOrFail(w, struct{}{}, u.Reload(r.Context())) })
	mux.HandleFunc("POST /v1/stop", func(http.ResponseWriter, *http.Request) { u.Stop() })
	return mux
}

// ServeUnderstudy is [Serve] for a standby.
func ServeUnderstudy(ctx context.Context, l net.Listener, u Understudy) error {
	mux := understudyRoutes(u)
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "this router is the standby; run that on the active one", http.StatusConflict)
	})
	return serveGently(ctx, l, mux)
}

// serveGently gives the requests in progress a moment to finish, as one may be why ctx has ended.
func serveGently(ctx context.Context, l net.Listener, h http.Handler) error {
	server := &http.Server{Handler: h, ReadTimeout: 5 * time.Second, WriteTimeout: time.Minute}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(netutil.LimitListener(l, maxConns)) }()
	select {
	case err := <-failed:
		return fmt.Errorf("control socket: %w", errors.Join(err, server.Close()))
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 20*time.Millisecond)
	defer cancel()
	_ = server.Shutdown(grace) // Close deals with the rest
	_ = l.Close()              // in case Serve has yet to begin
	return server.Close()
}
