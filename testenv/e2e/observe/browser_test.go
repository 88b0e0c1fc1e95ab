package observe

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/websocket"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// A browser is a tab of headless Chromium on a host, driven by the DevTools protocol.
type browser struct {
	t        *testing.T
	conn     *websocket.Conn
	id       int
	loads    int
	problems []string // errors on its console, such as breaches of the content policy
	requests []string
}

type params map[string]any

func startBrowser(t *testing.T, h *testbed.Host) *browser {
	bedtest.Need(t, "chromium")
	const address, origin = "127.0.0.1:9222", "http://localhost"
	// The testbed runs as root, and Chromium will not do that with its sandbox.
	bedtest.Must(h.StartServer(t.Context(), "tcp", 9222, "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-quic",
		"--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync", "--hide-scrollbars",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir="+h.Path("chromium"),
		"--remote-debugging-port=9222", "--remote-allow-origins="+origin, "about:blank"))(t)
	var tab struct{ WebSocketDebuggerURL string }
	opened := bedtest.Must(h.Run(t.Context(), "curl", "-sS", "-X", "PUT", "http://"+address+"/json/new"))(t)
	check(t, json.Unmarshal([]byte(opened), &tab))
	config := bedtest.Must(websocket.NewConfig(tab.WebSocketDebuggerURL, origin))(t)
	b := &browser{t: t, conn: bedtest.Must(websocket.NewClient(config, bedtest.Must(h.Dial(t.Context(), "tcp", address))(t)))(t)}
	t.Cleanup(func() { b.conn.Close() })
	for _, domain := range []string{"Log", "Runtime", "Network"} {
		b.call(domain+".enable", nil, nil)
	}
	return b
}

// A message is the answer to a call, or an event.
type message struct {
	ID                    int
	Method                string
	Params, Result, Error json.RawMessage
}

// receive returns the next message, and notes a problem or a request that it tells of.
func (b *browser) receive() (m message) {
	b.t.Helper()
	check(b.t, websocket.JSON.Receive(b.conn, &m))
	switch {
	case m.Method == "Runtime.exceptionThrown", m.Method == "Log.entryAdded" && strings.Contains(string(m.Params), `"level":"error"`):
		b.problems = append(b.problems, string(m.Params))
	case m.Method == "Network.requestWillBeSent":
		var sent struct{ Request struct{ URL string } }
		check(b.t, json.Unmarshal(m.Params, &sent))
		b.requests = append(b.requests, sent.Request.URL)
	case m.Method == "Page.loadEventFired":
		b.loads++
	}
	return m
}

func (b *browser) call(method string, p params, result any) {
	b.t.Helper()
	b.id++
	check(b.t, b.conn.SetDeadline(time.Now().Add(time.Minute)))
	check(b.t, websocket.JSON.Send(b.conn, params{"id": b.id, "method": method, "params": p}))
	m := b.receive()
	for m.ID != b.id && m.Error == nil {
		m = b.receive()
	}
	if m.Error != nil {
		b.t.Fatalf("%s: %s", method, m.Error)
	}
	if result != nil {
		check(b.t, json.Unmarshal(m.Result, result))
	}
}

// reload waits for the new document. Chromium fails a call that it gets as the old one goes.
func (b *browser) reload() {
	b.t.Helper()
	b.call("Page.enable", nil, nil)
	before := b.loads
	b.call("Page.reload", nil, nil)
	for b.loads == before {
		b.receive()
	}
}

// eval returns the value of a script, or what it threw, as text.
func (b *browser) eval(script string) string {
	b.t.Helper()
	var r struct {
		Result struct {
			Value       any
			Description string
		}
	}
	b.call("Runtime.evaluate", params{"expression": script}, &r)
	if r.Result.Value == nil {
		return r.Result.Description
	}
	return fmt.Sprint(r.Result.Value)
}

// await waits until an element shows all of the texts.
func (b *browser) await(selector string, texts ...string) {
	b.t.Helper()
	bedtest.Until(b.t, func() error {
		shown := b.eval(fmt.Sprintf("document.querySelector(%q).innerText", selector))
		for _, text := range texts {
			if !strings.Contains(shown, text) {
				return fmt.Errorf("%s shows %q, without %q; problems: %q", selector, shown, text, b.problems)
			}
		}
		return nil
	})
}

func (b *browser) click(label string) {
	b.t.Helper()
	if thrown := b.eval(fmt.Sprintf("[...document.querySelectorAll('button')].find(b => b.innerText.startsWith(%q)).click()", label)); thrown != "" {
		b.t.Fatalf("clicking %s: %s", label, thrown)
	}
}

func (b *browser) search(text string) {
	b.eval("document.querySelector('#search').select()")
	b.call("Input.insertText", params{"text": text}, nil)
}

func (b *browser) emulate(scheme string, width, height int) {
	b.call("Emulation.setEmulatedMedia", params{"features": []params{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
	b.call("Emulation.setDeviceMetricsOverride", params{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}, nil)
}

// shoot saves a picture, if the flag asks for them.
func (b *browser) shoot(name string) {
	if *screenshots == "" {
		return
	}
	var shot struct{ Data []byte }
	b.call("Page.captureScreenshot", nil, &shot)
	check(b.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), shot.Data, 0o644))
}

// holds waits until a script has a value.
func (b *browser) holds(script, want string) {
	b.t.Helper()
	bedtest.Until(b.t, func() error {
		if got := b.eval(script); got != want {
			return fmt.Errorf("%s is %q, want %q; problems: %q", script, got, want, b.problems)
		}
		return nil
	})
}
