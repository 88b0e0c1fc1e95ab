package bench

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/gopacket/gopacket/layers"

	"customeredge/testenv/internal/testbed"
)

const (
	callRow    = "call"
	callLength = 30 * time.Second
)

// A busyCall is what became of a call between two sites while bulk TCP filled their tunnel.
type busyCall struct {
	bulk       work
	sent, lost int // of both phones' audio packets
}

// A talker is a phone with its packets on record.
type talker struct {
	*testbed.Phone
	capture *testbed.Capture
}

func runCall(ctx context.Context, opt Options) (_ *busyCall, err error) {
	t := testbed.Standard().Keep("dns", middle, client, "hostc", "sipa", farGateway, "hostb", "sipb")
	t.Site(farGateway).Realm("office").AddHost(server, "10.1.0.130").Allow = []testbed.Rule{{From: []string{"peers"}}}
	bed, err := testbed.Up(t, testbed.Options{CES: opt.CES})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, bed.Close()) }()
	if _, err := startSites(ctx, bed); err != nil {
		return nil, err
	}
	a, err := newTalker(ctx, bed.Host("hostc"), bed.Host("sipa"), "sip.cesa.test", 440)
	if err != nil {
		return nil, err
	}
	b, err := newTalker(ctx, bed.Host("hostb"), bed.Host("sipb"), "sip.cesb.test", 880)
	if err != nil {
		return nil, err
	}
	if err := a.Call(ctx, b.URI); err != nil {
		return nil, err
	}
	if err := errors.Join(a.Hears(ctx, b.Tone), b.Hears(ctx, a.Tone)); err != nil {
		return nil, err
	}
	c, start := new(busyCall), time.Now()
	if c.bulk, err = bulkTCP(ctx, bed, cmp.Or(opt.Length, callLength)); err != nil {
		return nil, err
	}
	end := time.Now()
	return c, errors.Join(c.count(ctx, a, b, start, end), c.count(ctx, b, a, start, end))
}

func newTalker(ctx context.Context, h, server *testbed.Host, domain string, tone int) (t talker, err error) {
	if _, err = server.StartSIPServer(ctx, domain); err != nil {
		return t, err
	}
	if t.capture, err = h.Capture("eth0"); err != nil {
		return t, err
	}
	t.Phone, err = h.StartPhone(ctx, testbed.PhoneOptions{User: h.Name, Server: domain, Tone: tone})
	return t, err
}

// count adds the audio that one phone sent to the other between two times.
func (c *busyCall) count(ctx context.Context, from, to talker, start, end time.Time) error {
	if err := to.Hears(ctx, from.Tone); err != nil { // and so nothing older is still on its way
		return err
	}
	sent, sentErr := from.audio(true)
	got, gotErr := to.audio(false)
	for number, at := range sent {
		if at.After(start) && at.Before(end) {
			if c.sent++; got[number].IsZero() {
				c.lost++
			}
		}
	}
	return errors.Join(sentErr, gotErr)
}

// audio returns when the phone sent, or got, the PCMU packet of each sequence number.
func (t talker) audio(sent bool) (map[uint16]time.Time, error) {
	const version2, pcmu = 0x80, 0
	packets, err := t.capture.Packets()
	times := make(map[uint16]time.Time)
	for _, p := range packets {
		if udp, ok := p.TransportLayer().(*layers.UDP); ok && p.Outgoing == sent {
			// A burst that leaves the tunnel is one packet until it reaches a socket.
			for rtp := range slices.Chunk(udp.Payload, payloadSize) {
				if len(rtp) == payloadSize && rtp[0] == version2 && rtp[1]&0x7f == pcmu {
					times[binary.BigEndian.Uint16(rtp[2:])] = p.Time
				}
			}
		}
	}
	return times, err
}

func (c *busyCall) write(out io.Writer) {
	if c != nil {
		fmt.Fprintf(out, "A SIP call between sites lost %d of its %d audio packets, while TCP carried %s megabits a second through the tunnel.\n"+
			"The target is no loss: %s.\n\n", c.lost, c.sent, figure(c.bulk.items/c.bulk.seconds), verdict(c.lost == 0 && c.sent > 0))
	}
}
