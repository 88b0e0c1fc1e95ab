package engine

import "maps"

// Drops that the gateway counts itself, on the way to or from the engine.
const (
	QueueFull      Reason = "queue_full"
	TooLong        Reason = "too_long"
	InjectFailed   Reason = "inject_failed"
	VerdictFailed  Reason = "verdict_failed"
	FastPathFailed Reason = "fast_path_failed"
)

// Reasons returns every reason for a refusal, with what it means.
func Reasons() map[Reason]string { return maps.Clone(meanings) }

var meanings = map[Reason]string{
	malformed:          "its headers are damaged",
	badChecksum:        "its checksum is wrong",
	badFragment:        "the fragment overlaps others, or is one too many",
	incompleteDatagram: "the other fragments never came",
	badSegment:         "it does not fit its TCP stream",
	sourceRouted:       "it has a source route",
	unsupported:        "only TCP, UDP, ping and ICMP errors pass",
	ttlExceeded:        "it ran out of hops",
	tooBig:             "it is over the MTU and may not be fragmented",

	unknownLink:    "its interface has gone",
	linkDown:       "the callee's interface is down",
	noUplink:       "no uplink is up and has an address",
	noAnchor:       "the anchor has not granted transit",
	unboundProxy:   "the proxy address means no one",
	standIn:        "the address stands for an outsider's private one",
	noFlow:         "it belongs to no flow and cannot start one",
	noMapping:      "the public port leads to no host",
	noSession:      "its tags match no session",
	noSuchHost:     "there is no such host",
	noWebName:      "the web request names no host that admits the caller",
	peerDown:       "the peer did not answer",
	flowConflict:   "it would look like another flow once translated",
	notStored:      "the gateway cannot write its state to disk",
	waitedTooLong:  "a peer or the disk took too long",
	messageRefused: "its ALG refused the message",

	spoofedSource:      "its source cannot be on that interface",
	privateDestination: "it is aimed at a real address, not a proxy address",
	notOurAddress:      "it is not for one of the site's public addresses",
	noRule:             "no allow rule, pinhole or outgoing flow admits it",
	peerRefused:        "the peer refused a session",
	denyRule:           "a deny rule forbids it",
	notAdmitted:        "the peer's host does not admit that service",
	identityMissing:    "one side requires an identity that the other did not give",
	hostBlocked:        "the host is blocked",
	tunnelDestination:  "a peer aimed it at something other than a session",
	transitPort:        "it is from a port that was not lent to the peer",
	rateLimit:          "the session is over its agreed rate",
	peerOverRate:       "the peer is sending over the agreed rate",
	privilegedPort:     "the message offers a port below 1024",
	notOwnAddress:      "the message offers an address that is not its sender's",

	hostLimit:     "the realm has too many unconfigured hosts",
	flowShare:     "the host has reached limits.flows_per_host",
	flowLimit:     "the site has reached limits.flows",
	bindingShare:  "the caller has its whole share of proxy addresses",
	bindingLimit:  "the proxy pool is used up",
	portsShare:    "the host has its whole share of public ports",
	portLimit:     "the public address has no free port",
	holeShare:     "the host has its whole share of pinholes",
	holeLimit:     "the table of pinholes is full",
	leasesShare:   "the host has its whole share of ALG leases",
	leaseLimit:    "the table of ALG leases is full",
	leaseSize:     "one call or transfer holds too much",
	parkShare:     "the sender has too many packets waiting",
	parkLimit:     "too many packets are waiting",
	fragmentShare: "the sender has too many unfinished datagrams",
	fragmentLimit: "the interface has too many unfinished datagrams",
	bufferShare:   "too much of the host's TCP data is held for ALGs",
	sessionLimit:  "there is no room for another session",
	greetingLimit: "too many web clients have yet to name a host",

	QueueFull:      "NFQUEUE was full",
	TooLong:        "it is too long for NFQUEUE",
	InjectFailed:   "the kernel would not send it",
	VerdictFailed:  "the kernel would not take its verdict",
	FastPathFailed: "the kernel had no memory for the fast path to rewrite it",
}
