package calls

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"customeredge/ces/internal/words"
	"customeredge/internal/admin"
)

// Search returns the first calls that have every word of text, without their
// details: those in progress and then the recent ones, each newest first.
func (m *Monitor) Search(text string, limit int) admin.Found[admin.Call] {
	found := admin.Found[admin.Call]{Rows: []admin.Call{}}
	query := words.Parse(text)
	offer := func(c *admin.Call, complete func()) {
		if !matches(c, query) {
			return
		}
		found.Matches++
		if len(found.Rows) < limit {
			complete()
			found.Rows = append(found.Rows, brief(*c))
		}
	}
	recent := m.each(func(c *call) {
		if record, ok := c.signalling(); ok {
			offer(&record, func() { c.addStreams(&record) })
		}
	})
	for _, c := range recent {
		offer(c, func() {})
	}
	return found
}

// each visits the calls in progress, newest first, and lets Poll in between them.
// It returns those that had ended when it began.
func (m *Monitor) each(visit func(*call)) []*admin.Call {
	m.mu.Lock()
	calls, ended := slices.Collect(maps.Values(m.calls)), m.recent.newestFirst()
	m.mu.Unlock()
	slices.SortFunc(calls, func(a, b *call) int { return cmp.Compare(b.number, a.number) })
	for _, c := range calls {
		m.mu.Lock()
		visit(c)
		m.mu.Unlock()
	}
	return ended
}

func matches(c *admin.Call, query words.Query) bool {
	if len(query) == 0 {
		return true
	}
	row := append([]string{c.ID, c.Caller.URI, c.Caller.Name, c.Callee.URI, c.Callee.Name, string(c.State), string(c.Category)}, c.Hosts...)
	if c.OneWay {
		row = append(row, "one-way audio")
	}
	for _, f := range c.Diagnosis {
		row = append(row, "problem", string(f.Cause))
	}
	text := []byte(strings.ToLower(strings.Join(row, " ")))
	return !slices.ContainsFunc(query, func(word []byte) bool {
		return !words.Query{word}.Matches(text) && !isDialled(c.Caller.URI, word) && !isDialled(c.Callee.URI, word)
	})
}

// isDialled reports whether a word is some digits of a URI's phone number, which people
// write without its prefixes. Fewer than four would find too many.
func isDialled(uri string, word []byte) bool {
	user, _, _ := strings.Cut(uri, "@")
	return len(word) >= 4 && strings.Trim(string(word), "0123456789") == "" && strings.Contains(user, string(word))
}

// brief leaves out what grows with a call's length.
func brief(c admin.Call) admin.Call {
	c.Messages, c.MessagesOmitted, c.Streams = nil, 0, slices.Clone(c.Streams)
	for i := range c.Streams {
		c.Streams[i].Windows = nil
	}
	return c
}

// Call returns all that is known of the call with a number, or else of the latest
// with a Call-ID.
func (m *Monitor) Call(name string) (admin.Call, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, is := range []func(uint64, string) bool{
		func(number uint64, _ string) bool { return strconv.FormatUint(number, 10) == name },
		func(_ uint64, id string) bool { return id == name },
	} {
		for _, c := range m.calls {
			if !is(c.number, c.id) {
				continue
			}
			if record, ok := c.signalling(); ok {
				c.addStreams(&record)
				return record, nil
			}
		}
		for _, c := range m.recent.newestFirst() {
			if is(c.Number, c.ID) {
				return *c, nil
			}
		}
	}
	return admin.Call{}, fmt.Errorf("no call in progress, and no recent one, has the number or Call-ID %q", name)
}

// States counts the calls in progress, and those of them that have one-way audio.
func (m *Monitor) States() (states map[admin.CallState]int, oneWay int) {
	states = make(map[admin.CallState]int)
	m.each(func(c *call) {
		if record, ok := c.signalling(); ok && record.State != admin.Ended {
			states[record.State]++
			if record.OneWay {
				oneWay++
			}
		}
	})
	return states, oneWay
}
