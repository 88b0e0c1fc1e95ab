package layout

import (
	"go/ast"
	"go/build"
	"go/parser"
	"go/token"
	"go/types"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// engineParts are the packages under ces/internal that make up the engine. Each may
// import only those before it.
var engineParts = []string{
	"reason", "chore", "ledger", "site", "wire", "table", "peering", "algs", "public", "webfront", "engine", "inspect",
}

func partPath(name string) string { return module + "/ces/internal/" + name }

func TestTheEnginesPartsImportInOrder(t *testing.T) {
	for i, part := range engineParts {
		for _, path := range imports(t, "ces/internal/"+part) {
			if slices.ContainsFunc(engineParts[i:], func(later string) bool { return path == partPath(later) }) {
				t.Errorf("%s imports %s, which comes after it", part, path)
			}
			if path == module+"/internal/admin" && part != "inspect" {
				t.Errorf("%s imports admin, which is for inspect alone", part)
			}
		}
	}
}

func TestTheDocsListThePartsInOrder(t *testing.T) {
	page, err := os.ReadFile(root + "/docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	_, table, _ := strings.Cut(string(page), "| Part | Owns |\n|---|---|\n")
	table, _, _ = strings.Cut(table, "\n\n")
	var listed []string
	for row := range strings.Lines(table) {
		name, _, _ := strings.Cut(strings.TrimPrefix(row, "| `"), "`")
		listed = append(listed, name)
	}
	if !slices.Equal(listed, engineParts) {
		t.Errorf("the page lists %q, and the parts are %q", listed, engineParts)
	}
}

func TestNoTypeHasTooManyMethods(t *testing.T) {
	const most = 90
	for _, dir := range sourceDirs(t) {
		methods := make(map[string]int)
		for _, file := range parseDir(t, token.NewFileSet(), dir) {
			for _, d := range file.Decls {
				if f, ok := d.(*ast.FuncDecl); ok && f.Recv != nil {
					methods[strings.TrimPrefix(types.ExprString(f.Recv.List[0].Type), "*")]++
				}
			}
		}
		for name, n := range methods {
			if n > most {
				t.Errorf("%s: %s has %d methods; split it", dir, name, n)
			}
		}
	}
}

// The engine imports packages that also do I/O, such as cetp for its table of sessions.
// So this follows each declaration that the engine refers to, through all our packages.
func TestTheEngineDoesNoIO(t *testing.T) {
	g := newReferences(t)
	var roots []types.Object
	for _, part := range engineParts {
		roots = append(roots, g.declaredIn(partPath(part))...)
	}
	for _, chain := range g.reachIO(roots) {
		t.Error(chain)
	}
	// The same search must find the I/O that we know of.
	if len(g.reachIO([]types.Object{g.check(module + "/cetp").Scope().Lookup("Listen")})) == 0 {
		t.Error("found no I/O behind cetp.Listen")
	}
}

const yaml = "github.com/goccy/go-yaml"

// pure are the packages of others that may be called, as they work only on what they are given.
var pure = []string{
	"bytes", "cmp", "container/heap", "container/list", "crypto/hkdf", "crypto/hmac", "crypto/sha256", "encoding/base64", "encoding/binary",
	"encoding/hex", "encoding/json", "errors", "fmt", "hash", "hash/maphash", "iter", "maps", "math", "math/bits",
	"math/rand/v2", "net/netip", "regexp", "slices", "strconv", "strings", "time", "unicode", "unicode/utf16", "unicode/utf8", "unique",
	"golang.org/x/crypto/cryptobyte", "golang.org/x/time/rate", "github.com/agnivade/levenshtein",
	yaml + "/ast", yaml + "/internal/errors", yaml + "/lexer", yaml + "/parser", yaml + "/token",
}

// exceptions are the members of pure packages that are not, and of others that are.
var exceptions = map[string]bool{
	"fmt.Print": false, "fmt.Printf": false, "fmt.Println": false,
	"time.Now": false, "time.Since": false, "time.Until": false, "time.Sleep": false,
	"time.After": false, "time.AfterFunc": false, "time.NewTimer": false, "time.NewTicker": false, "time.Tick": false,

	"runtime.Stack": true, "(io.Writer).Write": true, // to a hash
}

func doesIO(o types.Object) bool {
	f, isFunc := o.(*types.Func)
	if !isFunc {
		return false
	}
	if isPure, ok := exceptions[f.FullName()]; ok {
		return !isPure
	}
	return !slices.Contains(pure, f.Pkg().Path())
}

// references is what each declaration of ours refers to. A type refers to its methods,
// as they may be called through an interface.
type references struct {
	t        *testing.T
	files    *token.FileSet
	others   types.Importer
	packages map[string]*types.Package
	of       map[types.Object][]types.Object
}

func newReferences(t *testing.T) *references {
	return &references{
		t:        t,
		files:    token.NewFileSet(),
		others:   compiled(t, partPath("inspect")),
		packages: make(map[string]*types.Package),
		of:       make(map[types.Object][]types.Object),
	}
}

func isOurs(path string) bool { return strings.HasPrefix(path, module+"/") }

func (g *references) Import(path string) (*types.Package, error) {
	if isOurs(path) {
		return g.check(path), nil
	}
	return g.others.Import(path)
}

func (g *references) check(path string) *types.Package {
	if p := g.packages[path]; p != nil {
		return p
	}
	files := parseDir(g.t, g.files, strings.TrimPrefix(path, module+"/"))
	info := &types.Info{Defs: make(map[*ast.Ident]types.Object), Uses: make(map[*ast.Ident]types.Object)}
	p, err := (&types.Config{Importer: g}).Check(path, g.files, files, info)
	if err != nil {
		g.t.Fatal(err)
	}
	g.packages[path] = p
	for _, file := range files {
		ast.Inspect(file, func(n ast.Node) bool { return !g.note(info, n) })
	}
	return p
}

// note reports whether a node is a declaration, and if so records what it refers to.
func (g *references) note(info *types.Info, n ast.Node) bool {
	var names []*ast.Ident
	switch n := n.(type) {
	case *ast.FuncDecl:
		names = append(names, n.Name)
	case *ast.TypeSpec:
		names = append(names, n.Name)
	case *ast.ValueSpec:
		names = n.Names
	}
	for _, name := range names {
		o := info.Defs[name]
		g.of[o] = append(usedIn(info, n), methodsOf(o)...)
	}
	return names != nil
}

func usedIn(info *types.Info, n ast.Node) (used []types.Object) {
	for inner := range ast.Preorder(n) {
		id, _ := inner.(*ast.Ident)
		switch o := info.Uses[id].(type) {
		case nil:
		case *types.Func:
			used = append(used, o.Origin())
		default:
			used = append(used, o)
		}
	}
	return used
}

func methodsOf(o types.Object) (methods []types.Object) {
	if _, isType := o.(*types.TypeName); isType {
		if named, ok := o.Type().(*types.Named); ok {
			for m := range named.Methods() {
				methods = append(methods, m)
			}
		}
	}
	return methods
}

func (g *references) declaredIn(path string) (objects []types.Object) {
	scope := g.check(path).Scope()
	for _, name := range scope.Names() {
		objects = append(objects, scope.Lookup(name))
	}
	return objects
}

// reachIO returns how some declarations lead to each function that may do I/O.
func (g *references) reachIO(roots []types.Object) []string {
	chains, found := make(map[types.Object]string), make(map[string]bool)
	for _, o := range roots {
		chains[o] = o.Pkg().Name() + "." + o.Name()
	}
	for queue := roots; len(queue) > 0; queue = queue[1:] {
		for _, o := range g.of[queue[0]] {
			if o.Pkg() == nil || chains[o] != "" {
				continue
			}
			chains[o] = chains[queue[0]] + " > " + o.Pkg().Name() + "." + o.Name()
			if isOurs(o.Pkg().Path()) {
				queue = append(queue, o)
			} else if doesIO(o) {
				found[chains[o]] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(found))
}

// parseDir reads a package's files, less its tests.
func parseDir(t *testing.T, set *token.FileSet, dir string) (files []*ast.File) {
	t.Helper()
	p, err := build.ImportDir(filepath.Join(root, dir), 0)
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range p.GoFiles {
		file, err := parser.ParseFile(set, filepath.Join(p.Dir, name), nil, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		files = append(files, file)
	}
	return files
}
