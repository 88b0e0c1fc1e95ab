//go:build stock

// Package devices tests the gateway on kinds of interface other than veth. Both
// ends of such a link need a kernel that has it, so the tests run inside a guest.
package devices
