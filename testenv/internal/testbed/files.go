package testbed

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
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
