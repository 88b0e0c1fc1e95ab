// Package quality tests what gateways say of real calls over lines that lose and
// delay packets. It has only tests.
package quality
