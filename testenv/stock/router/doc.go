//go:build stock

// Package router tests the Debian package on a guest that is the router of site A,
// with systemd, networkd, resolved and nftables.service. The tests and the rest
// of the bed are outside it, so they outlast its reboot.
package router
