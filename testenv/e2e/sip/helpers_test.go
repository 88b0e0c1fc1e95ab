// Package sip tests the SIP ALG through the real binary and real servers.
package sip

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"customeredge/internal/terminal"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/matrix"
	"customeredge/testenv/internal/softphone"
	"customeredge/testenv/internal/testbed"
)

type (
	content = softphone.Content
	party   = softphone.Party
)

// everyPath has calls within a site, between sites, to and from the public, and
// with the server at a site that has neither phone.
func everyPath() []matrix.Run {
	return matrix.BothWays("aA-cA aA-bB aP-bP aA-dP dA-bA", matrix.Addresses, matrix.Names)
}

// A world is a bed with its three servers, on which tests may run side by side.
type world struct {
	*testbed.Bed
	ports atomic.Uint32
}

func newWorld(t *testing.T) *world {
	t.Helper()
	return newWorldOf(t, matrix.Topology(), testbed.SIPServerOptions{})
}

func newWorldOf(t *testing.T, topo *testbed.Topology, opt testbed.SIPServerOptions) *world {
	t.Helper()
	bedtest.Need(t, "kamailio")
	w := &world{Bed: bedtest.Start(t, topo)}
	check(t, matrix.StartServers(t.Context(), w.Bed, opt))
	return w
}

// port returns an even port that no other test has, nor the few after it.
func (w *world) port() uint16 { return uint16(20000 + 10*w.ports.Add(1)) }

// start starts a phone. Unless opt says otherwise, it has its own user and port.
func (w *world) start(t *testing.T, host string, opt softphone.Options) *party {
	t.Helper()
	if opt.Port == 0 {
		opt.Port = w.port()
	}
	if opt.User == "" {
		opt.User = fmt.Sprint(host, "-", opt.Port)
	}
	phone, err := softphone.Start(w.Host(host), opt)
	check(t, err)
	return &party{Phone: phone, Audio: w.stream(t, host, w.port())}
}

func (w *world) stream(t *testing.T, host string, port uint16) *softphone.Stream {
	t.Helper()
	s, err := softphone.OpenStream(w.Host(host), port)
	check(t, err)
	return s
}

func (w *world) register(t *testing.T, host string, opt softphone.Options) *party {
	t.Helper()
	p := w.start(t, host, opt)
	check(t, p.Register(t.Context(), 10*time.Minute))
	return p
}

func (w *world) phone(t *testing.T, at matrix.Placement, mode matrix.Mode) *party {
	t.Helper()
	return w.register(t, at.Host(), softphone.Options{Server: at.Server(mode)})
}

// each runs a test for each run, with two registered phones.
func (w *world) each(t *testing.T, runs []matrix.Run, test func(t *testing.T, caller, callee *party)) {
	for _, r := range runs {
		t.Run(r.String(), func(t *testing.T) {
			t.Parallel()
			caller, callee := w.phone(t, r.Caller, r.Mode), w.phone(t, r.Callee, r.Mode)
			defer trace(t, caller, callee)
			test(t, caller, callee)
			unregister(t, caller, callee)
		})
	}
}

// settle checks that the tests so far have left nothing open.
func (w *world) settle(t *testing.T) {
	t.Helper()
	if !t.Failed() {
		check(t, matrix.Settled(t.Context(), w.Bed))
	}
}

// counter reads one of gateway A's counters.
func (w *world) counter(t *testing.T, name string) uint64 {
	t.Helper()
	s, err := w.Gateway("gwa").Status(t.Context())
	check(t, err)
	return s.Counters[name]
}

// serverGot returns the messages that a server has received with a user in From.
func (w *world) serverGot(t *testing.T, server, user string) []*softphone.Message {
	t.Helper()
	texts, err := w.Host(server).SIPMessages()
	check(t, err)
	var messages []*softphone.Message
	for _, text := range texts {
		m, err := softphone.Parse(text)
		check(t, err)
		if m.From() == user {
			messages = append(messages, m)
		}
	}
	return messages
}

// await waits until a server has received a message from a user that matches.
func (w *world) await(t *testing.T, server, user, what string, match func(*softphone.Message) bool) (m *softphone.Message) {
	t.Helper()
	check(t, testbed.Until(t.Context(), func() error {
		messages := w.serverGot(t, server, user)
		i := slices.IndexFunc(messages, match)
		if i < 0 {
			return fmt.Errorf("%s got no %s from %s", server, what, user)
		}
		m = messages[i]
		return nil
	}))
	return m
}

// registration returns a phone's first REGISTER as its server got it.
func (w *world) registration(t *testing.T, server string, p *party) *softphone.Message {
	t.Helper()
	return w.await(t, server, p.User, "REGISTER", func(m *softphone.Message) bool { return m.Method == "REGISTER" })
}

// trace shows what the phones of a failed test have received.
func trace(t *testing.T, parties ...*party) {
	if !t.Failed() {
		return
	}
	for _, p := range parties {
		for _, m := range p.Received() {
			t.Logf("%s got:\n%s", p.User, terminal.Scrub(strings.ReplaceAll(m.Text, "\r", "")))
		}
	}
}

func unregister(t *testing.T, parties ...*party) {
	t.Helper()
	for _, p := range parties {
		check(t, p.Register(t.Context(), 0))
	}
}

// wholeCall makes a call with audio both ways, which the callee ends.
func wholeCall(t *testing.T, caller, callee *party) {
	t.Helper()
	check(t, softphone.Call(t.Context(), caller, callee))
	talkAndHangUp(t, caller, callee)
}

func talkAndHangUp(t *testing.T, caller, callee *party) {
	t.Helper()
	check(t, softphone.Talk(t.Context(), caller, callee))
	check(t, softphone.HangUp(t.Context(), callee, caller))
}

func exchange(t *testing.T, d *softphone.Dialog, to *party, method string, request, response content) (*softphone.Request, *softphone.Message) {
	t.Helper()
	r, ok, err := softphone.Exchange(t.Context(), d, to.Phone, method, request, response)
	check(t, err)
	return r, ok
}

// ring sends an INVITE and waits for it to arrive.
func ring(t *testing.T, caller, callee *party, c content) (*softphone.Transaction, *softphone.Request) {
	t.Helper()
	caller.Dialog = caller.Phone.Dialog(callee.URI())
	sent, err := caller.Dialog.Send(t.Context(), "INVITE", c)
	check(t, err)
	invite := receive(t, callee, "INVITE")
	callee.Dialog = invite.Dialog
	return sent, invite
}

func receive(t *testing.T, p *party, method string) *softphone.Request {
	t.Helper()
	r, err := p.Receive(t.Context(), method)
	check(t, err)
	return r
}

// respond sends a response and returns it as it arrived.
func respond(t *testing.T, sent *softphone.Transaction, r *softphone.Request, status int, c content) *softphone.Message {
	t.Helper()
	check(t, r.Respond(t.Context(), status, c))
	m, err := sent.Await(t.Context(), status)
	check(t, err)
	return m
}

func acknowledge(t *testing.T, caller, callee *party, c content) *softphone.Message {
	t.Helper()
	ack, err := softphone.Acknowledge(t.Context(), caller.Dialog, callee.Phone, c)
	check(t, err)
	return ack.Message
}

func reach(t *testing.T, from, to *softphone.Stream, packets int) {
	t.Helper()
	_, err := from.Reach(t.Context(), to, softphone.RTP, packets)
	check(t, err)
}

var check = bedtest.Check
