package doctor

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"

	"golang.org/x/sys/unix"

	"customeredge/ces/internal/config"
	"customeredge/internal/admin"
	"customeredge/internal/linux/survey"
)

// needsTheSite are the checks that only the active router of a pair can pass.
var needsTheSite = []string{"resolvers", "names", "delegation", "peers"}

func (e *examination) isMoot(check string) bool {
	return e.standby != nil && e.standby.Role != admin.Active && slices.Contains(needsTheSite, check)
}

// isVirtual reports whether a bind has failed only because the other router has the address.
func (e *examination) isVirtual(err error) bool {
	return e.Config.Standby != nil && errors.Is(err, unix.EADDRNOTAVAIL)
}

// dress makes the checks see the site's addresses in place of the router's own, as the gateway does.
func dress(m *survey.Machine, s *config.Standby) {
	for i, iface := range m.Interfaces {
		if s != nil && s.Virtual[iface.Name] != nil {
			m.Interfaces[i].Addrs = s.Virtual4(iface.Name)
		}
	}
}

// checkStandby adds to the faults that the gateway reports.
func (e *examination) checkStandby(_ context.Context, r *report) {
	if e.Config.Standby == nil {
		return
	}
	for _, program := range []string{"keepalived", "nats-server"} {
		if _, err := exec.LookPath(program); err != nil {
			r.fault(program+" is not installed", fmt.Sprintf(`Run "apt install %s", and then "ces standby init".`, program))
		}
	}
	if s := e.standby; s != nil && s.Ready {
		r.ok(fmt.Sprintf("this router is %s, and its partner at %s is %s; the standby is %.0f ms behind, and ready", s.Role, s.Partner, s.PartnerRole, 1000*s.Lag))
	} else if s != nil {
		r.warn(fmt.Sprintf("this router is %s, and its partner at %s is %s; neither is ready to take over", s.Role, s.Partner, s.PartnerRole), "Mend what else is found, on both routers.")
	}
}
