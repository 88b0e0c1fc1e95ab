package config

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"customeredge/internal/terminal"
)

// A drop-in is a file beside the config that adds to some of its lists. Lines are numbered
// on from one file through the next, so that a number alone says where a value is.

const maxDropIns = 4096

// dropInKeys are the lists that a drop-in may add to.
var dropInKeys = []string{"peers", "hosts", "clients"}

// DropInDir returns the directory of a config file's drop-ins.
func DropInDir(configFile string) string { return configFile + ".d" }

// IsDropInName leaves out what editors and package managers put beside a file.
func IsDropInName(name string) bool {
	isYAML := strings.HasSuffix(name, ".yaml") || strings.HasSuffix(name, ".yml")
	return isYAML && name[0] != '.' && !strings.ContainsAny(name, "/\x00")
}

// readBundle returns the texts of a config file and its drop-ins.
func readBundle(path string) (b Bundle, err error) {
	if b.Text, err = readFile(path); err != nil {
		return b, err
	}
	dir := DropInDir(path)
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return b, fmt.Errorf("cannot list the drop-ins: %w", err)
	}
	size := 0
	for _, entry := range entries {
		if !IsDropInName(entry.Name()) {
			continue
		}
		text, err := ReadDropIn(path, entry.Name())
		if err != nil {
			return b, err
		}
		if size += len(text); size > maxFileSize || len(b.DropIns) == maxDropIns {
			return b, fmt.Errorf("%s has over %d files or %d MiB; remove some", terminal.Quote(dir), maxDropIns, maxFileSize>>20)
		}
		b.set(entry.Name(), text)
	}
	return b, nil
}

// ReadDropIn returns the text of a drop-in, or nil if there is none of that name.
func ReadDropIn(configFile, name string) ([]byte, error) {
	path := filepath.Join(DropInDir(configFile), name)
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	// Opening a pipe could block for ever.
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a plain file, or a link to one; move it away", terminal.Quote(path))
	}
	return readFile(path)
}

// set gives a drop-in a text or, with nil, removes it.
func (b *Bundle) set(name string, text []byte) {
	switch {
	case text == nil:
		delete(b.DropIns, name)
	case b.DropIns == nil:
		b.DropIns = map[string][]byte{name: text}
	default:
		b.DropIns[name] = text
	}
}

// With returns c as it would be with a new text in one drop-in, or without that drop-in if text is nil.
// It parses the texts that c was made from, and so ignores other changes to those files.
func With(c *Config, dropIn string, text []byte) (*Config, error) {
	b := Bundle{Text: c.origin.text, DropIns: maps.Clone(c.origin.dropIns)}
	b.set(dropIn, text)
	d := decoder{report: report{file: c.origin.file}, algs: c.origin.algs}
	return d.parse(b)
}

// PlaceOfPeer returns the file and line of a peer's entry, or "" if it has none.
func (c *Config) PlaceOfPeer(zone string) string { return c.origin.place(peerZone, zone) }

// PlaceOfHost is like [Config.PlaceOfPeer], for a host or a client.
func (c *Config) PlaceOfHost(name string) string { return c.origin.place(hostName, name) }

// A part is a drop-in, and how many lines come before its first.
type part struct {
	file   string
	offset int
}

// position turns a line of the whole into one of a file.
func (r *report) position(line int) (file string, within int) {
	for _, p := range slices.Backward(r.parts) {
		if line > p.offset {
			return p.file, line - p.offset
		}
	}
	return r.file, line
}

func (r *report) where(line int) string {
	file, within := r.position(line)
	return fmt.Sprintf("%s:%d", terminal.Quote(file), within)
}

// lineFrom names a line in a message about another.
func (r *report) lineFrom(line, from int) string {
	file, within := r.position(line)
	if same, _ := r.position(from); file == same {
		return fmt.Sprint("line ", within)
	}
	return fmt.Sprintf("line %d of %s", within, terminal.Quote(file))
}

// addDropIns returns the root with the drop-ins' items after its own, in order of file name.
func (d *decoder) addDropIns(root node, lines int, texts map[string][]byte) node {
	added := make(map[string][]node)
	values := root.size
	for _, name := range slices.Sorted(maps.Keys(texts)) {
		d.parts = append(d.parts, part{filepath.Join(DropInDir(d.file), name), lines})
		var own report // which counts from the file's own first line
		text, ok := own.decodeText(texts[name])
		tree := node{kind: broken}
		if ok {
			tree = own.parseTree(text)
		}
		for _, m := range own.mistakes {
			d.failf(lines+m.line, "%s", own.hideSecrets(m.text))
		}
		if values += tree.size; values > maxValues {
			d.failf(lines+1, "aliases make the files more than %d values long; repeat less", maxValues)
			break
		}
		d.gather(tree.shifted(lines), added)
		lines += lineCount(text)
	}
	if root.kind != mapping {
		return root
	}
	for key, items := range added {
		whole := root.get(key)
		whole.kind, whole.children = list, slices.Concat(itemsOf(whole), items)
		root.children = slices.DeleteFunc(slices.Clone(root.children), func(n node) bool { return n.key == key })
		root.children = append(root.children, whole)
	}
	return root
}

// gather takes the items of one drop-in's lists.
func (d *decoder) gather(tree node, added map[string][]node) {
	if tree.kind != mapping {
		d.fields(tree, dropInKeys...)
		return
	}
	for _, n := range tree.children {
		if slices.Contains(dropInKeys, n.key) {
			added[n.key] = append(added[n.key], itemsOf(n)...)
		} else {
			d.failf(n.line, "a drop-in cannot have the key %s; %s", quote(n.key), d.choose(n.key, dropInKeys))
		}
	}
}

func lineCount(text string) int { return strings.Count(text, "\n") + 1 }

// itemsOf takes a lone value for a list of one.
func itemsOf(n node) []node {
	switch n.kind {
	case scalar, mapping:
		return []node{n}
	case list:
		return n.children
	}
	return nil
}

// shifted returns a copy of n that is some lines further down.
func (n node) shifted(lines int) node {
	n.line, n.children = n.line+lines, slices.Clone(n.children)
	for i, c := range n.children {
		n.children[i] = c.shifted(lines)
	}
	return n
}
