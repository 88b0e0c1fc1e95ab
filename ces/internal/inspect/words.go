package inspect

import (
	"strconv"
	"strings"

	"customeredge/ces/internal/words"
)

// This file writes the words of a row, in lower case and as the page shows them.

// appendPort adds a word like tcp/22.
func appendPort(row []byte, before string, separator byte, port uint16) []byte {
	return append(strconv.AppendUint(append(append(row, before...), separator), uint64(port), 10), ' ')
}

// appendParty adds a name with a port, in full and by its first label.
func appendParty(row []byte, name string, port uint16) []byte {
	label, _, _ := strings.Cut(name, ".")
	if strings.Trim(label, "0123456789") == "" {
		return appendPort(row, name, ':', port) // an address has no short form
	}
	return appendPort(appendPort(row, name, ':', port), label, ':', port)
}

// asksForState reports whether a search needs the state of each flow, which only the cache may know.
func asksForState(s Search) bool {
	return words.Parse(s.Text).MatchesAny([]byte("opening established closed"))
}
