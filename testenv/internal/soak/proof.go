package soak

import (
	"context"
	"errors"
	"fmt"
	"io"

	"customeredge/testenv/internal/testbed"
)

// A proof is what the gateways themselves have counted. It shows that the traffic
// went the way that it was meant to.
type proof struct {
	relayedBytes int // by the relay
	translated   int // packets that the steady gateway has moved between the families, in eBPF
}

func gatherProof(ctx context.Context, bed *testbed.Bed) (proof, error) {
	samples, metricsErr := bed.Gateway(steady).Metrics(ctx)
	p := proof{translated: int(samples[`ces_translated_packets_total{path="fast"}`])}
	peers, err := bed.Gateway(relay).Peers(ctx)
	for _, peer := range peers {
		p.relayedBytes += int(peer.RelayedBytes)
	}
	return p, errors.Join(metricsErr, err)
}

// report fails if the counts are too low for the works that succeeded.
func (p proof) report(w io.Writer, works []*work) (err error) {
	var payload, crossings int
	for _, k := range works {
		switch {
		case k.kind == relayed:
			payload += k.good * k.size
		case k.kind == nat64 && k.size > 0:
			crossings += k.good
		}
	}
	fmt.Fprintf(w, "\nThe relay passed on %d bytes, for %d of payload.\n", p.relayedBytes, payload)
	fmt.Fprintf(w, "%s translated %d packets between the families in eBPF.\n", steady, p.translated)
	if payload == 0 || p.relayedBytes < payload {
		err = errors.New("the relay did not carry the hidden site's traffic")
	}
	if crossings == 0 || p.translated < crossings {
		err = errors.Join(err, errors.New("too few packets were translated between the families"))
	}
	return err
}
