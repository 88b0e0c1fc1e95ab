// Package sockopt steers a socket to one realm, among several that may have the
// same addresses.
package sockopt

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// Control returns the Control function of a net.Dialer or net.ListenConfig that
// binds a socket to a device and gives it a mark. It skips either if that is
// zero. Accepted sockets inherit both from their listener.
func Control(device string, mark uint32) func(network, address string, c syscall.RawConn) error {
	return func(_, _ string, c syscall.RawConn) error {
		var err error
		controlErr := c.Control(func(fd uintptr) {
			if device != "" {
				err = unix.BindToDevice(int(fd), device)
			}
			if mark != 0 && err == nil {
				err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK, int(mark))
			}
		})
		return errors.Join(controlErr, err)
	}
}
