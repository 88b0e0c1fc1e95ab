package sip

import (
	"time"

	"customeredge/internal/siplex"
)

// An expiry is a time that a message may state.
type expiry struct {
	d      time.Duration
	stated bool
}

func parseExpiry(s string) expiry {
	n, ok := siplex.Number(s)
	return expiry{time.Duration(min(n, int64(maxExpiry/time.Second))) * time.Second, ok}
}

func (e expiry) or(fallback time.Duration) time.Duration {
	if e.stated {
		return e.d
	}
	return fallback
}
