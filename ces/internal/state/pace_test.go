package state

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyACrowdOfLeasesWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := open(t, t.TempDir())
		ctx, cancel := context.WithCancel(t.Context())
		stored := make(chan uint64, 1)
		go s.Run(ctx, func(serial uint64, _ error) { stored <- serial })
		takes := func(want time.Duration, changes ...Change) {
			t.Helper()
			start, last := time.Now(), uint64(0)
			for _, c := range changes {
				last = s.Put(c)
				synctest.Wait()
			}
			if got := <-stored; got != last || time.Since(start) != want {
				t.Fatalf("stored up to %d of %d after %v, want %v", got, last, time.Since(start), want)
			}
		}
		for range leaseBurst {
			takes(0, sample.Leases[0])
		}
		takes(leaseInterval, sample.Leases[0], ForgetLease(7), ForgetLease(8))
		takes(0, sample.Leases[0], sample.Bindings[0])
		takes(0, sample.Bindings[1])

		last := s.Put(ForgetLease(7))
		synctest.Wait()
		if cancel(); <-stored != last {
			t.Error("a stop lost the lease that waited")
		}
	})
}
