package config

import (
	"errors"
	"regexp"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"

	"customeredge/internal/terminal"
)

// These bound the parser's time and memory.
const (
	maxTokens = 1_000_000
	maxDepth  = 16   // lists and mappings inside each other
	maxKeys   = 256  // in one mapping
	maxScalar = 1024 // bytes in one key or value
)

// parseYAML returns the file's one document, which is nil if it is empty.
func (r *report) parseYAML(text string) (doc ast.Node, ok bool) {
	defer func() {
		// A daemon that reads its config again must outlive a bug in the parser.
		if recover() != nil {
			r.failf(1, "the YAML parser failed on this file; look for a stray anchor or bracket")
			doc, ok = nil, false
		}
	}()
	r.noteSecrets(text)
	if !r.checkCharacters(text) {
		return nil, false
	}
	tokens := lexer.Tokenize(text)
	if !r.checkTokens(tokens) || !r.checkShape(tokens) {
		return nil, false
	}
	file, err := parser.Parse(rejoinColons(tokens), 0, parser.AllowDuplicateMapKey())
	if err != nil {
		r.syntaxError(text, err)
		return nil, false
	}
	for _, d := range file.Docs {
		if d.Body == nil || d.Body.Type() == ast.DirectiveType {
			continue
		}
		if doc != nil {
			r.failf(lineOf(d.Body), `a second YAML document starts here; remove the "---" or "..." above it`)
			return nil, false
		}
		doc = d.Body
	}
	return doc, true
}

// rejoinColons undoes a fault of the lexer, which in {a: [192.0.2.1:53]} takes
// the second colon for the end of a key although no space follows it.
func rejoinColons(tokens token.Tokens) token.Tokens {
	var (
		joined token.Tokens
		open   []token.Type
	)
	plain := func(t *token.Token) bool { return t.Indicator == token.NotIndicator && t.Type != token.InvalidType }
	for i := 0; i < len(tokens); i++ {
		t := tokens[i]
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			open = append(open, t.Type)
		case token.SequenceEndType, token.MappingEndType:
			open = open[:max(len(open)-1, 0)]
		case token.MappingValueType:
			inList := len(open) > 0 && open[len(open)-1] == token.SequenceStartType
			if !inList || t.Next == nil || !plain(t.Next) || !strings.HasPrefix(t.Next.Origin, t.Next.Value) {
				break
			}
			text, at := ":"+t.Next.Value, t.Position
			if before := joined[len(joined)-1]; plain(before) {
				text, at = before.Value+text, before.Position
				joined = joined[:len(joined)-1]
			}
			t = token.String(text, text, at)
			i++
		}
		joined.Add(t)
	}
	return joined
}

func (r *report) checkTokens(tokens token.Tokens) bool {
	for i, t := range tokens {
		switch {
		case i == maxTokens:
			r.failf(t.Position.Line, "the file has more than %d words and signs; share repeated rules through anchors", maxTokens)
			return false
		case t.Type == token.CommentType, t.Type == token.InvalidType:
			continue
		case t.Type == token.TagType:
			r.failf(t.Position.Line, "the YAML tag %s has no meaning here; remove it", quote(t.Value))
			return false
		case t.Type == token.AnchorType && i >= 2 && tokens[i-2].Type == token.AnchorType:
			r.failf(t.Position.Line, "one anchor follows another; keep one of them")
			return false
		case len(t.Value) > maxScalar:
			r.failf(t.Position.Line, "%s is longer than %d bytes; look for a missing quote, comma or colon", quote(t.Value), maxScalar)
			return false
		}
		if t.Indicator == token.QuotedScalarIndicator {
			continue
		}
		for _, c := range t.Value {
			if what := lookalike(c); what != "" {
				r.failf(t.Position.Line, "%s has %s (%U); type it again in plain ASCII", quote(t.Value), what, c)
				return false
			}
		}
	}
	return true
}

// checkShape enforces maxDepth and maxKeys before the parser sees the tokens.
func (r *report) checkShape(tokens token.Tokens) bool {
	type block struct{ column, keys int }
	type bracket struct {
		isMapping bool
		keys      int
	}
	var (
		blocks   []block
		brackets []bracket
	)
	enter := func(column int) *block {
		for len(blocks) > 0 && blocks[len(blocks)-1].column > column {
			blocks = blocks[:len(blocks)-1]
		}
		if len(blocks) == 0 || blocks[len(blocks)-1].column < column {
			blocks = append(blocks, block{column: column})
		}
		return &blocks[len(blocks)-1]
	}
	for _, t := range tokens {
		switch {
		case t.Type == token.SequenceStartType, t.Type == token.MappingStartType:
			brackets = append(brackets, bracket{isMapping: t.Type == token.MappingStartType})
		case t.Type == token.SequenceEndType, t.Type == token.MappingEndType:
			brackets = brackets[:max(len(brackets)-1, 0)]
		case t.Type == token.SequenceEntryType, t.Type == token.MappingKeyType:
			enter(t.Position.Column)
		case t.NextType() != token.MappingValueType:
		case len(brackets) > 0:
			b := &brackets[len(brackets)-1]
			if b.keys++; b.isMapping && b.keys > maxKeys {
				r.failf(t.Position.Line, "a mapping has more than %d keys; remove some", maxKeys)
				return false
			}
		default:
			b := enter(t.Position.Column)
			if b.keys++; b.keys > maxKeys {
				r.failf(t.Position.Line, `a mapping has more than %d keys; start each item of a list with "- "`, maxKeys)
				return false
			}
		}
		if len(blocks)+len(brackets) > maxDepth {
			r.failf(t.Position.Line, "values are nested more than %d deep; look for a bracket left open", maxDepth)
			return false
		}
	}
	return true
}

var bareIPv6 = regexp.MustCompile(`(^|[^"'])\[[0-9a-fA-F:.]+\]:\d`)

func (r *report) syntaxError(text string, err error) {
	line, message := 1, err.Error()
	if e, ok := errors.AsType[yaml.Error](err); ok && e.GetToken() != nil {
		line, message = e.GetToken().Position.Line, e.GetMessage()
	}
	lines := strings.Split(text, "\n")
	line = min(max(line, 1), len(lines))
	source := lines[line-1]

	remedy := `check the indentation, brackets, quotes and the space after ":", here and on the line above`
	switch {
	case strings.HasPrefix(strings.TrimLeft(source, " "), "\t"):
		remedy = "indent with spaces, not tabs"
	case strings.HasPrefix(source, "```"):
		remedy = "remove the lines of backquotes, which came from a Markdown page"
	case bareIPv6.MatchString(source):
		remedy = `put an IPv6 address with a port in quotes, as in "[2001:db8::1]:53"`
	}
	r.failf(line, "invalid YAML: %s; %s", terminal.Quote(message), remedy)
}

func lineOf(n ast.Node) int { return n.GetToken().Position.Line }
