package config

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"customeredge/ces/internal/policy"
	"customeredge/nat"
)

const maxTimeout = 30 * 24 * time.Hour

func parseBool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, errors.New("is neither true nor false; write one of those")
}

// upTo returns a parser of the whole numbers from 1 to most.
func upTo(most int) func(string) (int, error) {
	return func(s string) (int, error) {
		n, err := strconv.Atoi(s)
		if err != nil || n < 1 || n > most {
			return 0, fmt.Errorf("is not a number from 1 to %d; write one, in digits only", most)
		}
		return n, nil
	}
}

func parseTimeout(s string) (time.Duration, error) {
	t, err := time.ParseDuration(strings.ToLower(s))
	switch {
	case err != nil:
		return 0, errors.New("is not a duration; write it with the units s, m or h, as in 90s or 2h4m")
	case t < time.Second || t > maxTimeout:
		return 0, fmt.Errorf("is out of range; choose from 1s to %dh", maxTimeout/time.Hour)
	}
	return t, nil
}

func parsePort(s string) (uint16, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(s), 10, 16)
	if err != nil || n == 0 {
		return 0, errors.New("is not a port; write a number from 1 to 65535")
	}
	return uint16(n), nil
}

func parsePortRange(s string) (policy.PortRange, error) {
	from, to, isRange := strings.Cut(s, "-")
	if !isRange {
		to = from
	}
	first, err1 := parsePort(from)
	last, err2 := parsePort(to)
	switch {
	case err1 != nil || err2 != nil:
		return policy.PortRange{}, errors.New("has no valid port or range; use one number from 1 to 65535, or two as in 8000-8100")
	case first > last:
		return policy.PortRange{}, fmt.Errorf("runs backwards; write %d-%d", last, first)
	}
	return policy.PortRange{First: first, Last: last}, nil
}

func parsePassivePorts(s string) (policy.PortRange, error) {
	r, err := parsePortRange(s)
	if err == nil && r.First < 1024 {
		err = errors.New("includes privileged ports; start at 1024 or above")
	}
	return r, err
}

func parseService(s string) (policy.Service, error) {
	name, ports, hasPorts := strings.Cut(strings.ToLower(s), "/")
	service := policy.Service{Ports: policy.PortRange{First: 1, Last: 65535}}
	switch name {
	case "tcp":
		service.Proto = nat.TCP
	case "udp":
		service.Proto = nat.UDP
	case "icmp":
		if hasPorts {
			return service, errors.New("gives a port, and ICMP has none; write icmp")
		}
		return policy.Service{Proto: nat.ICMP}, nil
	default:
		return service, errors.New("does not start with a protocol; write it as in tcp/22, udp/5000-5100, tcp, udp or icmp")
	}
	var err error
	if hasPorts {
		service.Ports, err = parsePortRange(ports)
	}
	return service, err
}
