package ftp

import (
	"errors"
	"time"

	"customeredge/alg"
)

const (
	// connectTime is how long an announced port waits for its connection.
	connectTime = time.Minute
	// untilClosed outlasts any control connection, whose end ends the lease.
	untilClosed = 10 * 365 * 24 * time.Hour
)

func dataUse(l alg.Lease) alg.Use { return alg.Use{Purpose: alg.Data, Proto: alg.TCP, Lease: l} }

// underLease calls open with a new lease, or with the same one again if the side's message was
// pending. The lease counts against the client's limit, as it is the client that asks for every
// port.
func (s *session) underLease(from alg.Side, d time.Duration, open func(alg.Lease) error) (alg.Lease, error) {
	lease := s.unfinished[from]
	s.unfinished[from] = nil
	if lease == nil {
		var err error
		if lease, err = s.flow.Lease(alg.Client, d, nil); err != nil {
			return nil, err
		}
	}
	err := open(lease)
	switch {
	case err == nil:
		return lease, nil
	case errors.Is(err, alg.ErrPending):
		s.unfinished[from] = lease
	default:
		lease.End()
	}
	return nil, err
}

// offer opens one side's data port to the other, and returns how to write it.
func (s *session) offer(from alg.Side, t alg.Target) (a alg.Addr, l alg.Lease, err error) {
	l, err = s.underLease(from, connectTime, func(l alg.Lease) (err error) {
		if a, err = s.flow.Encode(from.Other(), t, dataUse(l)); err == nil && !a.IP.IsValid() {
			return alg.ErrRefused
		}
		return err
	})
	return a, l, err
}

// replace makes next, which may be nil, the lease of the data port in force.
// That happens when the server accepts a port, not when the client sends it, as
// a pipelined transfer before it may still need the old one.
func (s *session) replace(next alg.Lease) {
	switch {
	case s.current == nil:
	case s.used:
		s.current.Renew(0) // A running transfer goes on keeping the session alive.
	default:
		s.current.End()
	}
	s.current, s.used = next, false
}

// startTLS opens the passive ports and expects TLS records. If the ports are
// refused, the control connection still works.
func (s *session) startTLS() error {
	if s.TLS {
		return nil
	}
	if _, err := s.underLease(alg.Server, untilClosed, s.flow.OpenPassive); errors.Is(err, alg.ErrPending) {
		return err
	}
	s.TLS = true
	return nil
}
