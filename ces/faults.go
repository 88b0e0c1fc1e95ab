package ces

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/dhcp"
	"customeredge/internal/admin"
	"customeredge/internal/wait"
)

// A fault is something that the gateway does without, and keeps trying. None stops the
// rest of the site, and none is silent: the log, the status and the doctor all have it.

// retryInterval is how often a fault that sends no event is tried again.
const retryInterval = time.Second

// A subject is one thing that can be at fault.
type subject struct {
	check  string // as the doctor calls it
	level  admin.Level
	effect string
	remedy string
}

var (
	stateFault = subject{"state", admin.Fault, "cannot store state, so no new names are answered",
		"Make room on that disk, or mount it for writing."}
	journalFault = subject{"state", admin.Fault, `cannot note how the machine was, so "ces down" would not restore its sysctls`,
		"Make room on that disk, or mount it for writing."}
	kernelFault = subject{"kernel", admin.Fault, "cannot keep the kernel set up",
		`See what else "ces doctor" finds.`}
	portMapFault = subject{"ports", admin.Fault, "hosts cannot map ports",
		"Stop the program that has the port, or turn port_mapping off."}
	clientFault = subject{"clients", admin.Fault, "clients cannot connect",
		"Stop the program that has the port or the interface, or change wireguard.port."}
	webFault = subject{"web", admin.Fault, "the page and the metrics are not served",
		"Stop the program that has the port, or change web.listen and restart."}
	logFault = subject{"log", admin.Fault, "records of mappings or calls are being lost",
		"Make the file's directory, or make room on its disk."}
	dhcpFault = subject{"leases", admin.Warning, "hosts get no names from DHCP",
		`Start the DHCP server, or correct "leases" in the config.`}
)

func (s subject) finding(err error) admin.Finding {
	return admin.Finding{Check: s.check, Level: s.level, Text: fmt.Sprint(s.effect, ": ", err), Remedy: s.remedy}
}

// faults is what the gateway's goroutines have last reported.
type faults struct {
	limits  limits
	uplinks atomic.Pointer[troubles]

	mu       sync.Mutex
	causes   map[subject]error
	repaired []subject       // whose faults end at clearRepaired
	machine  []admin.Finding // what the machine lacks
	leases   []string        // the DHCP files to look for
}

// note sets a subject's fault, or with nil clears it.
func (f *faults) note(s subject, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.causes == nil {
		f.causes = make(map[subject]error)
	}
	f.causes[s] = err
	f.repaired = slices.DeleteFunc(f.repaired, func(other subject) bool { return other == s })
}

// noteRepair takes the outcome of a step that counts only once the routes and the engine have
// followed it. A failure shows at once, but a fault ends only at clearRepaired.
func (f *faults) noteRepair(s subject, err error) {
	if err != nil {
		f.note(s, err)
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if !slices.Contains(f.repaired, s) {
		f.repaired = append(f.repaired, s)
	}
}

func (f *faults) clearRepaired() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, s := range f.repaired {
		delete(f.causes, s)
	}
	f.repaired = nil
}

func (f *faults) cause(s subject) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.causes[s]
}

// noteMachine takes a config that is in force, and all of the machine's interfaces.
func (f *faults) noteMachine(cfg *config.Config, ifaces map[string]config.Interface) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.machine, f.leases = nil, nil
	for _, l := range cfg.Lacks(ifaces) {
		level := admin.Fault
		if l.Spare {
			level = admin.Warning
		}
		f.machine = append(f.machine, admin.Finding{Check: "interfaces", Level: level, Text: l.Text, Remedy: l.Remedy})
	}
	for _, r := range cfg.Realms {
		if r.DHCPFile != "" {
			f.leases = append(f.leases, r.DHCPFile)
		}
	}
}

// of returns the faults that some subjects have.
func (f *faults) of(subjects ...subject) (list []admin.Finding) {
	for _, s := range subjects {
		if err := f.cause(s); err != nil {
			list = append(list, s.finding(err))
		}
	}
	return list
}

func (f *faults) ofMachine() []admin.Finding {
	f.mu.Lock()
	defer f.mu.Unlock()
	return append([]admin.Finding{}, f.machine...)
}

func (g *gateway) listFaults() []admin.Finding {
	f := &g.faults
	f.mu.Lock()
	leases := f.leases
	f.mu.Unlock()
	list := f.ofMachine()
	add := func(s subject, err error) {
		if err != nil {
			list = append(list, s.finding(err))
		}
	}
	list = append(list, f.of(stateFault, kernelFault, portMapFault, clientFault, webFault, ipv6Fault, clatFault, crossingFault, helperFault)...)
	list = append(list, f.uplinks.Load().findings()...)
	add(journalFault, g.machine.Unsaved())
	add(logFault, g.monitor.mappings.Err())
	add(logFault, g.monitor.callLog.Err())
	for _, path := range leases {
		add(dhcpFault, dhcp.Check(path))
	}
	list = append(list, g.pair.findings()...)
	return append(list, f.limits.findings(time.Now(), g.allCounters())...)
}

// logFaults logs each fault when it comes, and when it goes.
func (g *gateway) logFaults(ctx context.Context) { logChanges(ctx, g.log, g.listFaults) }

func logChanges(ctx context.Context, log *slog.Logger, list func() []admin.Finding) {
	var last []admin.Finding
	for going := true; going; going = wait.For(ctx, retryInterval) {
		now := list()
		for _, f := range now {
			level := slog.LevelError
			if f.Level == admin.Warning {
				level = slog.LevelWarn
			}
			if !slices.Contains(last, f) {
				log.Log(ctx, level, "running with a fault", "fault", f.Text, "remedy", f.Remedy)
			}
		}
		for _, f := range last {
			if !slices.Contains(now, f) {
				log.Info("a fault is over", "fault", f.Text)
			}
		}
		last = now
	}
}
