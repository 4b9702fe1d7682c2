package main

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"meshflow/internal/testenv"
)

var (
	fencedBlock     = regexp.MustCompile("(?ms)^ *```.*?^ *```$")
	markdownLink    = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	markdownHeading = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnchor     = regexp.MustCompile(`[^\pL\pN _-]`)
)

// readProse returns a Markdown file without its fenced blocks, or "" if there is no such file.
func readProse(root fs.FS, file string) string {
	text, _ := fs.ReadFile(root, file)
	return fencedBlock.ReplaceAllString(string(text), "")
}

// anchors returns the anchors that GitHub gives to the headings of a text.
func anchors(text string) (names []string) {
	for _, match := range markdownHeading.FindAllStringSubmatch(text, -1) {
		names = append(names, strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-"))
	}
	return names
}

// brokenLinks returns the relative links of a file that lead to no file or no heading.
func brokenLinks(root fs.FS, file string) (broken []string) {
	for _, match := range markdownLink.FindAllStringSubmatch(readProse(root, file), -1) {
		link := match[1]
		if strings.Contains(link, "://") {
			continue
		}
		relative, anchor, _ := strings.Cut(link, "#")
		target := file
		if relative != "" {
			target = path.Join(path.Dir(file), relative)
		}
		_, err := fs.Stat(root, target)
		if err != nil || anchor != "" && !slices.Contains(anchors(readProse(root, target)), anchor) {
			broken = append(broken, link)
		}
	}
	return broken
}

func markdownFiles(t *testing.T, root fs.FS) (files []string) {
	for _, pattern := range []string{"*.md", "docs/*.md", "docs/*/*.md"} {
		matches, err := fs.Glob(root, pattern)
		testenv.Check(t, err)
		files = append(files, matches...)
	}
	return files
}

func TestLinksResolve(t *testing.T) {
	root := os.DirFS(testenv.ModuleDir(t))
	for _, file := range markdownFiles(t, root) {
		for _, link := range brokenLinks(root, file) {
			t.Errorf("%s: the link %s leads nowhere", file, link)
		}
	}
}

func TestReadmeListsEveryPage(t *testing.T) {
	root := os.DirFS(testenv.ModuleDir(t))
	readme := readProse(root, "README.md")
	for _, file := range markdownFiles(t, root) {
		if strings.HasPrefix(file, "docs/") && !strings.Contains(readme, "]("+file+")") {
			t.Errorf("README.md has no link to %s", file)
		}
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	root := fstest.MapFS{
		"a.md":      {Data: []byte("# When /run is `full`\n```\n# comment\n```\n")},
		"docs/b.md": {Data: []byte("# B\n[1](../a.md#when-run-is-full) [2](#b) [3](https://example.org) [4](a.md) [5](../a.md#comment)")},
	}
	if got := brokenLinks(root, "docs/b.md"); !slices.Equal(got, []string{"a.md", "../a.md#comment"}) {
		t.Error(got)
	}
}
