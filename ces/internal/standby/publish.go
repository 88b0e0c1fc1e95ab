package standby

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"customeredge/internal/wait"
)

const (
	batchSize = 256 // messages on their way to the server

	// streamLife is how many messages a stream takes before it is made anew. A reader
	// has the server step over each that has been replaced.
	streamLife = 1 << 24
)

// Each stream has a name of its own, so that a reader never goes on in one that has been made anew.
var streamName = regexp.MustCompile(`^ces-[A-Z2-7]{26}$`)

func slotPrefix(router int) string { return domain(router) + ".slot." }

var errServerGone = errors.New("the connection to NATS was lost")

// Publish keeps a stream up to date with a feed until ctx ends. After any failure it starts a new one.
func (l *Link) Publish(ctx context.Context, f *Feed) {
	for ctx.Err() == nil {
		if !l.connected.Load() {
			wait.For(ctx, beatInterval/4)
			continue
		}
		err := l.publish(ctx, f)
		if ctx.Err() == nil {
			l.say(func(b *beat) { b.Stream = "" })
		}
		l.retry(ctx, err)
	}
}

func (l *Link) publish(ctx context.Context, f *Feed) error {
	js, err := jetstream.NewWithDomain(l.conn, domain(l.Self), jetstream.WithPublishAsyncTimeout(patience))
	if err != nil {
		return err
	}
	defer js.CleanupPublisher()
	reconnects := l.conn.Stats().Reconnects
	name, err := l.newStream(ctx, js)
	if err != nil {
		return fmt.Errorf("making the stream: %w", err)
	}
	l.say(func(b *beat) {
		f.rewind()
		b.Stream, l.feed, l.stored, l.trouble = name, f, 0, nil
	})
	ticker := time.NewTicker(beatInterval)
	defer ticker.Stop()
	for sent := uint64(0); sent < streamLife; {
		if l.conn.Stats().Reconnects != reconnects {
			return errServerGone // and the stream with it, as that is in memory
		}
		batch := f.take(batchSize)
		if len(batch) > 0 {
			if err := l.send(ctx, js, batch); err != nil {
				return fmt.Errorf("writing the stream: %w", err)
			}
			sent += uint64(len(batch))
			l.update(func() { l.stored = sent })
			continue
		}
		select {
		case <-ctx.Done():
			return nil
		case <-f.wake:
		case <-ticker.C:
		}
	}
	return nil
}

// newStream replaces any that we have had.
func (l *Link) newStream(ctx context.Context, js jetstream.JetStream) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	subjects := slotPrefix(l.Self) + "*"
	old, err := js.StreamNameBySubject(ctx, subjects)
	if err == nil {
		err = js.DeleteStream(ctx, old)
	}
	if err != nil && !errors.Is(err, jetstream.ErrStreamNotFound) {
		return "", err
	}
	name := "ces-" + rand.Text()[:26]
	// In memory, since it has payload, and changes too often for a router's flash.
	_, err = js.CreateStream(ctx, jetstream.StreamConfig{Name: name, Subjects: []string{subjects}, Storage: jetstream.MemoryStorage, MaxMsgsPerSubject: 1})
	return name, err
}

// send returns when the server has the batch.
func (l *Link) send(ctx context.Context, js jetstream.JetStream, batch []message) error {
	acks := make([]jetstream.PubAckFuture, len(batch))
	for i, m := range batch {
		text, err := json.Marshal(m.entry)
		if err != nil || len(text) > maxEntry {
			l.Count("too_large")
			text = []byte("{}") // or the partner would keep an older one
		}
		if acks[i], err = js.PublishAsync(slotPrefix(l.Self)+strconv.Itoa(m.slot), text, jetstream.WithRetryAttempts(0)); err != nil {
			return err
		}
	}
	for _, ack := range acks {
		select {
		case <-ack.Ok():
		case err := <-ack.Err():
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Finish tells the partner that the router is no longer active, once the stream has all that
// the feed has now. Publish must still be running.
func (l *Link) Finish(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, lastWords)
	defer cancel()
	last := l.beat(time.Now()).Last
	l.await(ctx, func() bool { return l.own.Stream == "" || l.stored >= last })
	l.say(func(b *beat) { b.Active, b.Leaving = false, false })
}
