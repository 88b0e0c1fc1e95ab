//go:build !linux

package capture

import "errors"

// Listen fails, as only Linux has packet sockets.
func Listen(string) (Source, error) {
	return nil, errors.New("capturing on an interface needs Linux")
}
