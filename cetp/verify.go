package cetp

import (
	"cmp"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	// protocol is the ALPN name, which carries the version.
	protocol = "cetp/1"

	// These bound the work that a stranger's certificates can cause.
	maxChain     = 8
	maxCertZones = 16
)

// A distrust says why a far end is not accepted.
type distrust struct{ counter, text string }

func (d *distrust) Error() string { return d.text }

func distrustf(counter, format string, args ...any) error {
	return &distrust{counter, printable(fmt.Sprintf(format, args...))}
}

// A proof is what a peer has shown that it holds the key of.
type proof []*x509.Certificate

func (p proof) key() ed25519.PublicKey {
	key, _ := p[0].PublicKey.(ed25519.PublicKey)
	return key
}

func (p proof) zones() []string { return p[0].DNSNames[:min(len(p[0].DNSNames), maxCertZones)] }

// verify checks that p entitles its holder to speak for a zone. It returns until
// when, which is zero for a pinned key.
func (t *trust) verify(now time.Time, zone string, p proof) (time.Time, error) {
	peer := t.peer(zone)
	switch owner := t.pinned[string(p.key())]; {
	case peer == nil:
		return time.Time{}, distrustf("handshake_wrong_zone", "%s is not among the peers", zone)
	case owner == zone:
		return time.Time{}, nil
	case peer.CA == nil:
		return time.Time{}, distrustf("handshake_wrong_key", "the key %s is not one of those configured for %s", FormatKey(p.key()), zone)
	}
	// Names must match exactly: a wildcard certificate is not a site's.
	if !slices.ContainsFunc(p.zones(), func(name string) bool { return strings.EqualFold(name, zone) }) {
		return time.Time{}, distrustf("handshake_wrong_zone", "the certificate is not for %s but for %q", zone, p.zones())
	}
	options := x509.VerifyOptions{
		Roots: peer.CA, Intermediates: x509.NewCertPool(), CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	}
	for _, c := range p[1:min(len(p), maxChain)] {
		options.Intermediates.AddCert(c)
	}
	chains, err := p[0].Verify(options)
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		return time.Time{}, distrustf("handshake_expired", "the certificate of %s has expired or is not yet valid: %s", zone, invalid.Detail)
	} else if err != nil {
		return time.Time{}, distrustf("handshake_wrong_ca", "the certificate of %s is not from its CA: %v", zone, err)
	}
	return slices.MinFunc(chains[0], func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter, nil
}

// recognise finds a zone that p is good for, since a caller names its own only
// after TLS. Failing that, it returns the zone that p seems to claim.
func (t *trust) recognise(now time.Time, p proof) (claimed string, err error) {
	if zone := t.pinned[string(p.key())]; zone != "" && zone != t.zone {
		return zone, nil
	}
	for _, zone := range p.zones() {
		zone = strings.ToLower(zone)
		if t.peer(zone) == nil {
			continue
		}
		claimed = zone
		if _, err = t.verify(now, zone, p); err == nil {
			return zone, nil
		}
	}
	return claimed, cmp.Or(err, distrustf("handshake_wrong_zone", "no peer has the key, or any of the zones %q", p.zones()))
}

// tlsConfig serves both ends. It accepts only the site of that zone or, if zone is
// empty, any peer.
func (n *Node) tlsConfig(t *trust, zone string) *tls.Config {
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		NextProtos:             []string{protocol},
		Certificates:           []tls.Certificate{t.certificate},
		SessionTicketsDisabled: true,
		// TLS proves that the far end holds its key, and we decide what that is worth.
		ClientAuth:         tls.RequireAnyClientCert,
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) (err error) {
			claimed := zone
			switch {
			case state.NegotiatedProtocol != protocol:
				return errors.New("the far end does not speak " + protocol)
			case zone == "":
				claimed, err = t.recognise(time.Now(), state.PeerCertificates)
			default:
				_, err = t.verify(time.Now(), zone, state.PeerCertificates)
			}
			return n.noteDistrust(claimed, err)
		},
	}
}

// noteDistrust rejects if err is a distrust, and returns it.
func (n *Node) noteDistrust(claimed string, err error) error {
	if d, ok := errors.AsType[*distrust](err); ok {
		n.reject(claimed, d.counter, d.text)
	}
	return err
}

// reject counts a connection that we end, and keeps the cause for the operator.
func (n *Node) reject(claimed, counter, cause string) {
	n.config.Count(counter)
	n.mu.Lock()
	defer n.mu.Unlock()
	if p := n.trust.peer(claimed); p != nil {
		// By the entry, not the zone, or strangers could fill the map.
		n.rejections[p.Zone] = rejection{claimed, cause, time.Now()}
	}
}

// A rejection is a connection that we refused.
type rejection struct {
	zone, cause string
	at          time.Time
}
