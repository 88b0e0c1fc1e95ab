package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"strings"
	"syscall"
	"time"

	"customeredge/internal/terminal"
)

// ErrNotRunning means that nothing listens on the control socket.
var ErrNotRunning = errors.New("no gateway is running")

// A Client is the path of a control socket.
type Client string

// Status fetches the gateway's summary.
func (c Client) Status(ctx context.Context) (Status, error) { return get[Status](ctx, c, "status") }

// Hosts fetches the site's identities.
func (c Client) Hosts(ctx context.Context) ([]Host, error) { return get[[]Host](ctx, c, "hosts") }

// Bindings fetches the proxy addresses.
func (c Client) Bindings(ctx context.Context) ([]Binding, error) {
	return get[[]Binding](ctx, c, "bindings")
}

// Flows fetches the flows.
func (c Client) Flows(ctx context.Context) ([]Flow, error) { return get[[]Flow](ctx, c, "flows") }

// Peers fetches the state of each peer.
func (c Client) Peers(ctx context.Context) ([]PeerDetail, error) {
	return get[[]PeerDetail](ctx, c, "peers")
}

// Reload has the gateway apply all of its config file anew, or none of it.
func (c Client) Reload(ctx context.Context) error {
	return c.post(ctx, "reload", nil)
}

// Measure starts a measurement, whose figures Peers has when its time is up.
func (c Client) Measure(ctx context.Context, r MeasureRequest) error {
	return c.post(ctx, "peers/measure", r)
}

// Block blocks a peer's host, or lifts its block.
func (c Client) Block(ctx context.Context, r BlockRequest) (BlockResult, error) {
	return call[BlockResult](ctx, c, http.MethodPost, "peers/block", r)
}

// Stop asks the gateway to exit, which it may do before it has answered.
func (c Client) Stop(ctx context.Context) error {
	body, err := c.do(ctx, http.MethodPost, "stop", nil)
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET):
		return nil
	case err != nil:
		return err
	}
	return body.Close()
}

func get[T any](ctx context.Context, c Client, route string) (T, error) {
	return call[T](ctx, c, http.MethodGet, route, nil)
}

// post is for a route whose only answer is whether it worked.
func (c Client) post(ctx context.Context, route string, request any) error {
	_, err := call[struct{}](ctx, c, http.MethodPost, route, request)
	return err
}

func call[T any](ctx context.Context, c Client, method, route string, request any) (document T, err error) {
	body, err := c.do(ctx, method, route, request)
	if err != nil {
		return document, err
	}
	defer body.Close()
	err = json.NewDecoder(body).Decode(&document)
	return document, err
}

// do sends request as JSON, unless it is nil, and returns the body of the answer.
func (c Client) do(ctx context.Context, method, route string, request any) (io.ReadCloser, error) {
	var document bytes.Buffer
	if request != nil {
		if err := json.NewEncoder(&document).Encode(request); err != nil {
			return nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, method, "http://ces/v1/"+route, &document)
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", string(c))
		},
		DisableKeepAlives:     true,
		ResponseHeaderTimeout: 30 * time.Second,
	}
	resp, err := transport.RoundTrip(req)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf(`%w: nothing listens on %s; start one with "ces run"`, ErrNotRunning, string(c))
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("no permission to use %s; run this as root", string(c))
	case err != nil:
		return nil, fmt.Errorf("asking the gateway on %s: %w", string(c), err)
	case resp.StatusCode != http.StatusOK:
		defer resp.Body.Close()
		text, _ := io.ReadAll(io.LimitReader(resp.Body, 16<<10))
		return nil, errors.New("the gateway answered: " + terminal.Scrub(strings.TrimSpace(string(text))))
	}
	return resp.Body, nil
}
