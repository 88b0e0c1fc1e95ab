package main

import (
	"fmt"
	"strings"
	"testing"

	"customeredge/nat"
)

func TestAMissingArgumentIsNamed(t *testing.T) {
	for args, usage := range map[string]string{"backup": "ces backup FILE", "client add": "ces client add NAME"} {
		root := rootCommand()
		root.SetArgs(strings.Fields(args))
		if err := root.Execute(); err == nil || !strings.Contains(err.Error(), usage) {
			t.Errorf("ces %s: %v", args, err)
		}
	}
}

func FuzzArguments(f *testing.F) {
	for _, text := range []string{"TCP/22", "icmp", "10.1.0.1", "10.1.0.0/24"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if proto, port, err := parseService(text); err == nil && proto != nat.ICMP {
			if p, n, err := parseService(fmt.Sprint(proto, "/", port)); err != nil || p != proto || n != port {
				t.Errorf("%v/%d is read as %v/%d, %v", proto, port, p, n, err)
			}
		}
		if p, err := parseTraceAddress(text); err == nil && text != "" && (!p.IsValid() || !p.Addr().Is4()) {
			t.Errorf("read as %v", p)
		}
	})
}
