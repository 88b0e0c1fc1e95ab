package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.zx2c4.com/wireguard/device"

	"customeredge/testenv/internal/tone"
)

const toneLength = 2 * time.Minute

const recording = "heard.wav"

const baresipConfig = `module_path /usr/lib/baresip/modules
sip_listen %[5]s:%[2]d
net_interface %[1]s
rtp_ports 16384-19999
audio_source aufile,%[3]s/tone.wav
audio_player alsa,file:'%[3]s/speaker'
audio_alert aubridge,bell
audio_path %[3]s
cons_listen 127.0.0.1:%[4]d
module g711.so
module aufile.so
module aubridge.so
module alsa.so
module cons.so
module ice.so
module srtp.so
module_tmp account.so
module_app menu.so
`

const baresipAccount = `<%s>;outbound="sip:%s";regint=600;answermode=auto;audio_codecs=PCMU;auth_pass=%s%s
`

// PhoneOptions describe a phone. It registers as sip:User@Server, and makes
// every call through that server.
type PhoneOptions struct {
	User      string
	Password  string // for a server that asks
	Server    string // a name or an address, with or without a port
	Transport string // "udp", the default, "tcp" or "tls"
	Tone      int    // what it plays in a call, in Hz, from 300 to 3400
	Port      uint16 // its own SIP port, by default 5060; baresip also takes the next
	ICE       bool
	SRTP      bool

	ToneLength time.Duration // by default two minutes; a call ends when its tone does
}

func (o PhoneOptions) wav() []byte { return tone.WAV(o.Tone, cmp.Or(o.ToneLength, toneLength)) }

// A Phone is a baresip or a Linphone that answers every call, plays a tone and
// records what it hears. Its methods follow its first call.
type Phone struct {
	*Process
	URI  string // where to call it
	Tone int

	dir     string
	console io.Writer
	words   words
}

// words are what one make of phone is told, and patterns for what it says.
type words struct {
	dial, hangUp string
	outcome      string // of a call, with a group that only a failure fills
	ended        string
}

var baresipWords = words{
	dial: "/dial ", hangUp: "/hangup",
	outcome: `Call established|session closed: (.+)\n`, ended: `Call with \S+ terminated`,
}

// StartPhone starts a baresip and waits until it has registered.
func (h *Host) StartPhone(ctx context.Context, opt PhoneOptions) (*Phone, error) {
	dir, err := os.MkdirTemp(h.Path(), "phone")
	if err != nil {
		return nil, err
	}
	server := opt.Server
	if opt.Transport != "" {
		server += ";transport=" + opt.Transport
	}
	p := &Phone{URI: "sip:" + opt.User + "@" + server, Tone: opt.Tone, dir: dir, words: baresipWords}
	var features string
	if opt.ICE {
		features += ";medianat=ice"
	}
	if opt.SRTP {
		features += ";mediaenc=srtp-mand"
	}
	// The console is on loopback, where the number of the SIP port is free.
	port := cmp.Or(opt.Port, SIPPort)
	err = errors.Join(
		os.WriteFile(filepath.Join(dir, "config"), fmt.Appendf(nil, baresipConfig, h.Addr(), port, dir, port, Literal(h.Addr())), 0o644),
		os.WriteFile(filepath.Join(dir, "accounts"), fmt.Appendf(nil, baresipAccount, p.URI, server, cmp.Or(opt.Password, "none"), features), 0o644),
		os.WriteFile(filepath.Join(dir, "tone.wav"), opt.wav(), 0o644),
		h.startSpeaker(filepath.Join(dir, "speaker"), filepath.Join(dir, recording)),
	)
	if err != nil {
		return nil, err
	}
	if p.Process, err = h.Start("baresip", map[bool]string{false: "-4", true: "-6"}[h.Addr().Is6()], "-f", dir); err != nil {
		return nil, err
	}
	m, err := p.WaitOutput(ctx, `200 OK.*\[\d+ bindings?\]|reg: \S+ (.*)\n`)
	if err == nil && m[1] != "" {
		err = fmt.Errorf("%q", m[1])
	}
	if err != nil {
		return nil, fmt.Errorf("register %s: %w", p.URI, err)
	}
	p.console, err = h.Dial(ctx, "udp", fmt.Sprint("127.0.0.1:", port))
	return p, err
}

// Command types a line, such as "/hold", at the phone's console.
func (p *Phone) Command(line string) error {
	_, err := fmt.Fprintln(p.console, line)
	return err
}

// Call dials a URI and waits for the answer.
func (p *Phone) Call(ctx context.Context, uri string) error {
	if err := p.Command(p.words.dial + uri); err != nil {
		return err
	}
	m, err := p.WaitOutput(ctx, p.words.outcome)
	if err == nil && m[1] != "" {
		err = fmt.Errorf("call to %s failed: %q", uri, m[1])
	}
	return err
}

// Hears waits until the phone has recorded another second of a tone.
func (p *Phone) Hears(ctx context.Context, hz int) error {
	before, err := p.Heard(hz)
	if err != nil {
		return err
	}
	return p.Until(ctx, func() error {
		heard, err := p.Heard(hz)
		if err == nil && heard-before < time.Second {
			err = fmt.Errorf("%s has heard %d Hz for only %v", p.URI, hz, heard-before)
		}
		return err
	})
}

// Heard returns how much of the phone's recording so far is a tone.
func (p *Phone) Heard(hz int) (time.Duration, error) {
	wav, err := os.ReadFile(filepath.Join(p.dir, recording))
	if errors.Is(err, fs.ErrNotExist) { // Linphone makes it when the audio starts
		return 0, nil
	}
	return tone.Length(wav, hz), err
}

// HangUp ends the call. Use the other phone's Ended to see that it got through.
func (p *Phone) HangUp() error { return p.Command(p.words.hangUp) }

// Ended waits until the phone's call is over.
func (p *Phone) Ended(ctx context.Context) error {
	_, err := p.WaitOutput(ctx, p.words.ended)
	return err
}

// IsAudio reports whether an IPv4 packet has the length of 20 ms of a phone's G.711. The
// packet may be bare or in the tunnel, which pads it to a multiple of 16 bytes. The
// tunnel's probes have that length too, but another type.
func IsAudio(packet []byte) bool {
	const udp, headers, rtp = 17, 20 + 8, 12 + 160
	const bare = headers + rtp
	const tunnelled = headers + device.MessageTransportSize + (bare+15)&^15
	length := int(packet[2])<<8 | int(packet[3])
	return packet[9] == udp && (length == bare || length == tunnelled && packet[headers] == device.MessageTransportType)
}
