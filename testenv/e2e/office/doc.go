// Package office tests the gateway on a router that already has work to do: a firewall,
// a VPN, containers, an inner router, shaping and dnsmasq.
//
// With the build tag "stock" the office has real VLANs, WireGuard and cake.
package office
