// Package testcall places one SIP call, and makes a capture of it as it goes. It
// judges nothing: the capture gets the same analysis as any other.
package testcall

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
)

const (
	agent = "ces"
	// endWait lets a BYE or a CANCEL be sent four times.
	endWait = 4 * time.Second
)

// Options describe a call.
type Options struct {
	To             string // a SIP URI
	From, Proxy    string // likewise, and optional
	User, Password string // for a challenge; the user is From's by default
	Ring, Talk     time.Duration
}

// A call is the calling side of one dialog.
type call struct {
	Options
	invite   *sip.Request
	recorder *recorder
	media    *media
	dialog   atomic.Pointer[sipgo.DialogClientSession]
	refused  <-chan struct{} // tells of an ICMP error about its SIP
}

// Place makes the call, and returns it as a pcap file. A call that is refused or
// only rings is no error. If ctx ends, it hangs up.
func Place(ctx context.Context, o Options) ([]byte, error) {
	c := &call{Options: o, recorder: newRecorder()}
	hop, err := c.compose()
	if err != nil {
		return nil, err
	}
	local, err := addressToward(ctx, hop, c.invite.Transport())
	if err != nil {
		return nil, err
	}
	if c.media, err = openMedia(local, c.recorder); err != nil {
		return nil, err
	}
	err = c.run(ctx, local, hop)
	c.media.close()
	capture, full := c.recorder.close()
	return capture, errors.Join(err, full)
}

// compose makes the INVITE, less its SDP, and returns where it goes first.
func (c *call) compose() (hop sip.Uri, err error) {
	to, err := parseURI(c.To)
	if err != nil {
		return hop, err
	}
	from := sip.Uri{Scheme: to.Scheme, User: cmp.Or(c.User, agent), Host: to.Host}
	if from, err = parseURI(cmp.Or(c.From, from.String())); err != nil {
		return hop, err
	}
	if hop, err = parseURI(cmp.Or(c.Proxy, c.To)); err != nil {
		return hop, err
	}
	c.User, c.invite = cmp.Or(c.User, from.User), sip.NewRequest(sip.INVITE, to)
	header := &sip.FromHeader{Address: from}
	header.Params.Add("tag", sip.GenerateTagN(16))
	c.invite.AppendHeader(header)
	c.invite.AppendHeader(sip.NewHeader("User-Agent", agent))
	if c.Proxy != "" {
		hop.UriParams.Add("lr", "")
		c.invite.AppendHeader(&sip.RouteHeader{Address: hop})
	}
	transport, _ := hop.UriParams.Get("transport")
	if transport = strings.ToUpper(cmp.Or(transport, "udp")); hop.IsEncrypted() {
		transport = "TLS"
	}
	if transport != "UDP" && transport != "TCP" && transport != "TLS" {
		return hop, fmt.Errorf("the transport is %q, and not udp, tcp or tls", transport)
	}
	c.invite.SetTransport(transport)
	return hop, nil
}

func parseURI(text string) (uri sip.Uri, err error) {
	whole := text
	if !strings.HasPrefix(text, "sip:") && !strings.HasPrefix(text, "sips:") {
		whole = "sip:" + text
	}
	unfit := func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`<>"`, r) }
	if strings.ContainsFunc(text, unfit) || sip.ParseUri(whole, &uri) != nil || uri.Host == "" || uri.Password != "" {
		return uri, fmt.Errorf("%q is not a SIP URI without a password, such as sip:echo@example.com", text)
	}
	return uri, nil
}

// addressToward returns the machine's address on the way to a server.
func addressToward(ctx context.Context, server sip.Uri, transport string) (netip.Addr, error) {
	host := strings.Trim(server.Host, "[]")
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		if _, targets, _ := net.DefaultResolver.LookupSRV(ctx, server.Scheme, strings.ToLower(transport), host); len(targets) > 0 {
			addrs, err = net.DefaultResolver.LookupNetIP(ctx, "ip", targets[0].Target)
		}
	}
	if err != nil {
		return netip.Addr{}, err
	}
	addr := addrs[0]
	for _, a := range addrs {
		if a.Unmap().Is4() { // which sipgo prefers
			addr = a
			break
		}
	}
	probe, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr.Unmap(), uint16(sip.DefaultUdpPort))))
	if err != nil {
		return netip.Addr{}, err
	}
	defer probe.Close()
	return probe.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), nil
}

