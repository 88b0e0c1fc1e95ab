// Package softphone is a SIP phone that a test drives message by message.
//
// It believes what it is told and does nothing to get through a NAT. It sends
// to the addresses in Via, Contact, Route and SDP, resolving any names, and
// never to where a packet came from. It sends no keep-alives and repeats no
// request: a bed loses nothing, so whatever is lost was dropped by a gateway.
package softphone

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"customeredge/testenv/internal/testbed"
)

// Options describe a phone.
type Options struct {
	User   string
	Server string // its registrar and outbound proxy: a host, with or without a port
	Port   uint16
	TCP    bool // its connections come from the ports after Port

	// Public, if valid, is written in Via and Contact instead of the phone's
	// own address and port.
	Public netip.AddrPort
}

// A Phone has one SIP port. Drive it from one goroutine.
type Phone struct {
	Options
	Host *testbed.Host

	udp          *net.UDPConn
	registration *Dialog
	conns        map[netip.AddrPort]net.Conn // that it has dialled
	dialogs      map[string]*Dialog          // by Call-ID and local tag

	mu       sync.Mutex
	sockets  []io.Closer
	received []*Message
	unread   []*Message
	answers  map[transactionID]func() // repeats the last response
	fault    error
	changed  chan struct{} // closed and replaced when unread or fault changes
}

// Start opens a phone's port. The phone runs until it or the bed is closed.
func Start(h *testbed.Host, opt Options) (*Phone, error) {
	p := &Phone{
		Options: opt,
		Host:    h,
		dialogs: make(map[string]*Dialog),
		conns:   make(map[netip.AddrPort]net.Conn),
		answers: make(map[transactionID]func()),
		changed: make(chan struct{}),
	}
	p.registration = p.Dialog(p.URI())
	return p, p.listen()
}

// Close frees the phone's SIP port, and tells nobody.
func (p *Phone) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range p.sockets {
		s.Close()
	}
}

// URI returns where to call the phone.
func (p *Phone) URI() string { return "sip:" + p.User + "@" + p.Server + p.transportParam() }

// Contact returns the URI that the phone gives as its own.
func (p *Phone) Contact() string {
	return fmt.Sprintf("sip:%s@%s%s", p.User, p.sentBy(), p.transportParam())
}

func (p *Phone) sentBy() netip.AddrPort {
	return cmp.Or(p.Public, netip.AddrPortFrom(p.Host.Addr(), p.Port))
}

func (p *Phone) transportParam() string {
	if p.TCP {
		return ";transport=tcp"
	}
	return ""
}

// Register registers the phone, or with an expiry of zero removes it. It fails
// unless the registrar then lists the Contact as it was sent, or no longer does.
func (p *Phone) Register(ctx context.Context, expiry time.Duration) error {
	d := p.registration
	d.target = "sip:" + p.Server + p.transportParam()
	ok, err := d.Do(ctx, "REGISTER", Content{Headers: []string{fmt.Sprint("Expires: ", int(expiry.Seconds()))}})
	if err != nil {
		return err
	}
	if listed := slices.Contains(ok.URIs("Contact"), p.Contact()); listed != (expiry > 0) {
		return fmt.Errorf("%s registered %s for %v, and the answer lists %q", p.User, p.Contact(), expiry, ok.URIs("Contact"))
	}
	return nil
}

// Received returns every message that has reached the phone.
func (p *Phone) Received() []*Message {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.received)
}

// take waits for the oldest unread message that matches.
func (p *Phone) take(ctx context.Context, what string, match func(*Message) bool) (*Message, error) {
	ctx, cancel := context.WithTimeout(ctx, testbed.Patience)
	defer cancel()
	for {
		p.mu.Lock()
		var m *Message
		if i := slices.IndexFunc(p.unread, match); i >= 0 {
			m = p.unread[i]
			p.unread = slices.Delete(p.unread, i, i+1)
		}
		fault, changed := p.fault, p.changed
		p.mu.Unlock()
		if m != nil || fault != nil {
			return m, fault
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, fmt.Errorf("%s on %s got no %s: %w", p.User, p.Host.Name, what, context.Cause(ctx))
		}
	}
}

// deliver takes in a message, or the reason why one could not be read.
func (p *Phone) deliver(m *Message, err error) {
	if repeat := p.record(m, err); repeat != nil {
		repeat()
	}
}

func (p *Phone) record(m *Message, err error) (repeat func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	close(p.changed)
	p.changed = make(chan struct{})
	if err != nil {
		p.fault = errors.Join(p.fault, fmt.Errorf("%s on %s: %w", p.User, p.Host.Name, err))
		return nil
	}
	p.received = append(p.received, m)
	if m.Status == 0 {
		// A proxy repeats a request when the machine is slow.
		if repeat, seen := p.answers[m.transaction()]; seen {
			return repeat
		}
		p.answers[m.transaction()] = nil
	}
	p.unread = append(p.unread, m)
	return nil
}

func randomID() string { return rand.Text()[:12] }
