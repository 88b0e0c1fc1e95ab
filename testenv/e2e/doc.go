// Package e2e tests the ces binary on a real kernel, in testbeds.
//
// A test that something does not arrive never waits for silence. It waits for
// the counter of whatever dropped the packet, or for a later packet that is
// allowed, and then looks at what came.
package e2e
