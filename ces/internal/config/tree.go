package config

import (
	"slices"
	"strings"

	"github.com/goccy/go-yaml/ast"
)

// maxValues bounds the file with its YAML aliases written out.
const maxValues = 2_000_000

type kind uint8

const (
	absent  kind = iota // not in the file
	broken              // already reported
	empty               // a key with nothing after it
	scalar              // text, whatever type YAML would give it
	list                // of children
	mapping             // of children with distinct keys
)

// A node is a value in the file, with YAML aliases and merges resolved.
type node struct {
	kind     kind
	key      string // in lower case; an item has the key of its list
	line     int    // of its key, if it has one
	text     string
	children []node
	size     int // itself and all below
}

// get returns the value of a key, which is absent if n has none.
func (n node) get(key string) node {
	if n.kind == mapping {
		if i := slices.IndexFunc(n.children, func(c node) bool { return c.key == key }); i >= 0 {
			return n.children[i]
		}
	}
	return node{key: key, line: n.line}
}

// parseTree returns a broken node if the text is not YAML.
func (r *report) parseTree(text string) node {
	doc, ok := r.parseYAML(text)
	if !ok {
		return node{kind: broken}
	}
	if doc == nil {
		return node{kind: empty, line: 1}
	}
	b := builder{report: r, anchors: map[string]node{}}
	root := b.build(doc, "")
	if b.values > maxValues {
		return node{kind: broken}
	}
	return root
}

type builder struct {
	*report
	anchors map[string]node
	values  int
}

func (b *builder) build(from ast.Node, key string) node {
	n := node{kind: broken, key: key, line: lineOf(from)}
	before := b.values
	b.values++
	switch from := from.(type) {
	case *ast.AnchorNode:
		n = b.build(from.Value, key)
		b.anchors[from.Name.GetToken().Value] = n
	case *ast.AliasNode:
		n = b.yamlAlias(from, n)
	case *ast.SequenceNode:
		n.kind = list
		for _, item := range from.Values {
			n.children = append(n.children, b.build(item, key))
		}
	case *ast.MappingNode:
		n.kind, n.children = mapping, b.pairs(from.Values)
	case *ast.NullNode:
		n.kind = empty
	case *ast.LiteralNode:
		n.kind, n.text = scalar, strings.TrimSpace(from.Value.Value)
	case ast.ScalarNode:
		n.kind, n.text = scalar, strings.TrimSpace(from.GetToken().Value)
	default:
		b.failf(n.line, `this form of YAML has no meaning here; write "key: value"`)
	}
	n.size = b.values - before
	return n
}

func (b *builder) yamlAlias(from *ast.AliasNode, at node) node {
	name := from.Value.GetToken().Value
	n, ok := b.anchors[name]
	switch {
	case !ok && strings.HasPrefix(name, "."):
		b.failf(at.line, "YAML reads a bare * as an alias; write %s with the quotes", quote("*"+name))
	case !ok:
		b.failf(at.line, "the alias %s has no anchor; mark an earlier value with %s", quote("*"+name), quote("&"+name))
	case b.values <= maxValues:
		if b.values += n.size; b.values <= maxValues {
			n.key, n.line = at.key, at.line
			return n
		}
		b.failf(at.line, "aliases make the file more than %d values long; repeat less", maxValues)
	}
	return at
}

func (b *builder) pairs(from []*ast.MappingValueNode) []node {
	var own, merged []node
	lines := map[string]int{}
	for _, pair := range from {
		k := b.build(pair.Key, "")
		v := b.build(pair.Value, strings.ToLower(k.text))
		v.line = k.line
		first, repeated := lines[v.key]
		switch {
		case k.kind == broken:
		case k.kind != scalar:
			b.failf(k.line, `a key must be a word; write "key: value"`)
		case repeated:
			b.failf(k.line, "the key %s is already on line %d; keep one of them", quote(v.key), first)
		case pair.Key.IsMergeKey():
			lines[v.key], merged = k.line, b.merge(v)
		default:
			lines[v.key], own = k.line, append(own, v)
		}
	}
	for _, v := range merged {
		if _, ok := lines[v.key]; !ok {
			lines[v.key], own = v.line, append(own, v)
		}
	}
	return own
}

// merge returns the pairs that "<<" brings in, the strongest first.
func (b *builder) merge(n node) []node {
	sources := []node{n}
	if n.kind == list {
		sources = n.children
	}
	var pairs []node
	for _, s := range sources {
		if s.kind == mapping {
			pairs = append(pairs, s.children...)
		} else if s.kind != broken {
			b.failf(s.line, `"<<" merges only mappings; give it the alias of one`)
		}
	}
	return pairs
}
