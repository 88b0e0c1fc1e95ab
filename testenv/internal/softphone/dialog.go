package softphone

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A Dialog is a series of requests under one Call-ID. Until a response has
// established it, they go through the phone's server.
type Dialog struct {
	phone         *Phone
	callID, tag   string
	local, remote string // as in From and To
	target        string
	routes        []string
	cseq, invite  int // the last request's number, and the last INVITE's
}

// Dialog prepares to send requests to a URI.
func (p *Phone) Dialog(uri string) *Dialog {
	// From and To have no use for a transport.
	record := func(uri string) string { return "<" + strings.TrimSuffix(uri, ";transport=tcp") + ">" }
	d := p.newDialog(randomID(), record(p.URI()))
	d.remote, d.target = record(uri), uri
	d.routes = []string{"<sip:" + p.Server + p.transportParam() + ";lr>"}
	return d
}

func (p *Phone) newDialog(callID, local string) *Dialog {
	d := &Dialog{phone: p, callID: callID, tag: randomID()}
	d.local = local + ";tag=" + d.tag
	p.dialogs[d.callID+d.tag] = d
	return d
}

// A Transaction is a request that has been sent.
type Transaction struct {
	dialog *Dialog
	id     transactionID

	// The request's own, which its CANCEL and the ACK of a refusal repeat.
	target, remote string
	routes         []string
	cseq           int
}

// Send sends a request. An ACK is for the 2xx to the last INVITE.
func (d *Dialog) Send(ctx context.Context, method string, c Content) (*Transaction, error) {
	t := &Transaction{d, transactionID{"z9hG4bK" + randomID(), method}, d.target, d.remote, d.routes, d.invite}
	if method != "ACK" {
		d.cseq++
		t.cseq = d.cseq
	}
	if method == "INVITE" {
		d.invite = d.cseq
	}
	return t, t.send(ctx, method, c)
}

// Do sends a request that the test need not answer, and waits for a 200.
func (d *Dialog) Do(ctx context.Context, method string, c Content) (*Message, error) {
	t, err := d.Send(ctx, method, c)
	if err != nil {
		return nil, err
	}
	return t.Await(ctx, 200)
}

func (t *Transaction) via() string {
	p, transport := t.dialog.phone, "UDP"
	if p.TCP {
		transport = "TCP"
	}
	return fmt.Sprintf("SIP/2.0/%s %s;branch=%s", transport, p.sentBy(), t.id.branch)
}

func (t *Transaction) send(ctx context.Context, method string, c Content) error {
	d, next := t.dialog, t.target
	if len(t.routes) > 0 {
		next = uriIn(t.routes[0])
	}
	lines := append([]string{
		method + " " + t.target + " SIP/2.0",
		"Via: " + t.via(),
		"Max-Forwards: 70",
		"From: " + d.local,
		"To: " + t.remote,
		"Call-ID: " + d.callID,
		fmt.Sprint("CSeq: ", t.cseq, " ", method),
	}, headers("Route", t.routes)...)
	if hasContact(method) {
		lines = append(lines, "Contact: <"+d.phone.Contact()+">")
	}
	if err := d.phone.sendTo(ctx, next, c.text(lines)); err != nil {
		return fmt.Errorf("%s sends %s to %s: %w", d.phone.User, method, next, err)
	}
	return nil
}

func hasContact(method string) bool { return method == "REGISTER" || setsTarget(method) }

func setsTarget(method string) bool {
	return slices.Contains([]string{"INVITE", "UPDATE", "SUBSCRIBE", "NOTIFY", "REFER"}, method)
}

// Cancel sends a CANCEL for the request.
func (t *Transaction) Cancel(ctx context.Context) (*Transaction, error) {
	c := *t
	c.id.method = "CANCEL"
	return &c, c.send(ctx, "CANCEL", Content{})
}

// A server adds this to a Via that has a name.
var receivedParam = regexp.MustCompile(`;received=[^;]*`)

