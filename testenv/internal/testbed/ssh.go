package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// SSHUser is the account on a host that runs StartSSH.
const SSHUser = "tester"

const sshdConfig = `ListenAddress 0.0.0.0:%d
HostKey %s
AuthorizedKeysFile %s
PidFile none
StrictModes no
UsePAM no
`

// SSHKey makes a key pair with that name in the host's folder, and returns the
// public key.
func (h *Host) SSHKey(ctx context.Context, name string) (string, error) {
	if _, err := h.run(ctx, "ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", name); err != nil {
		return "", err
	}
	key, err := os.ReadFile(h.Path(name + ".pub"))
	return strings.TrimSpace(string(key)), err
}

// StartSSH starts sshd, which lets the holder of a key log in as SSHUser. It
// returns the server's own public key.
func (h *Host) StartSSH(ctx context.Context, port uint16, authorized string) (string, error) {
	sshd, lookErr := exec.LookPath("sshd") // it insists on its full path
	key, keyErr := h.SSHKey(ctx, "host_key")
	err := errors.Join(lookErr, keyErr,
		os.MkdirAll("/run/sshd", 0o755), // the empty root of its unprivileged half, fixed when it was built
		h.WriteFile("authorized_keys", []byte(authorized+"\n")),
		h.WriteFile("sshd.conf", fmt.Appendf(nil, sshdConfig, port, h.Path("host_key"), h.Path("authorized_keys"))),
	)
	if err != nil {
		return "", err
	}
	_, err = h.StartServer(ctx, "tcp", port, sshd, "-D", "-e", "-f", h.Path("sshd.conf"))
	return key, err
}
