package sip

import (
	"strings"

	"customeredge/alg"
	"customeredge/internal/siplex"
)

// tokenParam is the URI or Via parameter that carries an alg.Addr's Token.
const tokenParam = "ces"

// A kind is the part that an address plays in a message. The values are stored.
type kind uint8

const (
	kindVia      kind = iota // where a hop wants its responses
	kindReceived             // where the next hop saw it: received and rport
	kindRequestURI
	kindRoute
	kindContact
	kindRecorded // Record-Route, Path and Service-Route, which come back as Route
	kindReferTo
	kindParty    // From and To
	kindIdentity // any other header that names a user
	kindBody     // SDP
)

func (k kind) isOfVia() bool { return k == kindVia || k == kindReceived }

// A form is the way that a URI is set off from the text around it.
type form uint8

const (
	formOpen      form = iota // parameters can follow as it stands
	formBare                  // parameters would belong to the header
	formBracketed             // in angle brackets
)

// A field is one address in a message. Its host and port need not be
// neighbours, and either may be another field's, to be read but not written.
type field struct {
	kind        kind
	host, port  span
	keepHost    bool
	keepPort    bool
	colon       int    // where ":port" starts, or would
	defaultPort uint16 // what a missing port means
	proto       alg.Proto
	anyProto    bool // no transport was named
	inert       bool // nobody will send to it
	candidate   bool // of ICE
	remote      bool // in a=remote-candidates
	top         bool // part of the first Via
	viasAbove   uint16

	tokenAt    int // where a token can go, or 0
	token      span
	tokenParam span
	uri        span
	form       form
	spaced     bool // white space follows a bare URI
	named      bool // a display name comes before it
	hasParams  bool // the URI has more than a token after its port

	user    digest
	hint    digest // see hint.go
	tag     span   // From and To
	expires expiry // Contact

	target    alg.Target // once decoded
	known     bool
	reflected bool // its text is from another realm; see ice.go
}

// hostOnly returns a field for an address that has no port and leads nowhere.
func hostOnly(k kind, host span) field {
	return field{kind: k, host: host, keepPort: true, proto: alg.UDP, inert: true}
}

// A spelling is the text of a field's own parts.
type spelling struct{ host, port, token string }

func (f *field) spelling(text string) spelling {
	return f.own(spelling{f.host.In(text), f.port.In(text), f.token.In(text)})
}

// own drops the parts of s that f has no place for.
func (f *field) own(s spelling) spelling {
	if f.keepHost {
		s.host = ""
	}
	if f.keepPort {
		s.port = ""
	}
	if f.tokenAt == 0 {
		s.token = ""
	}
	return s
}

// addr returns what f says, without its token. It reports false for what can
// be neither an IP address nor a name.
func (f *field) addr(text string) (alg.Addr, bool) {
	a := alg.Addr{Port: f.defaultPort}
	if !f.port.Empty() {
		a.Port, _ = siplex.Port(f.port.In(text))
	}
	host := f.host.In(text)
	if ip, ok := siplex.IPv4(host); ok {
		a.IP = ip
		return a, true
	}
	if ip, ok := parseIPv6(host); ok {
		a.IP = ip
		return a, true
	}
	if !siplex.IsName(host) {
		return a, false
	}
	a.Name = strings.ToLower(host)
	return a, true
}

func (f *field) setHostPort(h siplex.HostPort) {
	f.host, f.port = h.Host, h.Port
	f.colon, f.tokenAt = h.Host.End, h.End()
}

// setTransport fills in what follows from the name of a transport.
func (f *field) setTransport(name string, secure bool) {
	f.proto, f.defaultPort = alg.TCP, 5060
	switch {
	case secure || siplex.EqualFold(name, "tls"):
		f.defaultPort = 5061
	case name == "" || siplex.EqualFold(name, "udp"):
		f.proto, f.anyProto = alg.UDP, name == ""
	case siplex.EqualFold(name, "tcp"):
	default: // SCTP or WebSocket: nothing that we could follow
		f.inert, f.defaultPort = true, 0
	}
}

// setToken notes p if it is the first token. Each gateway puts its own first.
func (f *field) setToken(p siplex.Param) bool {
	if !p.Is(tokenParam) || p.Value.Empty() || !f.token.Empty() {
		return false
	}
	f.token, f.tokenParam = p.Value, p.Whole
	return true
}
