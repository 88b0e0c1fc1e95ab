// Package cetp tests peering between real gateways: trust, negotiation, and what
// a peer that breaks the rules can reach. It runs the commands of docs/peering.md.
package cetp
