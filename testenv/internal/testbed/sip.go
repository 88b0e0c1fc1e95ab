package testbed

import (
	"bytes"
	"context"
	_ "embed" // for kamailio.cfg
	"fmt"
	"os"
)

//go:embed kamailio.cfg
var kamailioConfig []byte

// The ports of a SIP server. A gateway translates the first with addresses and
// the second with names.
const (
	SIPPort     = 5060
	SIPNamePort = 50600
)

// StartSIPServer starts Kamailio on both SIP ports, over UDP and TCP. It
// registers anyone at domain, which is its DNS name, and relays requests for
// other domains to their servers. It logs each message that it receives.
func (h *Host) StartSIPServer(ctx context.Context, domain string) (*Process, error) {
	if err := h.WriteFile("kamailio.cfg", kamailioConfig); err != nil {
		return nil, err
	}
	args := []string{"-DD", "-E", "-f", h.Path("kamailio.cfg"), "-Y", h.Path(), "-m", "32", "--alias=" + domain}
	for _, port := range []int{SIPPort, SIPNamePort} {
		for _, transport := range []string{"udp", "tcp"} {
			args = append(args, "-l", fmt.Sprintf("%s:%s:%d", transport, h.Addr(), port))
		}
	}
	// The last socket to be opened. What comes before the workers is queued.
	return h.StartServer(ctx, "tcp", SIPNamePort, "kamailio", args...)
}

// SawSIP waits until the host's SIP server has received a request of each method.
func (h *Host) SawSIP(ctx context.Context, methods ...string) error {
	return Until(ctx, func() error {
		log, err := os.ReadFile(h.Path("kamailio.log"))
		if err != nil {
			return err
		}
		for _, m := range methods {
			if !bytes.Contains(log, []byte(": "+m+" sip:")) {
				return fmt.Errorf("the SIP server on %s has seen no %s", h.Name, m)
			}
		}
		return nil
	})
}
