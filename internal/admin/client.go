package admin

import (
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

// Stop asks the gateway to exit, which it may do before it has answered.
func (c Client) Stop(ctx context.Context) error {
	body, err := c.do(ctx, http.MethodPost, "stop")
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET):
		return nil
	case err != nil:
		return err
	}
	return body.Close()
}

func get[T any](ctx context.Context, c Client, route string) (document T, err error) {
	body, err := c.do(ctx, http.MethodGet, route)
	if err != nil {
		return document, err
	}
	defer body.Close()
	err = json.NewDecoder(body).Decode(&document)
	return document, err
}

func (c Client) do(ctx context.Context, method, route string) (io.ReadCloser, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://ces/v1/"+route, nil)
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
		text, _ := io.ReadAll(io.LimitReader(resp.Body, 1024))
		return nil, fmt.Errorf("the gateway answered %q", strings.TrimSpace(string(text)))
	}
	return resp.Body, nil
}
