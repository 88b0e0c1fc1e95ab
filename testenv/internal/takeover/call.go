package takeover

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/gopacket/gopacket/layers"

	"customeredge/testenv/internal/testbed"
)

// A party is where a phone is, and how it registers.
type party struct{ host, server, transport string }

// longestCall is well past what a test of many takeovers needs on a busy machine.
const longestCall = 5 * time.Minute

// phone starts a phone with a name, a port and a tone of its own. A toneLength of 0 is the testbed's.
func (s *Scene) phone(ctx context.Context, p party, toneLength time.Duration) (*testbed.Phone, error) {
	n := int(s.phones.Add(1))
	return s.Host(p.host).StartPhone(ctx, testbed.PhoneOptions{
		User: fmt.Sprint(p.host, "-", n), Server: p.server, Transport: p.transport, Port: uint16(5070 + 2*n),
		Tone: 440 + 300*(n%8), ToneLength: toneLength,
	})
}

// ring calls a phone from the public network.
func (s *Scene) ring(ctx context.Context, callee *testbed.Phone) error {
	caller, err := s.phone(ctx, party{"hostd", publicServer, ""}, 0)
	if err != nil {
		return err
	}
	defer caller.Kill()
	if err := caller.Call(ctx, callee.URI); err != nil {
		return err
	}
	return errors.Join(callee.Hears(ctx, caller.Tone), caller.HangUp(), callee.Ended(ctx))
}

// A call is between two baresips.
type call struct {
	name     string
	hosts    [2]*testbed.Host
	phones   [2]*testbed.Phone
	captures [2]*testbed.Capture
}

func (s *Scene) dial(ctx context.Context, name string, caller, callee party) (c *call, err error) {
	c = &call{name: name}
	for i, p := range []party{caller, callee} {
		c.hosts[i] = s.Host(p.host)
		if c.phones[i], err = s.phone(ctx, p, longestCall); err != nil {
			return nil, err
		}
	}
	if err := c.phones[0].Call(ctx, c.phones[1].URI); err != nil {
		return nil, err
	}
	return c, c.bothHear(ctx)
}

func (c *call) bothHear(ctx context.Context) error {
	heard := make(chan error)
	for i, p := range c.phones {
		go func() { heard <- p.Hears(ctx, c.phones[1-i].Tone) }()
	}
	return errors.Join(<-heard, <-heard)
}

func isIncomingAudio(p testbed.Packet) bool {
	const version2, pcmu = 0x80, 0
	udp, ok := p.TransportLayer().(*layers.UDP)
	return ok && !p.Outgoing && len(udp.Payload) >= 172 && udp.Payload[0] == version2 && udp.Payload[1]&0x7f == pcmu
}

// record returns once it has some of the audio that each phone gets. It is for one
// event, as the hosts' other traffic would in time fill a capture.
func (c *call) record(ctx context.Context) (err error) {
	for i, h := range c.hosts {
		if c.captures[i], err = h.Capture("eth0"); err != nil {
			return err
		}
		if _, err := c.captures[i].Wait(ctx, isIncomingAudio); err != nil {
			return fmt.Errorf("the call %s: %w", c.name, err)
		}
	}
	return nil
}

// gapSince waits until both phones hear again, and ends the recording.
func (c *call) gapSince(ctx context.Context, since time.Time) (Gap, error) {
	gap := Gap{Call: c.name}
	if err := c.bothHear(ctx); err != nil {
		return gap, fmt.Errorf("the call %s: %w", c.name, err)
	}
	for _, capture := range c.captures {
		packets, err := capture.Packets()
		if err = errors.Join(err, capture.Close()); err != nil {
			return gap, err
		}
		var last time.Time
		for _, p := range packets {
			if !isIncomingAudio(p) {
				continue
			}
			if p.Time.After(since) {
				gap.Length = max(gap.Length, p.Time.Sub(last))
			}
			last = p.Time
		}
	}
	return gap, nil
}
