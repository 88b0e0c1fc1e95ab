package testbed

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"
)

// With isolate_network, sessions would leave the host's namespace and outlive
// the bed.
const vsftpdConfig = `background=NO
anonymous_enable=YES
no_anon_password=YES
anon_root=%[1]s/files
secure_chroot_dir=%[1]s/empty
write_enable=YES
anon_upload_enable=YES
anon_umask=022
connect_from_port_20=YES
max_per_ip=0
isolate=NO
isolate_network=NO
seccomp_sandbox=NO
xferlog_enable=YES
log_ftp_protocol=YES
vsftpd_log_file=%[1]s/ftp.log
`

// StartFTP starts vsftpd on port 21. Anyone may download the published files,
// and upload to incoming/, which is files/incoming in the host's folder.
// Settings are further lines of vsftpd.conf, such as "pasv_min_port=50000".
func (h *Host) StartFTP(ctx context.Context, settings ...string) (*Process, error) {
	conf := fmt.Sprintf(vsftpdConfig, h.Path()) + strings.Join(settings, "\n") + "\n"
	if h.hasIPv6() {
		conf += "listen=NO\nlisten_ipv6=YES\n" // which takes IPv4 too
	} else {
		conf += "listen=YES\n"
	}
	err := errors.Join(
		h.WriteFile("vsftpd.conf", []byte(conf)),
		os.MkdirAll(h.Path("empty"), 0o755),
		h.makeIncoming(),
	)
	if err != nil {
		return nil, err
	}
	return h.StartServer(ctx, "tcp", 21, "vsftpd", h.Path("vsftpd.conf"))
}

// PureFTPD is where scripts/install-packages unpacks pure-ftpd, whose package
// conflicts with vsftpd's.
const PureFTPD = "/usr/local/lib/ces-testbed/pure-ftpd"

// StartPureFTP is like StartFTP, with pure-ftpd and further arguments for it.
func (h *Host) StartPureFTP(ctx context.Context, args ...string) (*Process, error) {
	if err := h.makeIncoming(); err != nil {
		return nil, err
	}
	// It would leave a file for each session in the machine's /run.
	const script = `mkdir -p /run/pure-ftpd && mount -t tmpfs tmpfs /run/pure-ftpd && exec "$0" "$@"`
	return h.StartServer(ctx, "tcp", 21, "sh", append([]string{
		"-c", script, PureFTPD,
		"--ipv4only", "--anonymousonly", "--dontresolve", "--syslogfacility=none",
		"--maxclientsnumber=200", "--maxdiskusagepct=100", "--pidfile=" + h.Path("pure-ftpd.pid"),
	}, args...)...)
}

// StartTFTP starts tftpd-hpa on port 69, with the same files as StartFTP.
func (h *Host) StartTFTP(ctx context.Context) (*Process, error) {
	if err := h.makeIncoming(); err != nil {
		return nil, err
	}
	return h.StartServer(ctx, "udp", 69, "in.tftpd", "--foreground", "--ipv4", "--create", "--secure", h.Path(filesDir))
}

func (h *Host) makeIncoming() error {
	dir := h.Path(filesDir, "incoming")
	return errors.Join(os.MkdirAll(dir, 0o755), os.Chmod(dir, 0o777))
}

// Certificate writes a self-signed certificate and its key to one PEM file, and
// returns the path.
func (h *Host) Certificate() (string, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return "", err
	}
	template := &x509.Certificate{Subject: pkix.Name{CommonName: h.Name}, NotAfter: time.Now().Add(24 * time.Hour)}
	cert, certErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyErr := x509.MarshalPKCS8PrivateKey(key)
	if err := errors.Join(certErr, keyErr); err != nil {
		return "", err
	}
	return h.Path("server.pem"), h.WriteFile("server.pem", slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}),
	))
}
