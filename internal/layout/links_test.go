package layout

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

var (
	fencedBlock = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	codeSpan    = regexp.MustCompile("`[^`]*`")
	linkTarget  = regexp.MustCompile(`\]\(([^)\s]+)[^)]*\)`)
	headingLine = regexp.MustCompile(`(?m)^#+ +(.*)`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
)

func TestLinksResolve(t *testing.T) {
	for _, link := range brokenLinks(t, os.DirFS(root)) {
		t.Errorf("%s leads nowhere", link)
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	got := brokenLinks(t, fstest.MapFS{
		"a.md":      {Data: []byte("# Top\n[a](#top) [b](docs) [c](docs/b.md#1-ces-init-1) [d](https://example.com/) `[e](code)` [f](b.md) [g](#gone)")},
		"docs/b.md": {Data: []byte("# 1. `ces init`\n## 1. `ces init`\n```sh\n# comment\n```\n[h](../a.md#top) [i](#comment)")},
	})
	if want := []string{"a.md: b.md", "a.md: #gone", "docs/b.md: #comment"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

// brokenLinks returns the relative links in Markdown files whose file or heading does not exist.
func brokenLinks(t *testing.T, tree fs.FS) (broken []string) {
	t.Helper()
	err := fs.WalkDir(tree, ".", func(page string, entry fs.DirEntry, err error) error {
		if (page == "bin" || page == ".git") && entry.IsDir() {
			return fs.SkipDir
		}
		if err != nil || path.Ext(page) != ".md" {
			return err
		}
		text, err := prose(tree, page)
		for _, link := range linkTarget.FindAllStringSubmatch(codeSpan.ReplaceAllString(text, ""), -1) {
			if target := link[1]; !strings.Contains(target, ":") && !resolves(tree, page, target) {
				broken = append(broken, page+": "+target)
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return broken
}

func resolves(tree fs.FS, page, target string) bool {
	file, anchor, hasAnchor := strings.Cut(target, "#")
	if file != "" {
		page = path.Join(path.Dir(page), file)
	}
	if !hasAnchor {
		_, err := fs.Stat(tree, page)
		return err == nil
	}
	text, err := prose(tree, page)
	return err == nil && slices.Contains(anchors(text), anchor)
}

// prose returns a page without its code blocks.
func prose(tree fs.FS, page string) (string, error) {
	text, err := fs.ReadFile(tree, page)
	return fencedBlock.ReplaceAllString(string(text), ""), err
}

// anchors names each heading as GitHub does.
func anchors(text string) (names []string) {
	seen := make(map[string]int)
	for _, heading := range headingLine.FindAllStringSubmatch(text, -1) {
		plain := linkTarget.ReplaceAllString(strings.ToLower(heading[1]), "")
		name := strings.ReplaceAll(notInAnchor.ReplaceAllString(plain, ""), " ", "-")
		if repeats := seen[name]; repeats > 0 {
			names = append(names, fmt.Sprint(name, "-", repeats))
		} else {
			names = append(names, name)
		}
		seen[name]++
	}
	return names
}
