// Package install tests the packages, the systemd unit, "ces init" and "ces doctor".
// What it installs goes into overlays that only a bed's host can see.
package install
