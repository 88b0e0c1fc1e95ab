package admin

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/net/netutil"

	"customeredge/internal/backlog"
)

const (
	maxConns   = 32
	maxRequest = 64 << 10 // bytes
)

// A Gateway answers the API. Its methods are called concurrently.
type Gateway interface {
	Understudy
	Hosts() iter.Seq[Host]
	Bindings() iter.Seq[Binding]
	Flows() iter.Seq[Flow]
	Peers() []PeerDetail
	Calls() []Call
	Call(name string) (Call, error)
	Block(BlockRequest) (BlockResult, error)
	Measure(MeasureRequest) error
	Explain(context.Context, Question) (Explanation, error)
	ChangeDropIn(context.Context, DropIn) error
	Devices() []Device
	Trace(Filter, *backlog.Queue[Event]) (detach func(), err error)
}

// Listen opens a control socket that only its owner can use. It replaces one
// that a dead gateway left behind, and nothing else.
func Listen(path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, fmt.Errorf("control socket: %w", err)
	}
	if conn, err := net.Dial("unix", path); err == nil {
		conn.Close()
		return nil, fmt.Errorf("another gateway is listening on %s; stop it, or set control_socket", path)
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		os.Remove(path)
	}
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		// The file takes its mode from the socket, so it is never open to others.
		var chmodErr error
		err := c.Control(func(fd uintptr) { chmodErr = syscall.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmodErr)
	}}
	l, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, fmt.Errorf("control socket: %w", err)
	}
	return l, nil
}

// Serve answers on l until ctx ends.
func Serve(ctx context.Context, l net.Listener, g Gateway, m Meter) error {
	mux := understudyRoutes(g)
	mux.HandleFunc("GET /v1/hosts", func(w http.ResponseWriter, _ *http.Request) { replyEach(w, g.Hosts()) })
	mux.HandleFunc("GET /v1/bindings", func(w http.ResponseWriter, _ *http.Request) { replyEach(w, g.Bindings()) })
	mux.HandleFunc("GET /v1/flows", func(w http.ResponseWriter, _ *http.Request) { replyEach(w, g.Flows()) })
	mux.HandleFunc("GET /v1/peers", func(w http.ResponseWriter, _ *http.Request) { reply(w, g.Peers()) })
	mux.HandleFunc("GET /v1/traffic", func(w http.ResponseWriter, _ *http.Request) { reply(w, m.Traffic()) })
	mux.HandleFunc("GET /v1/calls", func(w http.ResponseWriter, _ *http.Request) { reply(w, g.Calls()) })
	mux.HandleFunc("GET /v1/call", func(w http.ResponseWriter, r *http.Request) {
		call, err := g.Call(r.URL.Query().Get("q"))
		replyOrFail(w, call, err)
	})
	mux.HandleFunc("POST /v1/peers/block", answer(func(_ context.Context, r BlockRequest) (BlockResult, error) { return g.Block(r) }))
	mux.HandleFunc("POST /v1/peers/measure", answer(func(_ context.Context, r MeasureRequest) (struct{}, error) { return struct{}{}, g.Measure(r) }))
	mux.HandleFunc("POST /v1/drop-in", answer(func(ctx context.Context, d DropIn) (struct{}, error) { return struct{}{}, g.ChangeDropIn(ctx, d) }))
	mux.HandleFunc("GET /v1/clients", func(w http.ResponseWriter, _ *http.Request) { reply(w, g.Devices()) })
	mux.HandleFunc("POST /v1/explain", answer(g.Explain))
	mux.HandleFunc("POST /v1/trace", func(w http.ResponseWriter, r *http.Request) { serveTrace(w, r, g) })

	server := &http.Server{Handler: mux, ReadTimeout: 5 * time.Second, WriteTimeout: time.Minute}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(netutil.LimitListener(l, maxConns)); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("control socket: %w", err)
	}
	return nil
}

// answer serves a route that takes a document.
func answer[Q, A any](f func(context.Context, Q) (A, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var request Q
		if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest)).Decode(&request); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		result, err := f(r.Context(), request)
		replyOrFail(w, result, err)
	}
}

func replyOrFail[T any](w http.ResponseWriter, document T, err error) {
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	reply(w, document)
}

func reply[T any](w http.ResponseWriter, document T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(document) // it fails only if the client has gone
}

// replyEach sends an array without holding all of it.
func replyEach[T any](w http.ResponseWriter, items iter.Seq[T]) {
	w.Header().Set("Content-Type", "application/json")
	out := bufio.NewWriterSize(w, 64<<10) // it keeps its first error
	defer out.Flush()
	var text bytes.Buffer
	var item T
	encoder, separator := json.NewEncoder(&text), ""
	_ = out.WriteByte('[')
	for item = range items {
		text.Reset()
		text.WriteString(separator)
		separator = ","
		if encoder.Encode(&item) != nil {
			return
		}
		if _, err := out.Write(bytes.TrimSuffix(text.Bytes(), []byte("\n"))); err != nil {
			return // the client has gone
		}
	}
	_, _ = out.WriteString("]\n")
}
