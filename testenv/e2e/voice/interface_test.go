package voice

import (
	"context"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
	"customeredge/voice"
)

// Loopback shows each packet twice to a packet socket.
func TestInterface(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"lo", "any"} {
		host := bedtest.Wire(t, testbed.Standard().Keep("hostd")).Host("hostd")
		ctx, cancel := context.WithTimeout(t.Context(), testbed.Patience)
		defer cancel()
		self := bedtest.Must(host.ListenUDP("127.0.0.1:4001"))(t)
		send := func() {
			for i := range byte(50) {
				if i%20 != 10 {
					_, err := self.WriteTo([]byte{0x80, 8, 0, i, 0, 0, i, 0, 0, 0, 0, 7, 171: 0}, self.LocalAddr())
					bedtest.Check(t, err)
				}
			}
		}
		var streams []voice.Stream
		listening := make(chan struct{})
		done := make(chan error, 1)
		go func() {
			done <- host.Do(func() error {
				started := false
				_, err := voice.Analyze(ctx, voice.Interface(name), voice.Options{
					Stream: func(s voice.Stream) error { streams = append(streams, s); return nil },
					Progress: func(voice.Progress) {
						if !started {
							started = true
							close(listening)
						}
					},
					Packet: func(p *voice.Packet) error {
						if p.RTP.Sequence == 49 {
							cancel()
						}
						return nil
					},
				})
				return err
			})
		}()
		select {
		case <-listening:
			send()
		case err := <-done:
			t.Fatal(err)
		}
		bedtest.Check(t, <-done)
		if s := streams; len(s) != 1 || s[0].Packets != 48 || s[0].Lost != 2 || s[0].Bytes != 48*172 || s[0].Source.String() != "127.0.0.1:4001" {
			t.Errorf("on %s: %+v", name, s)
		}
	}
}
