package sip

import (
	"net/url"
	"strings"

	"customeredge/internal/siplex"
)

// An Address is the value of From, To, Contact or Refer-To.
type Address struct {
	Name, URI string
	Tag       string
	Focus     bool // it is a conference (RFC 4579)
}

func parseAddress(text string, s *siplex.Scanner) Address {
	a, _ := s.Address()
	name := a.Name.In(text)
	if a.Quoted {
		name = unescape(name)
	}
	return Address{Name: name, URI: a.URI.In(text), Tag: a.Tag.In(text), Focus: a.Focus}
}

// unescape undoes the backslashes of a quoted string.
func unescape(quoted string) string {
	if !strings.Contains(quoted, `\`) {
		return quoted
	}
	var b strings.Builder
	for i := 0; i < len(quoted); i++ {
		if quoted[i] == '\\' && i+1 < len(quoted) {
			i++
		}
		b.WriteByte(quoted[i])
	}
	return b.String()
}

func (a Address) uri() siplex.URI {
	u, _ := siplex.ParseURI(a.URI, siplex.Whole(a.URI))
	return u
}

// Bare returns the URI without its password, parameters and headers.
func (a Address) Bare() string {
	u := a.uri()
	user, _, hasPassword := strings.Cut(u.UserInfo.In(a.URI), ":")
	if !hasPassword {
		return a.URI[:u.Place.End]
	}
	return a.URI[:u.UserInfo.Start] + user + "@" + u.Place.In(a.URI)
}

// User returns the URI's user or number, or its host if it has neither.
func (a Address) User() string {
	u := a.uri()
	if u.Scheme == "" {
		return ""
	}
	return upTo(a.URI[u.UserInfo.Start:], "@:;?")
}

// Replaces returns the Call-ID that the URI of an attended transfer names.
func (a Address) Replaces() string {
	u := a.uri()
	value, _ := url.PathUnescape(u.Header(a.URI, "Replaces"))
	return callID(value)
}
