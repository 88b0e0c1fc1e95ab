package fastpath

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cilium/ebpf"
	bpflink "github.com/cilium/ebpf/link"

	"customeredge/nat"
)

// From Linux 6.6, a program can hang on an interface without a qdisc. That leaves the
// one place for an "ingress" qdisc to a shaper. The programs are attached without a
// bpf_link, so that they outlive the process as filters do.

const programPrefix = "ces_"

var tcxHooks = [2]ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress}

// KernelHasTCX reports whether the kernel has the hooks.
func KernelHasTCX() bool {
	const loopback = 1
	_, err := bpflink.QueryPrograms(bpflink.QueryOptions{Target: loopback, Attach: tcxHooks[ingress]})
	return err == nil
}

// CanUseTCX reports whether the kernel has the hooks, and a later run could tell our
// programs there from other people's.
func (c *Cache) CanUseTCX() bool {
	p := openOurs(idOf(c.objects.CesInEther))
	defer p.Close()
	return p != nil && KernelHasTCX()
}

// AttachTCX puts the programs on a link, replacing an earlier run's in one step.
func (c *Cache) AttachTCX(link nat.Link) error {
	programs, err := c.programsFor(link)
	if err != nil {
		return err
	}
	// Others' programs see packets as they are on the wire.
	places := [2]bpflink.Anchor{ingress: bpflink.Tail(), egress: bpflink.Head()}
	for hook, program := range programs {
		o := bpflink.RawAttachProgramOptions{Target: int(link), Program: program, Attach: tcxHooks[hook], Anchor: places[hook]}
		if ids := ourTCX(link, hook); len(ids) > 0 {
			if ids[0] == idOf(program) {
				continue
			}
			old := openOurs(ids[0])
			defer old.Close()
			o.Anchor = bpflink.ReplaceProgram(old)
		}
		if err := bpflink.RawAttachProgram(o); err != nil {
			return fmt.Errorf("attaching to tcx: %w", err)
		}
	}
	return detachFilters(link)
}

func hasTCX(link nat.Link) bool {
	return len(ourTCX(link, ingress)) > 0 && len(ourTCX(link, egress)) > 0
}

func detachTCX(link nat.Link) (err error) {
	for hook, attach := range tcxHooks {
		for _, id := range ourTCX(link, hook) {
			p := openOurs(id)
			err = errors.Join(err, bpflink.RawDetachProgram(bpflink.RawDetachProgramOptions{Target: int(link), Program: p, Attach: attach}), p.Close())
		}
	}
	return err
}

// ourTCX lists the programs of any run at one hook. An old kernel has none.
func ourTCX(link nat.Link, hook int) (ids []ebpf.ProgramID) {
	found, err := bpflink.QueryPrograms(bpflink.QueryOptions{Target: int(link), Attach: tcxHooks[hook]})
	if err != nil {
		return nil
	}
	for _, attached := range found.Programs {
		if p := openOurs(attached.ID); p != nil {
			p.Close()
			ids = append(ids, attached.ID)
		}
	}
	return ids
}

// openOurs returns a program of any run, or nil if it is someone else's.
func openOurs(id ebpf.ProgramID) *ebpf.Program {
	p, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return pinnedProgram(id)
	}
	if info, err := p.Info(); err != nil || !strings.HasPrefix(info.Name, programPrefix) {
		p.Close()
		return nil
	}
	return p
}

func idOf(p *ebpf.Program) (id ebpf.ProgramID) {
	if info, err := p.Info(); err == nil {
		id, _ = info.ID()
	}
	return id
}
