// Package public tests how ordinary Internet clients reach private hosts, with
// the real gateway and real programs.
package public
