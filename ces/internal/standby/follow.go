package standby

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// lastWords is how long a router that takes over waits for one that is handing over.
	lastWords = time.Second

	// staleAfter is how long before a takeover a copy may last have been up to date.
	staleAfter = 10 * time.Second

	// maxSlots is over what the largest tables hold.
	maxSlots = 1 << 25
)

// A follower is a standby's progress through its partner's streams. Until it has read a new
// one to its end, it keeps its copy of the last.
type follower struct {
	disk    *disk // nil unless it is following
	reading *Copy
	whole   *Copy
	drained bool // the server had nothing after the last message
	entries int  // how many the partner last said that it has

	goal    uint64    // what the oldest beat that we have yet to catch up with said; zero if none
	goalSet time.Time // when
	current time.Time // when a beat last said what we have since read
}

func (f *follower) aimAt(now time.Time, b beat) {
	if f.disk == nil || b.Stream == "" {
		return
	}
	if b.Active && (f.reading == nil || f.reading.stream != b.Stream) {
		f.reading, f.goal, f.drained = newCopy(b.Stream), 0, false
	}
	if f.reading == nil || f.reading.stream != b.Stream {
		return
	}
	if f.entries = b.Entries; f.goal == 0 {
		f.goal, f.goalSet = b.Last, now
	}
	f.advance()
}

func (f *follower) take(sequence uint64, slot int, e entry, isLast bool) {
	f.reading.apply(slot, e)
	f.reading.read, f.drained = sequence, isLast
	f.advance()
}

func (f *follower) advance() {
	// An entry that was replaced before we read it has moved past the goal, so the first reading of a
	// stream must go on to its end. While entries change quickly the server may never report that end,
	// so it is also enough to have as many entries as the partner.
	if f.goal == 0 || f.reading.read < f.goal || f.whole != f.reading && !f.drained && len(f.reading.slots) < f.entries {
		return
	}
	f.goal, f.current = 0, f.goalSet
	if f.whole != f.reading {
		f.whole = f.reading
		f.whole.keepOn(f.disk)
	}
}

func (f *follower) lag(now time.Time) time.Duration {
	if f.goal == 0 {
		return 0
	}
	return now.Sub(f.goalSet)
}

// Follow copies the partner's records to a store, and the rest to memory, until ctx ends. It
// returns the last copy that was whole, or nil.
func (l *Link) Follow(ctx context.Context, s Store) (*Copy, error) {
	d, err := newDisk(s)
	if err != nil {
		return nil, err
	}
	f := &l.follower
	l.update(func() { f.disk = d })
	var c *Copy
	for l.await(ctx, func() bool { c = f.reading; return c != nil && l.hears(time.Now()) && l.partner.Stream == c.stream }) && ctx.Err() == nil {
		l.retry(ctx, l.read(ctx, c))
	}
	l.update(func() {
		if c = f.whole; c != nil {
			c.stale = time.Since(f.current) > staleAfter
		}
		*f, l.trouble = follower{}, nil
	})
	return c, nil
}

var errStalled = errors.New("the partner's stream has more, but it does not come")

// read goes on from where a copy has got to, until the partner has another stream.
func (l *Link) read(ctx context.Context, c *Copy) error {
	reading, err := l.consume(ctx, c)
	if err != nil {
		return fmt.Errorf("reading the partner's stream: %w", err)
	}
	// Stop waits for any request to the partner that is in progress, and a takeover must not.
	defer func() { go reading.Stop() }()
	f := &l.follower
	at, movedAt, stalled := uint64(0), time.Now(), false
	l.await(ctx, func() bool {
		if c.read != at || f.goal == 0 {
			at, movedAt = c.read, time.Now()
		}
		stalled = time.Since(movedAt) > patience
		return stalled || f.reading != c
	})
	if stalled {
		return errStalled
	}
	return nil
}

func (l *Link) consume(ctx context.Context, c *Copy) (jetstream.ConsumeContext, error) {
	js, err := jetstream.NewWithDomain(l.conn, domain(1-l.Self))
	if err != nil {
		return nil, err
	}
	config := jetstream.OrderedConsumerConfig{DeliverPolicy: jetstream.DeliverByStartSequencePolicy, InactiveThreshold: time.Minute}
	l.update(func() { config.OptStartSeq = c.read + 1 })
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	consumer, err := js.OrderedConsumer(ctx, c.stream, config)
	if err != nil {
		return nil, err
	}
	l.update(func() { l.trouble = nil })
	return consumer.Consume(func(m jetstream.Msg) { l.receive(c, m) }, jetstream.PullMaxMessages(4*batchSize))
}

func (l *Link) receive(c *Copy, m jetstream.Msg) {
	about, err := m.Metadata()
	slot, slotErr := strconv.Atoi(strings.TrimPrefix(m.Subject(), slotPrefix(1-l.Self)))
	if err != nil || slotErr != nil || slot < 0 || slot >= maxSlots {
		l.Count("unreadable")
		return
	}
	e, err := decode(m.Data())
	if err != nil {
		l.Count("unreadable") // and the slot is emptied
	}
	l.update(func() {
		if f := &l.follower; f.reading == c && about.Sequence.Stream > c.read {
			f.take(about.Sequence.Stream, slot, e, about.NumPending == 0)
		}
	})
}

// AwaitLastWords returns when there is nothing more to wait for from a partner that is handing over.
func (l *Link) AwaitLastWords(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, lastWords)
	defer cancel()
	l.await(ctx, func() bool {
		p, c := l.partner, l.follower.reading
		if !l.hears(time.Now()) || c == nil || c.stream != p.Stream || p.Active && !p.Leaving {
			return true
		}
		return !p.Active && c.read >= p.Last
	})
}
