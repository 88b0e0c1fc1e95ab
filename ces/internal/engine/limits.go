package engine

import (
	"time"

	"customeredge/nat"
)

// The limits that are not in the config. docs/architecture.md lists them too.
const (
	maxRealmHosts = 16384 // unconfigured hosts in one realm

	// A host has these twice: for what it starts, and for what outsiders start.
	portShare    = 16384 // for each protocol
	pinholeShare = 32768
	leaseShare   = 65536
	callShare    = 4096    // that are metered
	streamShare  = 8 << 20 // bytes of TCP held for ALGs

	groupStreamShare = 16 * streamShare

	maxPinholes   = 262144
	maxLeases     = 262144
	maxCalls      = 8192
	maxLeaseHolds = 256 // of each kind, in one lease

	maxParked       = 2048
	maxParkedBytes  = 8 << 20
	parkedShare     = 8 // a sender may use this fraction of the two above
	parkedLinkShare = 2 // and all on one link
	parkTimeout     = 3 * time.Second

	errorsPerSecond     = 200  // ICMP errors and resets to one address
	linkErrorsPerSecond = 2000 // to all on a link that are not hosts of ours

	// bindingHold is how long after its last use a binding cannot be reused.
	// It outlasts the TTL of its DNS answer.
	bindingHold = time.Minute
)

// poolShare is the most that any owner may have of the proxy pool.
func (e *Engine) poolShare() int { return 1 << (32 - e.cfg.ProxyPool.Bits()) / 4 }

func (e *Engine) hostShare() nat.Share {
	ports := portShare
	if e.loan.Public.IsValid() {
		ports = min(ports, (int(e.loan.Last-e.loan.First)+1)*3/4)
	}
	return nat.Share{
		Flows:    e.cfg.Limits.FlowsPerHost,
		Bindings: min(e.cfg.Limits.BindingsPerHost, e.poolShare()),
		Pinholes: pinholeShare,
		Ports:    ports,
	}
}