// Await waits for a response, and acknowledges a refused INVITE. It fails at
// any other final response, and if the Via has not come back as it was sent.
func (t *Transaction) Await(ctx context.Context, status int) (*Message, error) {
	p := t.dialog.phone
	m, err := p.take(ctx, fmt.Sprint(status, " to ", t.id.method), func(m *Message) bool {
		return m.transaction() == t.id && (m.Status == status || m.Status >= 200)
	})
	if err != nil {
		return nil, err
	}
	switch {
	case m.Status >= 300 && m.Method == "INVITE":
		refused := *t
		refused.remote = m.Values("To")[0]
		if err := refused.send(ctx, "ACK", Content{}); err != nil {
			return nil, err
		}
	case m.Status > 100 && m.Status < 300 && setsTarget(m.Method):
		t.dialog.answered(m, t.remote)
	}
	if m.Status != status {
		line, _, _ := strings.Cut(m.Text, "\r\n")
		return nil, fmt.Errorf("%s got %q to %s, not %d", p.User, line, m.Method, status)
	}
	if vias := m.Values("Via"); len(vias) != 1 || receivedParam.ReplaceAllString(vias[0], "") != t.via() {
		return nil, fmt.Errorf("%s sent Via %q, and the %v has %q", p.User, t.via(), m, vias)
	}
	return m, nil
}

// answered follows the party that has last responded. to is the request's To.
func (d *Dialog) answered(m *Message, to string) {
	if !strings.Contains(to, ";tag=") {
		d.remote, d.routes = m.Values("To")[0], m.Values("Record-Route")
		slices.Reverse(d.routes)
	}
	d.retarget(m)
}

func (d *Dialog) retarget(m *Message) {
	if contacts := m.URIs("Contact"); len(contacts) > 0 {
		d.target = contacts[0]
	}
}

// A Request has been received.
type Request struct {
	*Message
	Dialog *Dialog // that it belongs to, or starts
}

// Receive waits for a request. It fails unless that is addressed to the phone's
// Contact, exactly as the phone wrote it.
func (p *Phone) Receive(ctx context.Context, method string) (*Request, error) {
	m, err := p.take(ctx, method, func(m *Message) bool { return m.Status == 0 && m.Method == method })
	if err != nil {
		return nil, err
	}
	if m.RequestURI() != p.Contact() {
		return nil, fmt.Errorf("%s got %v for %q, not for its Contact %s", p.User, m, m.RequestURI(), p.Contact())
	}
	callID := m.Values("Call-ID")[0]
	tag, inDialog := m.sip.To().Params.Get("tag")
	d := p.dialogs[callID+tag]
	switch {
	case !inDialog:
		d = p.newDialog(callID, m.Values("To")[0])
		d.remote, d.routes = m.Values("From")[0], m.Values("Record-Route")
	case d == nil:
		return nil, fmt.Errorf("%s got %v for a dialog that it does not have", p.User, m)
	}
	d.retarget(m)
	return &Request{m, d}, nil
}

// Respond sends a response.
func (r *Request) Respond(ctx context.Context, status int, c Content) error {
	d := r.Dialog
	lines := slices.Concat(
		[]string{fmt.Sprint("SIP/2.0 ", status, " Test")},
		headers("Via", r.Values("Via")),
		headers("From", r.Values("From")),
		[]string{"To: " + d.local, "Call-ID: " + d.callID},
		headers("CSeq", r.Values("CSeq")),
	)
	if status < 300 && setsTarget(r.Method) {
		lines = append(lines, headers("Record-Route", r.Values("Record-Route"))...)
		lines = append(lines, "Contact: <"+d.phone.Contact()+">")
	}
	if err := d.phone.sendBack(ctx, r.Message, c.text(lines)); err != nil {
		return fmt.Errorf("%s sends %d to %s: %w", d.phone.User, status, r.Method, err)
	}
	return nil
}
