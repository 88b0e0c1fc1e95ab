package standby

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"customeredge/internal/wait"
)

const (
	beatInterval = 200 * time.Millisecond
	// silence is how long a partner goes unheard before it is called gone.
	silence = 3 * time.Second
	// patience bounds each request to NATS.
	patience = 3 * time.Second

	maxBeat = 16 << 10 // bytes
)

// A beat is how a router is. It is sent at each change, and between those at intervals.
type beat struct {
	Active   bool              `json:"active,omitempty"`
	Leaving  bool              `json:"leaving,omitempty"` // it is handing over, and has yet to say its last
	Handicap Handicap          `json:"handicap,omitempty"`
	Digests  map[string]string `json:"digests"`

	// The stream that it writes, and the sequence number at which that will be up to date.
	Stream string `json:"stream,omitempty"`
	Last   uint64 `json:"last,omitempty"`

	// The stream of which it has a whole copy, and how far it is behind.
	Copied  string        `json:"copied,omitempty"`
	Read    uint64        `json:"read,omitempty"`
	Lag     time.Duration `json:"lag_ns,omitempty"`
	Entries int           `json:"entries,omitempty"`
}

// Options are what a Link is made from.
type Options struct {
	Routers [2]netip.Addr
	Self    int      // which of them this is
	Secret  [32]byte // the site's
	Count   func(event string)
}

// A Link is a router's way to its partner, through the NATS server on each. Its methods are
// safe for concurrent use. Neither server need be running.
type Link struct {
	Options
	conn      *nats.Conn
	connected atomic.Bool   // to ask conn is to wait while it dials a server that is hung
	tell      chan struct{} // our beat has changed

	mu       sync.Mutex
	own      beat
	partner  beat
	heard    time.Time
	news     chan struct{} // closed and replaced when the partner or the stream has moved on
	trouble  error         // with the stream
	feed     *Feed         // nil unless we publish
	stored   uint64        // how much of our stream the server has
	follower follower
}

func domain(router int) string      { return fmt.Sprint("ces", router) }
func beatSubject(router int) string { return domain(router) + ".beat" }

// Dial returns a link to the server on this machine. Call Run next.
func Dial(o Options) (*Link, error) {
	c, err := newCredentials(o.Secret, o.Routers)
	if err != nil {
		return nil, err
	}
	l := &Link{Options: o, tell: make(chan struct{}, 1), news: make(chan struct{})}
	up := func(*nats.Conn) { l.connected.Store(true) }
	l.conn, err = nats.Connect("tls://"+clientAddress.String(), nats.Secure(c.tlsConfig()), nats.Name("ces"), nats.NoEcho(),
		nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.ReconnectWait(beatInterval), nats.ReconnectJitter(0, 0),
		nats.ReconnectBufSize(-1), // the feed is the only queue
		nats.IgnoreDiscoveredServers(), nats.PingInterval(time.Second), nats.MaxPingsOutstanding(3), nats.FlusherTimeout(patience),
		nats.ConnectHandler(up), nats.ReconnectHandler(up), nats.DisconnectErrHandler(func(*nats.Conn, error) { l.connected.Store(false) }),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) { o.Count("nats_failed") }))
	if err != nil {
		return nil, fmt.Errorf("NATS: %w", err)
	}
	sub, err := l.conn.Subscribe(beatSubject(1-o.Self), func(m *nats.Msg) { l.hear(time.Now(), m.Data) })
	if err == nil {
		err = sub.SetPendingLimits(64, 64*maxBeat)
	}
	if err != nil {
		l.conn.Close()
		return nil, fmt.Errorf("NATS: %w", err)
	}
	return l, nil
}

// Close releases a link that will not be run.
func (l *Link) Close() { l.conn.Close() }

// Run sends beats until ctx ends, and then closes the link.
func (l *Link) Run(ctx context.Context) {
	defer l.Close()
	ticker := time.NewTicker(beatInterval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-ticker.C:
		case <-l.tell:
		}
		text, _ := json.Marshal(l.beat(time.Now()))   // these types cannot fail
		_ = l.conn.Publish(beatSubject(l.Self), text) // if it fails, the status says that NATS is down
	}
}

func (l *Link) beat(now time.Time) beat {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.ownBeat(now)
}

func (l *Link) ownBeat(now time.Time) beat {
	b := l.own
	if l.feed != nil {
		b.Last, b.Entries = l.feed.extent()
	} else if c := l.follower.whole; c != nil {
		b.Copied, b.Read, b.Entries = c.stream, c.read, len(c.slots)
	}
	b.Lag = l.follower.lag(now)
	return b
}

var errBeat = errors.New("not a beat")

func parseBeat(text []byte) (b beat, err error) {
	if len(text) > maxBeat || json.Unmarshal(text, &b) != nil || b.Stream != "" && !streamName.MatchString(b.Stream) || b.Lag < 0 {
		return beat{}, errBeat
	}
	return b, nil
}

func (l *Link) hear(now time.Time, text []byte) {
	b, err := parseBeat(text)
	if err != nil {
		l.Count("unreadable")
		return
	}
	l.update(func() {
		l.partner, l.heard = b, now
		l.follower.aimAt(now, b)
	})
}

// update makes a change that someone may be waiting for.
func (l *Link) update(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
	close(l.news)
	l.news = make(chan struct{})
}

// await returns once a condition holds, or with false when ctx ends.
func (l *Link) await(ctx context.Context, holds func() bool) bool {
	for {
		l.mu.Lock()
		done, news := holds(), l.news
		l.mu.Unlock()
		if done {
			return true
		}
		select {
		case <-news:
		case <-ctx.Done():
			return false
		}
	}
}

// say changes our beat, and sends it at once.
func (l *Link) say(change func(*beat)) {
	l.update(func() { change(&l.own) })
	wait.Wake(l.tell)
}

// SetDigests says what the router's config and key are like.
func (l *Link) SetDigests(d map[string]string) { l.say(func(b *beat) { b.Digests = d }) }

// SetHandicap says what keepalived has been told.
func (l *Link) SetHandicap(h Handicap) {
	l.say(func(b *beat) { b.Handicap, b.Leaving = h, b.Active && h&(HandingOver|Stopped) != 0 })
}

// SetActive says that the router has taken the virtual addresses.
func (l *Link) SetActive() {
	l.say(func(b *beat) {
		if b.Active = true; l.partner.Active {
			l.heard = time.Time{} // it may well be dead, and if not we shall hear
		}
	})
}

func (l *Link) hears(now time.Time) bool { return now.Sub(l.heard) < silence }

// retry notes how an attempt on a stream has ended, and waits before the next.
func (l *Link) retry(ctx context.Context, err error) {
	if err == nil || ctx.Err() != nil {
		return
	}
	l.Count("stream_failed")
	l.update(func() { l.trouble = err })
	wait.For(ctx, beatInterval)
}
