package ces

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/state"
	"customeredge/cetp"
	"customeredge/internal/admin"
)

// Key returns the site's public key, for its peers' configs. It makes the key
// pair on first use.
func Key(configFile string) (string, error) { return publicKey(configFile, state.Key) }

// NextKey is like [Key], for the key that [SwitchKey] will put to use.
func NextKey(configFile string) (string, error) { return publicKey(configFile, state.NextKey) }

func publicKey(configFile string, load func(dir string) (ed25519.PrivateKey, error)) (string, error) {
	paths, err := config.LoadPaths(configFile)
	if err != nil {
		return "", err
	}
	key, err := load(paths.StateDir)
	if err != nil {
		return "", err
	}
	return cetp.FormatKey(publicOf(key)), nil
}

// SigningRequest returns a request, in PEM, for a certificate for the site's zone.
// It is for the next key if there is one.
func SigningRequest(o Options) ([]byte, error) {
	cfg, err := loadConfig(o)
	if err != nil {
		return nil, err
	}
	load := state.Key
	if state.HasNextKey(cfg.StateDir) {
		load = state.NextKey
	}
	key, err := load(cfg.StateDir)
	if err != nil {
		return nil, err
	}
	const maxCommonName = 64 // RFC 5280, appendix A
	subject := pkix.Name{CommonName: cfg.Zone[:min(len(cfg.Zone), maxCommonName)]}
	der, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{Subject: subject, DNSNames: []string{cfg.Zone}}, key)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: der}), err
}

// SwitchKey makes the next key the site's, in the running gateway too, and returns
// it. The site's certificate, if it has one, must be for that key by now.
func SwitchKey(ctx context.Context, o Options) (string, error) {
	cfg, err := loadConfig(o)
	if err != nil {
		return "", err
	}
	if !state.HasNextKey(cfg.StateDir) {
		return "", errors.New(`there is no next key; make one with "ces key next", and give it to the peers first`)
	}
	key, err := state.NextKey(cfg.StateDir)
	if err != nil {
		return "", err
	}
	if _, err := loadTrust(cfg, key); errors.Is(err, errOtherKey) {
		return "", fmt.Errorf(`%s is not for the next key; have a CA sign what "ces key request" prints`, cfg.Certificate)
	} else if err != nil {
		return "", err
	}
	if err := state.SwitchKey(cfg.StateDir); err != nil {
		return "", err
	}
	if err := admin.Client(cfg.ControlSocket).Reload(ctx); err != nil && !errors.Is(err, admin.ErrNotRunning) {
		return "", fmt.Errorf(`the key is switched, but the gateway uses the old one until "ces reload": %w`, err)
	}
	return cetp.FormatKey(publicOf(key)), nil
}
