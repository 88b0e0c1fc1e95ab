package bench

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"syscall"
	"time"

	"customeredge/testenv/internal/testbed"
)

var (
	//go:embed sipp/caller.xml
	callerScenario []byte
	//go:embed sipp/callee.xml
	calleeScenario []byte
)

const (
	messagesInCall = 5
	mediaPorts     = 10000 // pairs, so that a call finds nothing left of the last on its port
)

const sipHelper = `table ip helpers {
	ct helper sip {
		type "sip" protocol udp
	}
	chain prerouting {
		type filter hook prerouting priority filter
		udp dport 5060 ct helper set "sip"
	}
}
`

// sipHelpers returns the ways to translate a call. The callee checks that each
// INVITE was.
func sipHelpers() []contender {
	return []contender{{
		name:     "ces",
		topology: line,
		start:    startGateways,
		verify:   counted("sip.edited", messagesInCall),
	}, {
		name:     "the kernel's SIP helper",
		topology: routedLine,
		start: func(ctx context.Context, bed *testbed.Bed) (daemons, error) {
			if _, err := loadRules(masquerade+sipHelper)(ctx, bed); err != nil {
				return nil, fmt.Errorf("%w; it needs nf_conntrack_sip and nf_nat_sip", err)
			}
			return nil, nil
		},
		verify: hooks{nat: true}.verify,
	}}
}

// calls counts the calls that SIPp places and hangs up. It starts the next when
// one is over, so it finds the highest rate by itself, with no overload.
func calls(ctx context.Context, bed *testbed.Bed, length time.Duration) (work, error) {
	callee, err := startSIPp(ctx, bed.Host(server), calleeScenario)
	if err != nil {
		return work{}, err
	}
	defer callee.Kill()
	caller, err := startSIPp(ctx, bed.Host(client), callerScenario, bed.Host(server).Addr().String(),
		"-l", strconv.Itoa(openAtOnce), "-r", "1000000", "-timeout", fmt.Sprintf("%.0fs", length.Seconds()))
	if err != nil {
		return work{}, err
	}
	defer caller.Kill()
	placed, err := awaitSIPp(ctx, caller)
	if err != nil {
		return work{}, err
	}
	if err := callee.Signal(syscall.SIGUSR1); err != nil { // ends it once its calls are over
		return work{}, err
	}
	taken, err := awaitSIPp(ctx, callee)
	if err == nil && taken.items != placed.items {
		err = fmt.Errorf("of %.0f calls, the callee saw %.0f", placed.items, taken.items)
	}
	return placed, err
}

func startSIPp(ctx context.Context, h *testbed.Host, scenario []byte, args ...string) (*testbed.Process, error) {
	ports := []byte("SEQUENTIAL\n")
	for i := range mediaPorts {
		ports = fmt.Appendf(ports, "%d;\n", 10000+2*i)
	}
	if err := errors.Join(h.WriteFile("ports.csv", ports), h.WriteFile("scenario.xml", scenario)); err != nil {
		return nil, err
	}
	return h.StartServer(ctx, "udp", testbed.SIPPort, "sipp", append(args, "-sf", "scenario.xml", "-inf", "ports.csv", "-nostdin",
		"-i", h.Addr().String(), "-p", strconv.Itoa(testbed.SIPPort), "-buff_size", "1048576", "-recv_timeout", "5s", "-deadcall_wait", "0")...)
}

// awaitSIPp returns the calls that a SIPp has made or taken, unless one failed.
func awaitSIPp(ctx context.Context, p *testbed.Process) (work, error) {
	ended := p.Wait(ctx)
	const total = ` +\|[^|]*\| +([\d.]+)` // the second column
	m := regexp.MustCompile(`(?s).*Call Rate` + total + `.*Successful call` + total + `\s+Failed call` + total).FindStringSubmatch(p.Output())
	switch {
	case m == nil:
		return work{}, errors.Join(errors.New("SIPp printed no summary"), ended)
	case m[3] != "0":
		return work{}, fmt.Errorf("%s calls failed, and %s did not", m[3], m[2])
	}
	w, err := parseWork(m[2], m[1])
	w.seconds = w.items / w.seconds
	return w, errors.Join(err, ended)
}
