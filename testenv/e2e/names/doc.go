// Package names tests the gateway's DNS beside the servers that an office already has.
package names
