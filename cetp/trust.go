package cetp

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"
)

// protocol is the ALPN name, which carries the version.
const protocol = "cetp/1"

var errWrongKey = errors.New("key is not the configured one")

// selfSigned wraps a key in a certificate, because TLS needs one. Peers look only
// at the key.
func selfSigned(zone string, key ed25519.PrivateKey) (tls.Certificate, error) {
	template := &x509.Certificate{
		DNSNames:  []string{zone},
		NotBefore: time.Unix(0, 0),
		NotAfter:  time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
}

// tlsConfig serves both ends. It accepts only the peer of want or, if that is nil,
// any configured peer.
func (n *Node) tlsConfig(want *link) *tls.Config {
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		NextProtos:             []string{protocol},
		Certificates:           []tls.Certificate{n.certificate},
		SessionTicketsDisabled: true,
		// No chain is checked. TLS still proves that the far end holds its key.
		ClientAuth:         tls.RequireAnyClientCert,
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			_, err := n.identify(state, want)
			return err
		},
	}
}

// identify returns the link of the peer at the far end of a connection.
func (n *Node) identify(state tls.ConnectionState, want *link) (*link, error) {
	if state.NegotiatedProtocol != protocol {
		return nil, errors.New("the far end does not speak " + protocol)
	}
	key, _ := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
	for _, l := range n.links {
		if l.Key.Equal(key) && (want == nil || want == l) {
			return l, nil
		}
	}
	n.config.Count("handshake_wrong_key")
	return nil, fmt.Errorf("%w: got %s", errWrongKey, FormatKey(key))
}
