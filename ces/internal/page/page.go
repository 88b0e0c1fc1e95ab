// Package page serves a gateway's read-only web page, and guards its metrics.
//
// The page is the files in static, as they are. Its script asks for JSON and
// puts all text into the document as text; the content security policy makes
// any other way an error.
package page

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"

	"customeredge/internal/admin"
)

//go:embed static
var static embed.FS

// MaxRows is the most that a search returns.
const MaxRows = 200

const (
	maxConns = 64
	maxQuery = 200 // bytes
)

// A Source is a running gateway. It has no method that changes anything.
type Source interface {
	Overview() (admin.Overview, error)
	SearchFlows(text string) admin.Found[admin.Flow]
	SearchBindings(text string) admin.Found[admin.Binding]
	SearchHosts(text string) admin.Found[admin.Host]
	SearchRefusals(text string) admin.Found[admin.Refused]
	SearchCalls(text string) admin.Found[admin.Call]
	Call(name string) (admin.Call, error)
}

// A Directory lists a gateway's peers.
type Directory interface {
	SearchPeers(text string) admin.Found[admin.PeerDetail]
}

// Handler serves the page, its data and the metrics. token gives the current
// token; while that is empty, only this machine is answered.
func Handler(source Source, peers Directory, metrics http.Handler, token func() string) http.Handler {
	files, _ := fs.Sub(static, "static") // the name is valid
	turn := make(turnstile, 1)
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(files))
	mux.Handle("GET /metrics", metrics)
	mux.Handle("GET /api/overview", document(turn, http.StatusInternalServerError, func(string) (admin.Overview, error) { return source.Overview() }))
	mux.Handle("GET /api/flows", table(turn, source.SearchFlows))
	mux.Handle("GET /api/bindings", table(turn, source.SearchBindings))
	mux.Handle("GET /api/hosts", table(turn, source.SearchHosts))
	mux.Handle("GET /api/peers", table(turn, peers.SearchPeers))
	mux.Handle("GET /api/refusals", table(turn, source.SearchRefusals))
	mux.Handle("GET /api/calls", table(turn, source.SearchCalls))
	mux.Handle("GET /api/call", document(turn, http.StatusNotFound, source.Call))
	return guard(mux, token)
}

// A turnstile lets one request at a time at the gateway, however many browsers are open.
type turnstile chan struct{}

func table[T any](turn turnstile, search func(string) admin.Found[T]) http.Handler {
	return document(turn, http.StatusInternalServerError, func(text string) (admin.Found[T], error) { return search(text), nil })
}

// document answers with the status failure if fetch fails.
func document[T any](turn turnstile, failure int, fetch func(text string) (T, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		text := r.URL.Query().Get("q")
		if len(text) > maxQuery {
			http.Error(w, fmt.Sprintf("keep the search to %d bytes", maxQuery), http.StatusBadRequest)
			return
		}
		select {
		case turn <- struct{}{}:
		case <-r.Context().Done():
			return
		}
		doc, err := func() (T, error) {
			defer func() { <-turn }() // the server outlives a panic, and so must the turnstile
			return fetch(text)
		}()
		if err != nil {
			http.Error(w, err.Error(), failure)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(doc) // it fails only if the client has gone
	})
}

// Serve answers on l until ctx ends.
func Serve(ctx context.Context, l net.Listener, h http.Handler, log *slog.Logger) error {
	server := &http.Server{
		Handler:        h,
		ReadTimeout:    5 * time.Second,
		WriteTimeout:   time.Minute,
		IdleTimeout:    30 * time.Second,
		MaxHeaderBytes: 16 << 10,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(netutil.LimitListener(l, maxConns)); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("web.listen: %w", err)
	}
	return nil
}
