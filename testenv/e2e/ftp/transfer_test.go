package ftp

import (
	"fmt"
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func inEveryCondition(t *testing.T, test func(*testing.T, *scene, condition)) {
	t.Parallel()
	bedtest.Need(t, "curl", "lftp", "tnftp")
	for _, c := range conditions {
		for _, p := range paths {
			t.Run(c.name+"/"+p.name, func(t *testing.T) {
				t.Parallel()
				s := p.start(t)
				c.apply(s, t)
				test(t, s, c)
			})
		}
	}
}

// TestLongSessions makes 500 transfers on one connection, switching modes before
// each, with each of the clients that can.
func TestLongSessions(t *testing.T) {
	inEveryCondition(t, func(t *testing.T, s *scene, c condition) {
		if c.name == "lossy" {
			s.hurryHandshakes(t)
		}
		s.publish(t, 200)
		s.serve(t, nil, nil)
		turn := slices.Index(paths, s.path)
		jobs := []*job{
			s.job(tnftp, servers[turn%2], 0, 500, tnftp.modes...),
			s.job(lftp, servers[1-turn%2], 0, 500, lftp.modes...),
		}
		launch(t, jobs...)()
		s.checkFlows(t, jobs)
		s.awaitNothingHeld(t)
	})
}

// TestParallelClients has 50 clients connected at once. Each lists, downloads and
// uploads, and between them they pair every program and mode with each server.
func TestParallelClients(t *testing.T) {
	const clients = 50
	inEveryCondition(t, func(t *testing.T, s *scene, c condition) {
		s.publish(t, c.size)
		var jobs []*job
		for len(jobs) < clients {
			jobs = append(jobs, s.everyPairing(len(jobs))...)
		}
		jobs = jobs[:clients]

		// No client is greeted, so none can finish, until all are there.
		daemons := s.serve(t, nil, nil)
		signal := func(sig syscall.Signal) {
			for _, d := range daemons {
				check(t, d.Signal(sig))
			}
		}
		signal(syscall.SIGSTOP)
		wait := launch(t, jobs...)
		err := testbed.Until(t.Context(), func() error {
			if n := len(s.flows(t, "gwa")); n < clients {
				return fmt.Errorf("%d clients have connected", n)
			}
			return nil
		})
		signal(syscall.SIGCONT)
		wait()
		check(t, err)
		s.checkFlows(t, jobs)
		s.awaitNothingHeld(t)
	})
}

func (s *scene) everyPairing(id int) (jobs []*job) {
	for _, p := range programs {
		for _, m := range p.modes {
			for _, server := range servers {
				jobs = append(jobs, s.job(p, server, id, 3, m))
			}
		}
	}
	return jobs
}

// checkFlows requires one control connection for each job, a data connection to
// each port that was announced, and all data connections on the fast path.
func (s *scene) checkFlows(t *testing.T, jobs []*job) {
	t.Helper()
	transfers := 0
	for _, j := range jobs {
		transfers += len(j.transfers)
	}
	for _, g := range s.Gateways() {
		var control, data int
		var slow, fast uint64
		dialled := map[netip.AddrPort]bool{}
		for _, f := range s.flows(t, g.Name) {
			switch {
			case f.Proto != "tcp":
			case f.ALG == "ftp":
				control++
			case f.ALG != "" || f.FastPackets == 0:
				t.Errorf("%s: not on the fast path: %+v", g.Name, f)
			default:
				data, slow, fast = data+1, slow+f.EnginePackets, fast+f.FastPackets
				dialled[f.Sent.Dst] = true
			}
		}
		t.Logf("%s: %d data flows sent %d packets through the engine and %d past it", g.Name, data, slow, fast)
		// A connection replaces a closed one that had the same ports.
		if control != len(jobs) || data > transfers || data < transfers*9/10 {
			t.Errorf("%s: %d control and %d data flows, want %d and %d", g.Name, control, data, len(jobs), transfers)
		}
		// Only a SYN and its repeats need the engine.
		if slow > 4*uint64(data) {
			t.Errorf("%s: too many packets went through the engine", g.Name)
		}
		for _, j := range jobs {
			for _, a := range j.announced {
				if g.Name == "gwa" && !dialled[a] {
					t.Errorf("%s did not connect to %s", j.name, a)
				}
			}
		}
	}
}
