package softphone

import (
	"fmt"
	"net"
	"strings"

	"github.com/emiago/sipgo/sip"
)

// A Message is a request or a response as it arrived.
type Message struct {
	Text   string
	Method string // of the request, in a response too
	Status int    // 0 in a request

	sip  sip.Message
	conn net.Conn // if it came over TCP
}

type transactionID struct{ branch, method string }

// Parse reads one message with sipgo, which shares no code with the gateway.
func Parse(text string) (*Message, error) {
	parsed, err := sip.ParseMessage([]byte(text))
	if err != nil {
		return nil, fmt.Errorf("%w in %q", err, text)
	}
	if parsed.Via() == nil || parsed.From() == nil || parsed.To() == nil || parsed.CallID() == nil || parsed.CSeq() == nil {
		return nil, fmt.Errorf("a required header is missing from %q", text)
	}
	m := &Message{Text: text, Method: string(parsed.CSeq().MethodName), sip: parsed}
	if r, ok := parsed.(*sip.Response); ok {
		m.Status = r.StatusCode
	}
	return m, nil
}

// String names the message, as "INVITE" or "200 to INVITE".
func (m *Message) String() string {
	if m.Status == 0 {
		return m.Method
	}
	return fmt.Sprint(m.Status, " to ", m.Method)
}

// Body returns what follows the headers.
func (m *Message) Body() string { return string(m.sip.Body()) }

// From returns the user part of From.
func (m *Message) From() string { return m.sip.From().Address.User }

// RequestURI returns the second word of a request.
func (m *Message) RequestURI() string { return strings.SplitN(m.Text, " ", 3)[1] }

// ViaHost returns the host of the first Via.
func (m *Message) ViaHost() string { return m.sip.Via().Host }

// ContactHost returns the host of the first Contact, or "".
func (m *Message) ContactHost() string {
	for _, h := range m.sip.GetHeaders("Contact") {
		if c, ok := h.(*sip.ContactHeader); ok {
			return c.Address.Host
		}
	}
	return ""
}

// Values returns the values of a header, in order.
func (m *Message) Values(name string) []string {
	var values []string
	for _, h := range m.sip.GetHeaders(name) {
		values = append(values, h.Value())
	}
	return values
}

// URIs returns the URI in each value of a header.
func (m *Message) URIs(name string) []string {
	values := m.Values(name)
	for i, v := range values {
		values[i] = uriIn(v)
	}
	return values
}

func uriIn(value string) string {
	if _, rest, ok := strings.Cut(value, "<"); ok {
		value, _, _ = strings.Cut(rest, ">")
	}
	return value
}

func (m *Message) transaction() transactionID {
	branch, _ := m.sip.Via().Params.Get("branch")
	return transactionID{branch, m.Method}
}

// Content is what a test adds to a message.
type Content struct {
	Headers []string // whole lines, without their ends
	Type    string   // of the body; application/sdp if empty
	Body    string
}

// text finishes a message that starts with the given lines.
func (c Content) text(lines []string) string {
	lines = append(lines, c.Headers...)
	switch {
	case c.Type != "":
		lines = append(lines, "Content-Type: "+c.Type)
	case c.Body != "":
		lines = append(lines, "Content-Type: application/sdp")
	}
	return fmt.Sprintf("%s\r\nContent-Length: %d\r\n\r\n%s", strings.Join(lines, "\r\n"), len(c.Body), c.Body)
}

func headers(name string, values []string) []string {
	var lines []string
	for _, v := range values {
		lines = append(lines, name+": "+v)
	}
	return lines
}
