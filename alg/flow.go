package alg

import (
	"net/netip"
	"time"

	"customeredge/nat"
)

// A Flow is the gateway's side of one conversation.
type Flow interface {
	// Proto is the flow's own transport.
	Proto() Proto

	// Party returns who is at one end, and on which port.
	Party(Side) Target

	// Decode returns what an address means to the side that wrote it. It
	// reports false for one to leave alone: 0.0.0.0, multicast, or a name
	// or an IPv6 address that is not the gateway's to translate.
	// A host's ordinary name decodes only if the use is not a Mention.
	Decode(from Side, a Addr, u Use) (Target, bool)

	// Encode returns how to write t for one side. If the other side is t's
	// host, or may speak for it, Encode also opens the pinhole that the use
	// calls for. Calling it again with the same arguments changes nothing.
	Encode(to Side, t Target, u Use) (Addr, error)

	// Lease starts a lease that lasts for d and counts against the share of
	// the side that caused it. It may outlive the flow. The gateway calls
	// ended, unless nil, once when the lease is over for any reason.
	Lease(payer Side, d time.Duration, ended func()) (Lease, error)

	// OpenPassive admits the client to the server's passive_ports, if it has
	// any, for a protocol that has begun to announce its ports under TLS.
	OpenPassive(Lease) error
}

// A Redirector is a Flow that can serve a party which does not listen where it sends
// from. The gateway's flows all are.
type Redirector interface {
	// Redirect has one side's datagrams delivered at another of its ports, for as long
	// as a Signalling pinhole admits the other side there. Zero undoes that.
	Redirect(to Side, port uint16)
}

// A DualStack is a Flow that knows the family of each side. The gateway's flows all are.
type DualStack interface {
	// IsIPv6 reports whether Encode writes IPv6 addresses for a side. One that is not
	// that side's own then ends in the IPv4 address that it stands for.
	IsIPv6(Side) bool
}

// IsIPv6 is [DualStack.IsIPv6] for any Flow.
func IsIPv6(f Flow, s Side) bool {
	dual, ok := f.(DualStack)
	return ok && dual.IsIPv6(s)
}

// An Addr is an address as a payload spells it.
type Addr struct {
	IP   netip.Addr // either IP
	Name string     // or Name
	Port uint16     // zero if there is none

	// Token stands for a third party that the receiver can reach only through
	// the sender, whose address this then is. It has lower-case letters and
	// digits. Carry it beside the address and hand it back to Decode.
	Token string
}

// A Target is what an address means: one port of one endpoint. Different
// spellings of it decode to equal Targets, on any flow.
type Target = nat.Target

// An Endpoint is a host, wherever it lives. To an ALG it is a value to
// compare and to use as a map key, and to ask IsPublic and IsHost.
type Endpoint = nat.Endpoint

// A Use says why a payload carries an address.
type Use struct {
	Purpose Purpose
	Proto   Proto

	// Pair asks for the next port too, and for an even public port, as RTP
	// and RTCP need. Encode the next port afterwards to learn what it got.
	Pair bool

	// Lease keeps the encoded address meaningful and its pinhole open. Decode
	// ignores it, and a Mention may do without.
	Lease Lease
}

// A Purpose chooses the pinhole that an address gets. Only Signalling may
// lead to a privileged port, and then only to the one that the flow uses.
type Purpose uint8

// The purposes.
const (
	// Mention opens nothing.
	Mention Purpose = iota
	// Signalling admits the other party, and the ALG follows those flows too.
	Signalling
	// Media admits anyone, until the first packet narrows it to that sender
	// and those that the lease expects.
	// Its flows end with the pinhole.
	Media
	// Data admits one flow from the other party. The target must be the
	// sender, or a public third party, which stays as it is and gets nothing
	// opened. The result is always an IP address.
	Data
)

// A Lease holds the pinholes, public ports and proxy addresses that were
// encoded under it. Several leases may hold the same one, which then lasts
// until all have ended.
//
// A lease ends when its time is up and no Media or Data flow is using it.
// While one is, the flow that started the lease does not time out either.
// Calls on a lease that has ended do nothing.
type Lease interface {
	// Renew sets the time left to d.
	Renew(d time.Duration)

	// Expect says that a party has joined. The lease's pinholes admit it as
	// well, and its Media pinholes one more new sender.
	Expect(Endpoint)

	// Keep has the lease outlive a restart of the gateway, less its Data pinholes,
	// and hands state to the ALG's [Restorer] then. Nil undoes that. Each call
	// writes to disk, as do Renew and Expect afterwards.
	Keep(state []byte)

	// Used reports, once the lease has ended, whether a Media or Data flow ever
	// used one of its pinholes.
	Used() bool

	// Meter makes the lease part of the SIP call that has this Call-ID. The message
	// being edited joins the call's record, and each RTP stream on the lease's Media
	// flows has a meter until the lease ends. It reports false if the gateway will
	// not record the call, which goes on all the same.
	Meter(callID string) bool

	// End ends the lease now.
	End()
}

// An Admitter is a Lease that can be told exactly who will send. The gateway's leases all are.
type Admitter interface {
	// Admit is like Expect, but makes no room for any other sender.
	Admit(Endpoint)
}

// A LateKeeper is a Lease that can wait for an ALG's state until it is about to be written.
// That spares the work when a crowd of leases change often. The gateway's leases all are.
type LateKeeper interface {
	// KeepLate is like Keep with what state returns. The gateway calls that at most once,
	// within a tenth of a second and perhaps from inside a call on this lease or another.
	KeepLate(state func() []byte)
}
