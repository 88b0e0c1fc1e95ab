package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// maxSocketPath is the size of Linux's sun_path, less the final NUL.
const maxSocketPath = 107

// LoadPaths reads only state_dir and control_socket, and ignores mistakes
// elsewhere in the file. It fails if it cannot tell what those two are.
func LoadPaths(path string) (Paths, error) {
	data, err := readFile(path)
	if err != nil {
		return Paths{}, err
	}
	return parsePaths(path, data)
}

func parsePaths(name string, data []byte) (Paths, error) {
	whole := report{file: name}
	text, ok := whole.decodeText(data)
	if !ok {
		return Paths{}, whole.err()
	}
	root := whole.parseTree(text)
	if only, ok := pathLines(text); ok && root.kind != mapping {
		// The rest is not YAML yet, but these two lines may be.
		root = new(report).parseTree(only)
	}

	d := decoder{report: report{file: name}}
	keys := []string{"state_dir", "control_socket"}
	// A misspelling of either key is kept and refused: the default would be the wrong place.
	root.children = slices.DeleteFunc(root.children, func(n node) bool { return d.nearest(n.key, keys) == "" })
	damaged := root.kind == broken || slices.ContainsFunc(root.children, func(n node) bool { return n.kind == broken })
	repeated := len(pathKey.FindAllString(text, -1)) > len(root.children)
	if err := whole.err(); err != nil && (damaged || repeated) {
		return Paths{}, err
	}
	paths := d.paths(d.fields(root, keys...))
	if err := d.err(); err != nil {
		return Paths{}, err
	}
	return paths, nil
}

// pathKey finds either key outside a comment, and what is before it on its line.
var pathKey = regexp.MustCompile(`(?im)^([^#\n]*?)(?:state.?dir|control.?socket)["' ]*[:=]`)

// pathLines blanks all but the lines that start with one of the two keys. It
// fails if a key is anywhere else.
func pathLines(text string) (string, bool) {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		switch m := pathKey.FindStringSubmatch(line); {
		case m == nil:
			lines[i] = ""
		case m[1] != "":
			return "", false
		}
	}
	return strings.Join(lines, "\n"), true
}

func (d *decoder) paths(root node) Paths {
	p := Paths{StateDir: "/var/lib/ces", ControlSocket: "/run/ces/ces.sock"}
	set(d, &p.StateDir, root.get("state_dir"), d.parsePath)
	socket := root.get("control_socket")
	if set(d, &p.ControlSocket, socket, d.parsePath) && len(p.ControlSocket) > maxSocketPath {
		d.failf(socket.line, "control_socket %s is %d bytes long, and a socket's path can have %d; choose a shorter one, such as /run/ces/ces.sock",
			quote(p.ControlSocket), len(p.ControlSocket), maxSocketPath)
	}
	return p
}

func (d *decoder) parsePath(s string) (string, error) {
	switch {
	case s == "" || strings.ContainsFunc(s, unicode.IsControl):
		return "", errors.New("is empty or has a control character; write a path, or remove the key")
	case s[0] == '~' || s[0] == '$':
		return "", errors.New("is not expanded as in a shell; write the path in full")
	case !filepath.IsAbs(s):
		s = filepath.Join(filepath.Dir(d.file), s)
	}
	abs, err := filepath.Abs(s)
	if err != nil {
		return "", fmt.Errorf("cannot be resolved (%w); write an absolute path", err)
	}
	return abs, nil
}
