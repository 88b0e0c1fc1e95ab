package testbed

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"strings"
)

// filesDir is the directory that a host's HTTP and FTP servers share.
const filesDir = "files"

// Publish gives the host's HTTP and FTP servers a file of pseudo-random bytes,
// which differ by host and name. It returns their SHA-256 in hexadecimal.
func (h *Host) Publish(name string, size int) (string, error) {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(h.Name + "/" + name))).Read(data) // never fails
	return fmt.Sprintf("%x", sha256.Sum256(data)), h.WriteFile(filesDir+"/"+name, data)
}

// Checksum returns the SHA-256, in hexadecimal, of a file in the host's folder.
func (h *Host) Checksum(name string) (string, error) {
	data, err := os.ReadFile(h.Path(name))
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("%x", sha256.Sum256(data)), nil
}

// StartHTTP serves the published files on a port. The page "/" is the line
// "HOST sees ADDRESS:PORT", which tells who answered and what became of the
// caller's address.
func (h *Host) StartHTTP(port uint16) error {
	l, err := h.Listen(fmt.Sprint(":", port))
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("/", http.FileServer(http.Dir(h.Path(filesDir))))
	mux.HandleFunc("/{$}", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s sees %s\n", h.Name, r.RemoteAddr)
	})
	server := &http.Server{Handler: mux}
	h.bed.own(server)
	go server.Serve(l) //nolint:errcheck // It ends with an error when the bed closes it.
	return nil
}

// With isolate_network, sessions would leave the host's namespace and outlive
// the bed.
const vsftpdConfig = `listen=YES
background=NO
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
	incoming := h.Path(filesDir, "incoming")
	err := errors.Join(
		h.WriteFile("vsftpd.conf", []byte(conf)),
		os.MkdirAll(h.Path("empty"), 0o755),
		os.MkdirAll(incoming, 0o755),
		os.Chmod(incoming, 0o777),
	)
	if err != nil {
		return nil, err
	}
	return h.StartServer(ctx, "tcp", 21, "vsftpd", h.Path("vsftpd.conf"))
}
