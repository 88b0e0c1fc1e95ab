package dnsproxy

// An upstream that is silent about a name may be waiting for that name's servers. So its health is
// judged by a ping: a question that it can answer by itself. Any reply shows that it is alive.

import (
	"context"
	"slices"
	"time"

	"github.com/miekg/dns"
)

const (
	probeInterval = 5 * time.Second // between queries to a silent upstream, to see if it is back
	pingTimeout   = 2 * time.Second
)

// health is what is known of an upstream. upstreams.mu guards it.
type health struct {
	replies     uint64
	lastAsked   time.Time
	lastPinged  time.Time
	silentSince time.Time // when it was first pinged after its last reply
	failed      bool      // found unreachable since its last reply
}

func (h *health) silentFor(d time.Duration, now time.Time) bool {
	return h.failed || !h.silentSince.IsZero() && now.Sub(h.silentSince) >= d
}

// asking notes a query to u. Unless the timer is stopped, it pings u if that stays silent.
func (us *upstreams) asking(ctx context.Context, u *upstream) *time.Timer {
	us.mu.Lock()
	defer us.mu.Unlock()
	u.lastAsked = us.now()
	wait, replies := us.hedge, u.replies
	if u.silentFor(0, u.lastAsked) { // it may be back, and this query a slow one
		wait = 0
	}
	return time.AfterFunc(wait, func() {
		if us.startPing(u, replies) {
			us.ping(ctx, u)
		}
	})
}

// startPing reports whether a ping is due, for an upstream that was asked after so many replies.
func (us *upstreams) startPing(u *upstream, replies uint64) bool {
	us.mu.Lock()
	defer us.mu.Unlock()
	now := us.now()
	if u.replies != replies || now.Sub(u.lastPinged) < us.hedge {
		return false
	}
	u.lastPinged = now
	if u.silentSince.IsZero() {
		u.silentSince = now
	}
	return true
}

// ping outlasts the query that called for it, or that one's end would look like silence.
func (us *upstreams) ping(ctx context.Context, u *upstream) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), pingTimeout)
	defer cancel()
	_, _ = us.roundTrip(ctx, "udp", u, new(dns.Msg).SetQuestion(us.zone+".", dns.TypeSOA)) // it notes any reply
}

// heard records a reply from u, or the error that came instead.
func (us *upstreams) heard(u *upstream, err error) {
	us.mu.Lock()
	wasFailed := u.failed
	u.failed = err != nil
	if err == nil {
		u.silentSince = time.Time{}
		u.replies++
	}
	us.mu.Unlock()
	switch {
	case err != nil && !wasFailed:
		us.log.Warn("DNS upstream is unreachable", "upstream", u.Addr, "error", err)
	case err == nil && wasFailed:
		us.log.Info("DNS upstream is back", "upstream", u.Addr)
	}
}

// down reports whether each of list has ignored pings for as long as a client waits.
func (us *upstreams) down(list []*upstream) bool {
	us.mu.Lock()
	defer us.mu.Unlock()
	now := us.now()
	return !slices.ContainsFunc(list, func(u *upstream) bool { return !u.silentFor(us.upstreamWait, now) })
}

func (us *upstreams) allDown() bool {
	list := us.servers()
	return len(list) > 0 && us.down(list)
}
