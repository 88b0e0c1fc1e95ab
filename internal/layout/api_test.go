package layout

import (
	"errors"
	"flag"
	"go/build"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const apiFile = "api.txt"

var update = flag.Bool("update", false, "rewrite "+apiFile)

// TestAPI holds the public packages to the list of what they have promised.
func TestAPI(t *testing.T) {
	now := describe(load(t, publicPackages(t))...)
	if *update {
		if err := os.WriteFile(apiFile, []byte(strings.Join(now, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	text, err := os.ReadFile(apiFile)
	if err != nil {
		t.Fatal(err)
	}
	promised := strings.Split(strings.TrimSpace(string(text)), "\n")
	for _, line := range promised {
		if !slices.Contains(now, line) {
			t.Errorf("a promise is broken: %s", line)
		}
	}
	for _, line := range now {
		if !slices.Contains(promised, line) {
			t.Errorf("a new promise: %s", line)
		}
	}
	if t.Failed() {
		t.Log("if this is meant, run: go test ./internal/layout -run TestAPI -update")
	}
}

// sourceDirs returns the folders that have Go files. It opens those, so that go test runs
// again, and does not trust its cache, when one changes.
func sourceDirs(t *testing.T) (dirs []string) {
	t.Helper()
	err := fs.WalkDir(os.DirFS(root), ".", func(dir string, d fs.DirEntry, err error) error {
		switch {
		case err != nil || !d.IsDir() || dir == ".":
			return err
		case d.Name() == "testdata" || d.Name() == "bin" || strings.HasPrefix(d.Name(), "."):
			return fs.SkipDir
		}
		p, err := build.ImportDir(filepath.Join(root, dir), 0)
		if _, empty := errors.AsType[*build.NoGoError](err); empty {
			return nil
		}
		if len(p.GoFiles) > 0 {
			dirs = append(dirs, dir)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return dirs
}

// publicPackages returns those that another module can import.
func publicPackages(t *testing.T) (paths []string) {
	t.Helper()
	for _, dir := range sourceDirs(t) {
		isCommand := parseDir(t, token.NewFileSet(), dir)[0].Name.Name == "main"
		if !isCommand && !slices.Contains(strings.Split(dir, "/"), "internal") {
			paths = append(paths, path.Join(module, dir))
		}
	}
	return paths
}

func load(t *testing.T, paths []string) (packages []*types.Package) {
	t.Helper()
	importer := compiled(t, paths...)
	for _, path := range paths {
		p, err := importer.Import(path)
		if err != nil {
			t.Fatal(err)
		}
		packages = append(packages, p)
	}
	return packages
}

// compiled reads the types of some packages, and of all that they import, from what the
// compiler makes of them.
func compiled(t *testing.T, paths ...string) types.Importer {
	t.Helper()
	list := exec.Command("go", append([]string{"list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}, paths...)...)
	list.Env, list.Stderr = append(os.Environ(), "CGO_ENABLED=0"), t.Output()
	out, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	files := map[string]string{}
	for line := range strings.Lines(string(out)) {
		path, file, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		files[path] = file
	}
	return importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
}
