// Package ftp tests the FTP and TFTP ALGs, and the TCP stream editor under them,
// with real programs and kernels. It also runs the example of
// docs/writing-an-alg.md.
package ftp
