package soak

import (
	"context"
	"errors"
	"fmt"
	"time"

	"customeredge/internal/wait"
	"customeredge/testenv/internal/softphone"
	"customeredge/testenv/internal/testbed"
)

const (
	firstCallPort  = 10000
	portsPerCaller = 2500 // so that all stay below the ports that the kernel chooses
	portsPerCall   = 10   // audio, and then SIP
	registration   = 45 * time.Second
)

// A phone is a host, and the SIP server at which it registers.
type phone struct{ host, server string }

// A caller makes one call after another, each between new phones.
type caller struct {
	kind      kind
	from, to  phone
	bed       *testbed.Bed
	tcp       bool
	firstPort uint16
	calls     int
}

func (c *caller) call(ctx context.Context) error {
	c.calls++
	port := c.firstPort + uint16(c.calls*portsPerCall%portsPerCaller)
	var from, to softphone.Party
	for p, party := range map[phone]*softphone.Party{c.from: &from, c.to: &to} {
		h := c.bed.Host(p.host)
		var err error
		if party.Audio, err = softphone.OpenStream(h, port); err != nil {
			return err
		}
		defer party.Audio.Close()
		if party.Phone, err = softphone.Start(h, softphone.Options{User: fmt.Sprint(p.host, port), Server: p.server, Port: port + 2, TCP: c.tcp}); err != nil {
			return err
		}
		defer party.Close()
		if err := party.Register(ctx, registration); err != nil {
			return err
		}
	}
	err := softphone.Call(ctx, &from, &to)
	if err == nil {
		err = talk(ctx, &from, &to)
	}
	if to.Dialog != nil {
		err = errors.Join(err, hangUp(context.WithoutCancel(ctx), &to, &from))
	}
	return err
}

// talk takes about a second. A packet may be lost, but none may be wrong.
func talk(ctx context.Context, a, b *softphone.Party) error {
	for range 2 {
		switch err := softphone.Talk(ctx, a, b); {
		case errors.Is(err, softphone.ErrWrongPacket):
			return fmt.Errorf("%w: %w", errCorrupt, err)
		case err != nil:
			return err
		}
		wait.For(ctx, 500*time.Millisecond)
	}
	return nil
}

// hangUp repeats its BYE, as a real phone does. A gateway that sees neither that
// nor the media has to keep the call for hours.
func hangUp(ctx context.Context, from, to *softphone.Party) error {
	ctx, cancel := context.WithCancel(ctx)
	answering := make(chan struct{})
	go func() {
		defer close(answering)
		for r, err := to.Receive(ctx, "BYE"); err == nil; r, err = to.Receive(ctx, "BYE") {
			_ = r.Respond(ctx, 200, softphone.Content{}) // or another will come
		}
	}()
	defer func() { cancel(); <-answering }()
	return testbed.Until(ctx, func() error {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_, err := from.Dialog.Do(ctx, "BYE", softphone.Content{})
		return err
	})
}
