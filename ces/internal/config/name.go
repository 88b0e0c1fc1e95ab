package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"customeredge/ces/internal/policy"
	"customeredge/internal/inet"
)

const (
	maxName      = 253
	maxZone      = maxName - 64 // leaves room for any host's label
	maxInterface = 15           // IFNAMSIZ, less the final NUL
)

var (
	dnsLabel    = regexp.MustCompile(`^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$`)
	realmLabel  = regexp.MustCompile(`^[a-z0-9][a-z0-9_-]{0,62}$`)
	gatewayName = regexp.MustCompile(`^(ns|(id|host)-[0-9a-f]{8}|ip(-[0-9]+){4})$`)
	numericEnd  = regexp.MustCompile(`(^|\.)[0-9]+$`)

	errKeyword = errors.New(`has a meaning of its own in "from"; choose another name`)
)

// keyword returns the source that a word stands for, or zero.
func keyword(word string) policy.SourceKind {
	switch word {
	case "local":
		return policy.AnyLocal
	case "peers":
		return policy.AnyPeer
	case "public":
		return policy.AnyPublic
	}
	return 0
}

func isASCII(s string) bool {
	return !strings.ContainsFunc(s, func(c rune) bool { return c > unicode.MaxASCII })
}

func checkDNSName(name string, limit int) error {
	if !isASCII(name) {
		return errors.New("is not ASCII; write an international name in its xn-- form")
	}
	for label := range strings.SplitSeq(name, ".") {
		if !dnsLabel.MatchString(label) {
			return errors.New("is not a valid DNS name; make each label of 1 to 63 letters, digits and inner hyphens")
		}
	}
	if len(name) > limit {
		return fmt.Errorf("is too long; keep it to %d characters", limit)
	}
	return nil
}

// ParseZone returns a zone as the config would have it. An error continues a sentence that
// starts with the text.
func ParseZone(s string) (string, error) {
	s = inet.Canonical(s)
	if numericEnd.MatchString(s) {
		return "", errors.New("ends in a number; write a DNS name, such as office.example.com")
	}
	return s, checkDNSName(s, maxZone)
}

func parseHostName(s string) (string, error) {
	s = inet.Canonical(s)
	if err := checkDNSName(s, maxName); err != nil {
		return "", err
	}
	switch label, _, dotted := strings.Cut(s, "."); {
	case dotted:
		return "", fmt.Errorf("has more than one label; write %q, and the zone is added", label)
	case keyword(s) != 0:
		return "", errKeyword
	case gatewayName.MatchString(s):
		return "", errors.New("is reserved for the names that the gateway makes; choose another")
	}
	return s, nil
}

// IsHostLabel reports whether a host may have this name: one DNS label, in
// lower case, that is not reserved.
func IsHostLabel(name string) bool {
	return dnsLabel.MatchString(name) && keyword(name) == 0 && !gatewayName.MatchString(name)
}

func parseRealmName(s string) (string, error) {
	switch s = inet.Canonical(s); {
	case !realmLabel.MatchString(s):
		return "", errors.New("is not a valid realm name; use up to 63 ASCII letters, digits, hyphens and underscores")
	case keyword(s) != 0:
		return "", errKeyword
	}
	return s, nil
}

// parseInterface keeps the case, which matters to the kernel.
func parseInterface(s string) (string, error) {
	bad := func(c rune) bool { return c == '/' || c == ':' || c == ' ' || !unicode.IsPrint(c) }
	if s == "" || s == "." || s == ".." || len(s) > maxInterface || strings.ContainsFunc(s, bad) {
		return "", fmt.Errorf(`cannot be an interface's name, which has up to %d bytes and no space, "/" or ":"; copy it from "ip link"`, maxInterface)
	}
	return s, nil
}
