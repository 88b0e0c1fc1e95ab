// Package uplinks tests sites that have several ways out, or an anchor, through the
// real binary.
package uplinks
