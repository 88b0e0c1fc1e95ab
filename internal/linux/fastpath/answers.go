package fastpath

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"
	"sync"
	"time"

	"customeredge/internal/inet"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// This file fills the map of answers.h. Its methods are safe for concurrent use.

// An Answer is a DNS reply that stands for a while.
type Answer struct {
	Link           nat.Link
	Client, Server netip.Addr
	Query, Reply   []byte
	Asked, Until   time.Time
}

// Repeat has eBPF give the answer too, if it fits and the client has asked for it before.
// Most questions come once, and would only cost a system call.
func (c *Cache) Repeat(a Answer) {
	const idLen = 2
	var key bpfQuestion
	var value bpfAnswer
	query, reply := a.Query[idLen:], a.Reply[idLen:]
	if len(query) > len(key.Text) || len(reply) > len(value.Text) || !a.Client.Is4() || !a.Server.Is4() {
		return
	}
	key.Link, key.Client, key.Server = uint32(a.Link), a.Client.As4(), a.Server.As4()
	key.Len = uint16(copy(key.Text[:], query))
	if !c.questions.note(a.Asked, key) {
		return
	}
	// Our clock is a little behind the programs'.
	value.Asked, value.Until = uint64(a.Asked.Sub(c.boot)), uint64(a.Until.Sub(c.boot)-time.Millisecond)
	value.Len = uint16(copy(value.Text[:], reply))
	change := packet.Sum(binary.BigEndian.AppendUint16(nil, ^packet.Sum(query)), reply)
	value.Change = inet.NetworkOrder(change)
	_ = c.objects.CesAnswers.Put(key, value) // the daemon goes on answering otherwise
}

// ForgetAnswers ends those to all that has been asked until now.
func (c *Cache) ForgetAnswers() error {
	c.questions.mu.Lock()
	defer c.questions.mu.Unlock()
	return c.objects.AnswersChanged.Set(uint64(time.Since(c.boot)))
}

// Repeated returns how many answers eBPF has given.
func (c *Cache) Repeated() (n uint64) {
	_ = c.objects.AnswersRepeated.Get(&n) // it is then zero
	return n
}

// questions remembers those of the last few seconds, up to a limit.
type questions struct {
	mu           sync.Mutex
	since        time.Time
	newer, older map[uint64]struct{}
}

var questionSeed = maphash.MakeSeed()

// note reports whether q is among them.
func (r *questions) note(now time.Time, q bpfQuestion) bool {
	const period, most = 2 * time.Second, 4096
	hash := maphash.Comparable(questionSeed, q)
	r.mu.Lock()
	defer r.mu.Unlock()
	if now.Sub(r.since) > period || len(r.newer) == most {
		r.since, r.newer, r.older = now, make(map[uint64]struct{}), r.newer
	}
	_, isNewer := r.newer[hash]
	_, isOlder := r.older[hash]
	r.newer[hash] = struct{}{}
	return isNewer || isOlder
}
