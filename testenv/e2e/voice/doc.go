// Package voice tests "ces voice analyze" on captures of real calls.
package voice
