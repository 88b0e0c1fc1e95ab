// Package voice tests "ces voice analyze" on captures of real calls: against what
// the testbed did to them, and against tshark.
package voice
