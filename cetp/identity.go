package cetp

import (
	"fmt"
	"strings"
)

// MaxIdentity is the most octets in an identity.
const MaxIdentity = 127

// An IdentityType is one way for a site to say who its host is.
type IdentityType uint8

// The types of identity.
const (
	Name  IdentityType = iota // one label, within the site's zone
	ID                        // eight hexadecimal digits
	SIP                       // a SIP URI, without "sip:"
	Phone                     // an E.164 number, with its "+"
	identityTypes
)

// String returns the type's word in a config, which is also its URI scheme.
func (t IdentityType) String() string {
	if t >= identityTypes {
		return fmt.Sprint("type ", uint8(t))
	}
	return [...]string{"name", "id", "sip", "tel"}[t]
}

// Valid reports whether s is an identity of this type. A peer's identities end
// up in logs and terminals, so nothing exotic passes.
func (t IdentityType) Valid(s string) bool {
	only := func(s, set string) bool { return strings.Trim(s, set) == "" }
	if s == "" || len(s) > MaxIdentity {
		return false
	}
	switch t {
	case Name:
		return isName(s)
	case ID:
		return len(s) == 8 && only(s, "0123456789abcdef")
	case SIP:
		return !strings.ContainsFunc(s, func(c rune) bool { return c <= ' ' || c > '~' })
	case Phone:
		return s[0] == '+' && len(s) >= 2 && len(s) <= 16 && only(s[1:], "0123456789")
	}
	return false
}

// Types is a set of identity types.
type Types uint16

// TypesOf returns the set of its arguments.
func TypesOf(types ...IdentityType) (set Types) {
	for _, t := range types {
		set |= 1 << t
	}
	return set
}

// Has reports whether t is in the set.
func (set Types) Has(t IdentityType) bool { return set&(1<<t) != 0 }

func (set Types) String() string {
	var words []string
	for t := range IdentityType(16) {
		if set.Has(t) {
			words = append(words, t.String())
		}
	}
	return strings.Join(words, ", ")
}

// Identities say who a host is, by type. A host that shows none is anonymous.
type Identities [identityTypes]string

func (ids Identities) types() (set Types) {
	for t, value := range ids {
		if value != "" {
			set |= 1 << t
		}
	}
	return set
}

func (ids Identities) only(set Types) Identities {
	for t := range identityTypes {
		if !set.Has(t) {
			ids[t] = ""
		}
	}
	return ids
}