func (c *call) run(ctx context.Context, local netip.Addr, hop sip.Uri) error {
	// sipgo has these only for the whole program.
	sip.SetDefaultLogger(slog.New(slog.DiscardHandler))
	sip.SIPDebugTracer(c.recorder)
	sip.SIPDebug = true

	srv := sip.WithTransportLayerDNSLookupSRV(hop.Port == 0)
	ua, err := sipgo.NewUA(sipgo.WithUserAgent(agent), sipgo.WithUserAgentTransportLayerOptions(srv))
	if err != nil {
		return err
	}
	defer ua.Close()
	client, err := sipgo.NewClient(ua, sipgo.WithClientNAT())
	if err != nil {
		return err
	}
	server, err := sipgo.NewServer(ua)
	if err != nil {
		return err
	}
	server.OnNoRoute(c.serve)

	contact := sip.Uri{Scheme: "sip", User: c.invite.From().Address.User}
	if transport := c.invite.Transport(); transport != "UDP" {
		contact.UriParams.Add("transport", strings.ToLower(transport))
	} else {
		s, err := c.serveUDP(server, local)
		if err != nil {
			return err
		}
		defer s.Close()
	}
	c.invite.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
	c.invite.SetBody(c.media.describe())

	patience, cancel := context.WithTimeout(ctx, c.Ring)
	defer cancel()
	// With no route set, the dialog keeps to its connection, as the Contact may be for UDP alone.
	dialogs := &sipgo.DialogUA{Client: client, ContactHDR: sip.ContactHeader{Address: contact}, RewriteContact: c.invite.Transport() != "UDP"}
	dialog, err := dialogs.WriteInvite(patience, c.invite)
	if err != nil {
		return fmt.Errorf("cannot reach %s: %w", hop.HostPort(), err)
	}
	c.awaitAnswer(patience, dialog, ua.TransactionLayer())
	switch r := dialog.InviteResponse; {
	case r == nil && errors.Is(patience.Err(), context.DeadlineExceeded):
		return fmt.Errorf("nothing came back from %s in %v; check that address, and the firewalls both ways", hop.Host, c.Ring)
	case r == nil:
	case r.IsSuccess():
		return c.talk(ctx, dialog)
	case c.Password == "" && (r.StatusCode == sip.StatusUnauthorized || r.StatusCode == sip.StatusProxyAuthRequired):
		return ErrPassword
	}
	return nil
}

// awaitAnswer cancels the call if ctx ends first. How it went is in the capture.
func (c *call) awaitAnswer(ctx context.Context, dialog *sipgo.DialogClientSession, transactions *sip.TransactionLayer) {
	ringing, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	defer stop(nil)
	var proceeding atomic.Bool
	over := make(chan struct{})
	go func() {
		defer close(over)
		_ = dialog.WaitAnswer(ringing, sipgo.AnswerOptions{Username: c.User, Password: c.Password, OnResponse: func(r *sip.Response) error {
			proceeding.Store(r.IsProvisional())
			return nil
		}})
	}()
	select {
	case <-over:
	case <-c.refused:
	case <-ctx.Done():
	}
	if !proceeding.Load() { // no CANCEL may be sent before a response (RFC 3261, section 9.1)
		stop(sipgo.WaitAnswerForceCancelErr)
	}
	stop(nil)
	select {
	case <-over:
	case <-time.After(endWait):
		transactions.Close()
		<-over
	}
}

// ErrPassword says that the call needs one.
var ErrPassword = errors.New("the server asks for a password")

// serveUDP gives sipgo a socket of ours, which tells of ICMP errors.
func (c *call) serveUDP(server *sipgo.Server, local netip.Addr) (*socket, error) {
	s, err := listen(netip.AddrPortFrom(local, 0), c.recorder)
	if err != nil {
		return nil, err
	}
	c.refused = s.refused
	go func() { _ = server.ServeUDP(s) }() // which ends when s is closed
	<-s.reading
	c.invite.Laddr = sip.Addr{IP: local.AsSlice(), Port: int(s.local.Port())}
	return s, nil
}

func (c *call) talk(ctx context.Context, dialog *sipgo.DialogClientSession) error {
	c.dialog.Store(dialog)
	ack, bye := c.request(sip.ACK, dialog), c.request(sip.BYE, dialog)
	if err := dialog.WriteAck(ctx, ack); err != nil {
		return fmt.Errorf("cannot send the ACK: %w", err)
	}
	talking, cancel := context.WithTimeout(ctx, c.Talk)
	defer cancel()
	defer context.AfterFunc(dialog.Context(), cancel)()
	c.media.aim(talking, dialog.InviteResponse.Body())
	c.media.send(talking)

	ending, cancel := context.WithTimeout(context.WithoutCancel(ctx), endWait)
	defer cancel()
	if err := dialog.WriteBye(ending, bye); err != nil {
		return fmt.Errorf("the BYE was not accepted, so the call may still be up: %w", err)
	}
	return nil
}

// request starts one within the dialog. sipgo's own BYE would leave by another socket.
func (c *call) request(method sip.RequestMethod, dialog *sipgo.DialogClientSession) *sip.Request {
	target := c.invite.Recipient
	if contact := dialog.InviteResponse.Contact(); contact != nil {
		target = contact.Address
	}
	r := sip.NewRequest(method, target)
	r.Laddr = c.invite.Laddr
	return r
}

// serve answers the other side's requests. A PBX may move the media by re-INVITE.
func (c *call) serve(r *sip.Request, tx sip.ServerTransaction) {
	dialog := c.dialog.Load()
	ours := dialog != nil && r.CallID() != nil && r.CallID().Value() == dialog.InviteRequest.CallID().Value()
	response := sip.NewResponseFromRequest(r, sip.StatusOK, "OK", nil)
	switch {
	case ours && r.Method == sip.BYE:
		_ = dialog.ReadBye(r, tx) // it has ended all the same
		return
	case ours && (r.Method == sip.INVITE || r.Method == sip.UPDATE || r.IsAck()):
		c.media.aim(dialog.Context(), r.Body())
		response.AppendHeader(sip.HeaderClone(dialog.InviteRequest.Contact()))
		if r.IsInvite() || len(r.Body()) > 0 {
			response.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
			response.SetBody(c.media.describe())
		}
	case !ours:
		response = sip.NewResponseFromRequest(r, sip.StatusCallTransactionDoesNotExists, "No Such Call", nil)
	case r.Method != sip.OPTIONS && r.Method != sip.INFO:
		response = sip.NewResponseFromRequest(r, sip.StatusNotImplemented, "Not Implemented", nil)
	}
	if !r.IsAck() {
		_ = tx.Respond(response) // the sender will try again
	}
}
