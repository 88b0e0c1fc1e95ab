package layout

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"slices"
	"strings"
	"testing"
)

// A surface has a line for each thing that a user's program can depend on. That
// includes the hidden types of ours that the exported ones lead to.
type surface struct {
	lines []string
	seen  map[types.Object]bool
}

func describe(packages ...*types.Package) []string {
	s := surface{seen: map[types.Object]bool{}}
	for _, p := range packages {
		for _, name := range p.Scope().Names() {
			if token.IsExported(name) {
				s.object(p.Scope().Lookup(name))
			}
		}
	}
	slices.Sort(s.lines)
	return s.lines
}

func (s *surface) add(format string, args ...any) {
	s.lines = append(s.lines, strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (s *surface) object(o types.Object) {
	if s.seen[o] {
		return
	}
	s.seen[o] = true
	name := shortPath(o.Pkg()) + "." + o.Name()
	switch o := o.(type) {
	case *types.Const:
		s.add("%s const %s = %s", name, s.text(o.Type()), o.Val().ExactString())
	case *types.Var:
		s.add("%s var %s", name, s.text(o.Type()))
	case *types.Func:
		s.add("%s %s", name, s.text(o.Type()))
	case *types.TypeName:
		if o.IsAlias() {
			s.add("%s = %s", name, s.text(types.Unalias(o.Type())))
		} else {
			s.named(name, o.Type())
		}
	}
}

func (s *surface) named(name string, t types.Type) {
	switch u := t.Underlying().(type) {
	case *types.Interface:
		// On one line, as a new method breaks whoever implements it.
		var methods []string
		for m := range u.Methods() {
			methods = append(methods, m.Name()+strings.TrimPrefix(s.text(m.Type()), "func"))
		}
		s.add("%s interface { %s }", name, strings.Join(methods, "; "))
		return
	case *types.Struct:
		if s.add("%s struct", name); types.Comparable(t) {
			s.add("%s is comparable", name)
		}
		for i := range u.NumFields() {
			switch f := u.Field(i); {
			case f.Embedded():
				s.add("%s embeds %s %s", name, s.text(f.Type()), u.Tag(i))
			case f.Exported():
				s.add("%s.%s field %s %s", name, f.Name(), s.text(f.Type()), u.Tag(i))
			}
		}
	default:
		s.add("%s type %s", name, s.text(u))
	}
	byValue := types.NewMethodSet(t)
	for m := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		switch f := m.Obj(); {
		case !f.Exported():
		case byValue.Lookup(f.Pkg(), f.Name()) != nil:
			s.add("%s.%s method %s", name, f.Name(), s.text(f.Type()))
		default:
			s.add("%s.%s pointer method %s", name, f.Name(), s.text(f.Type()))
		}
	}
}

// text spells a type without the names of its parameters, which are free to change,
// and describes the types of ours that it mentions.
func (s *surface) text(t types.Type) string {
	switch t := t.(type) {
	case *types.Signature:
		text := "func(" + s.list(t.Params(), t.Variadic()) + ")"
		if t.Results().Len() > 1 {
			return text + " (" + s.list(t.Results(), false) + ")"
		}
		return strings.TrimSpace(text + " " + s.list(t.Results(), false))
	case *types.Alias:
		s.text(types.Unalias(t))
	case *types.Named:
		for arg := range t.TypeArgs().Types() {
			s.text(arg)
		}
		if p := t.Obj().Pkg(); p != nil && strings.HasPrefix(p.Path(), module+"/") {
			s.object(t.Obj())
		}
	case *types.Map:
		s.text(t.Key())
		s.text(t.Elem())
	case interface{ Elem() types.Type }:
		s.text(t.Elem())
	}
	return types.TypeString(t, shortPath)
}

func (s *surface) list(vars *types.Tuple, variadic bool) string {
	var texts []string
	for v := range vars.Variables() {
		texts = append(texts, s.text(v.Type()))
	}
	if last := len(texts) - 1; variadic {
		texts[last] = "..." + strings.TrimPrefix(texts[last], "[]")
	}
	return strings.Join(texts, ", ")
}

func shortPath(p *types.Package) string { return strings.TrimPrefix(p.Path(), module+"/") }

func TestSurfaceShowsEachBreakAndNothingElse(t *testing.T) {
	const source = `package p
		const Limit = 1
		var Default hidden
		type hidden struct{ Leak int }
		type Handler interface{ Edit(msg []byte) error }
		type Key struct{ Port int "json"; secret int }
		func (k Key) Valid() bool { return true }
		func Open(names ...string) map[string][]*inner { return nil }
		type inner struct{ Deep int }
		func helper() {}`
	surfaceOf := func(source string) []string {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, "", source, 0)
		if err != nil {
			t.Fatal(err)
		}
		p, err := new(types.Config).Check(module+"/p", files, []*ast.File{file}, nil)
		if err != nil {
			t.Fatal(err)
		}
		return describe(p)
	}
	for _, c := range []struct {
		old, new string
		breaks   bool
	}{
		{"Limit = 1", "Limit = 2", true},
		{"Leak", "leak", true},
		{"Deep int", "Deep uint", true},
		{"error }", "error; Close() }", true},
		{`"json"`, `"other"`, true},
		{"secret int", "secret []int", true},
		{"(k Key)", "(k *Key)", true},
		{"...string", "[]string", true},
		{"secret int", "private string", false},
		{"msg []byte", "data []byte", false},
		{"helper()", "helper(int)", false},
		{"func helper", "func Helper", false},
	} {
		after := surfaceOf(strings.Replace(source, c.old, c.new, 1))
		lost := slices.DeleteFunc(surfaceOf(source), func(line string) bool { return slices.Contains(after, line) })
		if (len(lost) > 0) != c.breaks {
			t.Errorf("from %s to %s loses %q", c.old, c.new, lost)
		}
	}
}
