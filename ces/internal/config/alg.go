package config

import (
	"fmt"
	"slices"
	"strings"

	"customeredge/alg"
)

func (d *decoder) algNames() []string {
	names := make([]string, len(d.algs))
	for i, spec := range d.algs {
		names[i] = spec.Name
	}
	return names
}

func (d *decoder) parseALGName(s string) (string, error) {
	names := d.algNames()
	if s = strings.ToLower(s); !slices.Contains(names, s) {
		return "", fmt.Errorf("is not an ALG of this gateway; %s", d.choose(s, names))
	}
	return s, nil
}

func (d *decoder) algPorts(n node) map[string]ALG {
	n = d.fields(n, d.algNames()...)
	all := make(map[string]ALG, len(d.algs))
	for i, spec := range d.algs {
		all[spec.Name] = d.oneALG(n.get(spec.Name), spec)
		for _, other := range d.algs[:i] {
			if !slices.ContainsFunc(spec.Protos, func(p alg.Proto) bool { return slices.Contains(other.Protos, p) }) {
				continue
			}
			for _, port := range all[spec.Name].allPorts() {
				if slices.Contains(all[other.Name].allPorts(), port) {
					d.failf(max(lineOfPort(n.get(spec.Name), port), lineOfPort(n.get(other.Name), port)),
						"port %d belongs to both the %s and the %s ALG; take it from one of them", port, other.Name, spec.Name)
				}
			}
		}
	}
	return all
}

func (d *decoder) oneALG(n node, spec alg.Spec) ALG {
	a := ALG{Ports: slices.Clone(spec.Ports), NamePorts: slices.Clone(spec.NamePorts)}
	if on, err := parseBool(n.text); err == nil {
		if !on {
			return ALG{}
		}
		return a
	}
	keys := []string{"ports"}
	if len(spec.NamePorts) > 0 {
		keys = append(keys, "name_ports")
	}
	n = d.fields(n, keys...)
	d.portList(&a.Ports, n.get("ports"))
	if len(spec.NamePorts) > 0 {
		d.portList(&a.NamePorts, n.get("name_ports"))
	}
	return a
}

func (d *decoder) portList(dst *[]uint16, n node) {
	switch n.kind {
	case absent:
	case empty:
		d.failf(n.line, "%s has no value; write [] for none, or remove the key for the default", n.subject())
	default:
		*dst = nil
		for _, port := range each(d, n, maxALGList, parsePort) {
			if !slices.Contains(*dst, port) {
				*dst = append(*dst, port)
			}
		}
	}
}

func (a ALG) allPorts() []uint16 { return slices.Concat(a.Ports, a.NamePorts) }

// lineOfPort returns the line on which n lists the port, or zero if it is a default.
func lineOfPort(n node, port uint16) int {
	if p, err := parsePort(n.text); err == nil && p == port {
		return n.line
	}
	for _, c := range n.children {
		if line := lineOfPort(c, port); line != 0 {
			return line
		}
	}
	return 0
}
