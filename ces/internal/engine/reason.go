package engine

import (
	"errors"

	"customeredge/nat"
)

// A Reason is why the engine refused a packet, a lookup or an address in a
// payload. Its value is the name of its counter.
type Reason string

func (r Reason) Error() string { return string(r) }

// Counter returns the full name under which packets dropped for r are counted.
func (r Reason) Counter() string { return "drop." + string(r) }

// Faults of the packet.
const (
	malformed          Reason = "malformed"
	badChecksum        Reason = "bad_checksum"
	badFragment        Reason = "bad_fragment"
	incompleteDatagram Reason = "incomplete_datagram"
	badSegment         Reason = "bad_segment"
	sourceRouted       Reason = "source_routed"
	unsupported        Reason = "unsupported_protocol"
	ttlExceeded        Reason = "ttl_exceeded"
	tooBig             Reason = "too_big"
)

// Nowhere to go.
const (
	unknownLink    Reason = "unknown_link"
	linkDown       Reason = "link_down"
	noUplink       Reason = "no_uplink"
	noAnchor       Reason = "no_anchor"
	unboundProxy   Reason = "unbound_proxy"
	standIn        Reason = "stand_in"
	noFlow         Reason = "no_flow"
	noMapping      Reason = "no_mapping"
	noSession      Reason = "no_session"
	noSuchHost     Reason = "no_such_host"
	peerDown       Reason = "peer_down"
	flowConflict   Reason = "flow_conflict"
	notStored      Reason = "not_stored"
	waitedTooLong  Reason = "waited_too_long"
	messageRefused Reason = "message_refused"
)

// Policy.
const (
	spoofedSource      Reason = "spoofed_source"
	privateDestination Reason = "private_destination"
	notOurAddress      Reason = "not_our_address"
	noRule             Reason = "no_rule"
	peerRefused        Reason = "peer_refused"
	denyRule           Reason = "deny_rule"
	notAdmitted        Reason = "not_admitted"
	identityMissing    Reason = "identity_missing"
	hostBlocked        Reason = "host_blocked"
	tunnelDestination  Reason = "tunnel_destination"
	transitPort        Reason = "transit_port"
	rateLimit          Reason = "rate_limit"
	peerOverRate       Reason = "peer_over_rate"
	privilegedPort     Reason = "privileged_port"
	notOwnAddress      Reason = "not_own_address"
)

// Limits: the share of one owner, and the whole table.
const (
	hostLimit     Reason = "host_limit"
	flowShare     Reason = "flow_share"
	flowLimit     Reason = "flow_limit"
	bindingShare  Reason = "binding_share"
	bindingLimit  Reason = "binding_limit"
	portsShare    Reason = "port_share"
	portLimit     Reason = "port_limit"
	holeShare     Reason = "pinhole_share"
	holeLimit     Reason = "pinhole_limit"
	leasesShare   Reason = "lease_share"
	leaseLimit    Reason = "lease_limit"
	leaseSize     Reason = "lease_size"
	parkShare     Reason = "parked_share"
	parkLimit     Reason = "parked_limit"
	fragmentShare Reason = "fragment_share"
	fragmentLimit Reason = "fragment_limit"
	bufferShare   Reason = "buffer_share"
	sessionLimit  Reason = "session_limit"
)

// limitReason names the refusal of one of nat's tables.
func limitReason(err error, share, limit Reason) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, nat.ErrShare):
		return share
	case errors.Is(err, nat.ErrConflict):
		return flowConflict
	}
	return limit
}

// An event is a counter of something other than a dropped packet.
type event struct{ group, name string }

// errTooBig is tooBig with the MTU that the sender must be told.
type errTooBig int

func (errTooBig) Error() string { return tooBig.Error() }
func (errTooBig) Unwrap() error { return tooBig }

// reasonOf returns the counter for an error.
func reasonOf(err error) Reason {
	if r, ok := errors.AsType[Reason](err); ok {
		return r
	}
	return messageRefused
}
