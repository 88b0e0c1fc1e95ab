package cetp

import (
	"errors"
	"fmt"
	"maps"
	"time"
)

// longestBlock is the longest that a host can be blocked at once.
const longestBlock = 30 * 24 * time.Hour

// blocks holds when the block of each host ends. A key has an ID or a name.
type blocks map[Host]time.Time

// A block is an entry of blocks on the wire.
type block struct {
	host Host
	left time.Duration
}

// Block ends the sessions of a peer's host, refuses it new ones for a time, and
// asks the peer to do the same. The host is known by its ID or, if that is zero,
// by its name. A time of zero lifts the block. Block returns how many sessions
// it ended.
func (t *Table) Block(now time.Time, peer string, h Host, d time.Duration) (int, error) {
	t.advance(now)
	p := t.peer(peer)
	if h.ID != 0 {
		h.Name = ""
	}
	switch _, known := p.blocking[h]; {
	case h.ID == 0 && !isLabel(h.Name):
		return 0, errors.New("not a host name")
	case d < 0 || d > longestBlock:
		return 0, fmt.Errorf("a block lasts from 0 to %dh", longestBlock/time.Hour)
	case d == 0 && !known:
		return 0, errors.New("the host is not blocked")
	case !known && len(p.blocking) >= maxBlocks:
		return 0, t.busy("limit_blocks", fmt.Sprintf("%d hosts of the peer are blocked already", maxBlocks))
	}
	p.blocking[h] = t.now.Add(d)
	p.blocking.expire(t.now)
	t.sendBlocks(p)
	return t.closeBlocked(p), nil
}

func (t *Table) sendBlocks(p *peer) {
	m := Message{kind: kindBlocks}
	for h, until := range p.blocking {
		if left := until.Sub(t.now); left > 0 {
			m.blocks = append(m.blocks, block{h, max(left, time.Millisecond)})
		}
	}
	t.send(p, m)
}

func (t *Table) onBlocks(p *peer, m *Message) {
	clear(p.blocked)
	for _, b := range m.blocks {
		p.blocked[b.host] = t.now.Add(min(b.left, longestBlock))
	}
	t.closeBlocked(p)
}

func (t *Table) closeBlocked(p *peer) (n int) {
	if len(p.blocking)+len(p.blocked) == 0 {
		return 0
	}
	for _, s := range p.byID {
		if p.blocking.left(t.now, s.Remote) > 0 || p.blocked.left(t.now, s.knownAs) > 0 {
			t.close(s)
			n++
		}
	}
	return n
}

// blocked returns a Refusal if h is in the list.
func (t *Table) blocked(list blocks, h Host, who string) error {
	left := list.left(t.now, h)
	if left == 0 {
		return nil
	}
	t.site.Count("host_blocked")
	return &Refusal{Blocked, fmt.Sprintf("%s, for another %v", who, (left + time.Second - 1).Truncate(time.Second))}
}

func (b blocks) left(now time.Time, h Host) time.Duration {
	if len(b) == 0 {
		return 0
	}
	return max(0, b[Host{ID: h.ID}].Sub(now), b[Host{Name: h.Name}].Sub(now))
}

func (b blocks) expire(now time.Time) {
	maps.DeleteFunc(b, func(_ Host, until time.Time) bool { return !now.Before(until) })
}
