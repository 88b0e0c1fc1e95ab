package peering

import (
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/cetp"
)

// A host that a peer has only just asked for has an ID that is not on disk yet. The answer
// waits for that write, and so do the messages behind it, as their order matters.

// Past either limit they go out all the same. A crash would then cost the peer one stale ID.
const (
	longestHold = time.Second
	maxHeld     = 4096 // for one peer
)

type heldMessage struct {
	cetp.Message
	serial uint64 // of the write that it waits for
	since  time.Time
}

// awaitID has the next message wait until a host's ID is stored. It fails if that cannot be.
func (p *Peers) awaitID(h *site.Host) error {
	err := p.site.Hosts.AwaitID(h)
	if wait, pending := reason.WaitIn(err); pending {
		p.revealing = wait.Serial
		return nil
	}
	return err
}

func (p *Peers) send(zone string, m cetp.Message) {
	if p.revealing == 0 && len(p.held[zone]) == 0 {
		p.node.Send(zone, m)
		return
	}
	p.held[zone] = append(p.held[zone], heldMessage{m, p.revealing, p.now})
	p.revealing = 0
	p.release(zone)
}

// Release sends the messages that need wait no longer.
func (p *Peers) Release(now time.Time) {
	p.now = now
	for zone := range p.held {
		p.release(zone)
	}
}

func (p *Peers) release(zone string) {
	queue := p.held[zone]
	for len(queue) > 0 && (p.ledger.Settled(queue[0].serial) || len(queue) > maxHeld || p.now.Sub(queue[0].since) >= longestHold) {
		p.node.Send(zone, queue[0].Message)
		queue = queue[1:]
	}
	p.held[zone] = queue
	if len(queue) == 0 {
		delete(p.held, zone)
	}
}
