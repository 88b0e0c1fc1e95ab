package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

const linphoneConfig = `[sip]
sip_port=%[1]d
sip_tcp_port=0
sip_tls_port=0
use_ipv6=0
default_proxy=0
[rtp]
audio_rtp_port=%[2]d
[sound]
echocancellation=0
[net]
nat_policy_ref=nat
[nat_policy_0]
ref=nat
protocols=%[3]s
[proxy_0]
reg_proxy=<sip:%[4]s>
reg_route=<sip:%[4]s;lr>
reg_identity=%[5]s
reg_expires=600
reg_sendregister=1
nat_policy_ref=nat
[audio_codec_0]
mime=PCMU
rate=8000
channels=1
enabled=1
[misc]
add_missing_audio_codecs=0
`

// StartLinphone starts a Linphone and waits until it has registered. It speaks UDP and
// gives no password, and its media takes the second and third ports after its own.
func (h *Host) StartLinphone(ctx context.Context, opt PhoneOptions) (*Phone, error) {
	dir, err := os.MkdirTemp(h.Path(), "phone")
	if err != nil {
		return nil, err
	}
	in := func(name string) string { return filepath.Join(dir, name) }
	p := &Phone{URI: "sip:" + opt.User + "@" + opt.Server, Tone: opt.Tone, dir: dir, words: linphoneWords}
	port, protocols := cmp.Or(opt.Port, SIPPort), ""
	if opt.ICE {
		protocols = "ice"
	}
	err = errors.Join(
		os.WriteFile(in("config"), fmt.Appendf(nil, linphoneConfig, port, port+2, protocols, opt.Server, p.URI), 0o644),
		os.WriteFile(in("tone.wav"), opt.wav(), 0o644),
		os.MkdirAll(in(".local/share/linphone"), 0o755), // it does not start without its database
		os.NewSyscallError("mkfifo", unix.Mkfifo(in("keyboard"), 0o600)),
	)
	if err != nil {
		return nil, err
	}
	keyboard, err := os.OpenFile(in("keyboard"), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	h.bed.own(keyboard)
	p.console = keyboard
	if p.Process, err = h.Start("sh", "-c", `cd "$0" && HOME=$0 exec linphonec -a -c config <keyboard`, dir); err != nil {
		return nil, err
	}
	if err := p.Command(fmt.Sprintf("soundcard use files\nplay %s\nrecord %s", in("tone.wav"), in(recording))); err != nil {
		return nil, err
	}
	return p, p.Until(ctx, func() error {
		if !strings.Contains(p.Output(), "registered, identity=") {
			return errors.Join(fmt.Errorf("%s has not registered", p.URI), p.Command("status register"))
		}
		return nil
	})
}

var linphoneWords = words{
	dial: "call ", hangUp: "terminate",
	outcome: `Call \d+ with \S+ connected|Call \d+ with \S+ (error|ended.*)`, ended: `Call \d+ with \S+ ended`,
}
