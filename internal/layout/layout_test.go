// Package layout_test holds the code to the tables in docs/internals/code.md, and to one rule of style that no linter has.
package layout_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"meshflow/internal/testenv"
)

// testHelpers are imported only by tests, and so have no row.
var testHelpers = []string{"agenttest", "fakemesh", "meshtest"}

type sourceFile struct {
	*ast.File
	dir    string // below the module
	isTest bool
}

func parseModule(t *testing.T) (files []sourceFile, positions *token.FileSet) {
	root := testenv.ModuleDir(t)
	positions = token.NewFileSet()
	testenv.Check(t, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && name != "." && (strings.HasPrefix(entry.Name(), ".") || entry.Name() == "node_modules") {
			return fs.SkipDir
		}
		if err != nil || !strings.HasSuffix(name, ".go") {
			return err
		}
		file, err := parser.ParseFile(positions, filepath.Join(root, name), nil, parser.ParseComments|parser.SkipObjectResolution)
		files = append(files, sourceFile{file, path.Dir(name), strings.HasSuffix(name, "_test.go")})
		return err
	}))
	return files, positions
}

type row struct {
	name     string
	imports  []string
	anyAbove bool
}

var quoted = regexp.MustCompile("`([^`]+)`")

// tables returns those with a column "Imports" under a heading of the page.
func tables(t *testing.T, heading string) (all [][]row) {
	page, err := os.ReadFile(filepath.Join(testenv.ModuleDir(t), "docs/internals/code.md"))
	testenv.Check(t, err)
	_, section, _ := strings.Cut(string(page), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for paragraph := range strings.SplitSeq(section, "\n\n") {
		lines := strings.Split(strings.TrimSpace(paragraph), "\n")
		if !strings.HasSuffix(lines[0], "| Imports |") {
			continue
		}
		var rows []row
		for _, line := range lines[2:] {
			cells := strings.Split(line, "|")
			r := row{name: strings.Trim(cells[1], " `"), anyAbove: strings.Contains(cells[3], "any above")}
			for _, match := range quoted.FindAllStringSubmatch(cells[3], -1) {
				r.imports = append(r.imports, match[1])
			}
			rows = append(rows, r)
		}
		all = append(all, rows)
	}
	return all
}

func names(rows []row) (all []string) {
	for _, r := range rows {
		all = append(all, r.name)
	}
	return all
}

// owner returns the row's name that a folder below root belongs to: its own or a parent's. Without one it is the folder itself.
func owner(dir, root string, known []string) (name string, belowRoot bool) {
	relative, belowRoot := strings.CutPrefix(dir, root)
	for parent := relative; parent != "."; parent = path.Dir(parent) {
		if slices.Contains(known, parent) {
			return parent, belowRoot
		}
	}
	return relative, belowRoot && !strings.HasPrefix(relative, "internal/")
}

// importGraph says for each package below root which others there it imports, tests aside.
func importGraph(files []sourceFile, root string, known []string) map[string]map[string]bool {
	graph := map[string]map[string]bool{}
	for _, file := range files {
		from, belowRoot := owner(file.dir, root, known)
		if !belowRoot || file.isTest || slices.Contains(testHelpers, from) {
			continue
		}
		if graph[from] == nil {
			graph[from] = map[string]bool{}
		}
		for _, spec := range file.Imports {
			dir, inModule := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), "meshflow/")
			if to, belowRoot := owner(dir, root, known); inModule && belowRoot && to != from {
				graph[from][to] = true
			}
		}
	}
	return graph
}

func TestImportsFollowTheTables(t *testing.T) {
	files, _ := parseModule(t)
	roots := map[string]string{"The top level": "", "The router": "agent/internal/", "The controller": "controller/internal/"}
	for heading, root := range roots {
		found := tables(t, heading)
		if len(found) == 0 {
			t.Fatalf("no table under %q", heading)
		}
		rows := found[len(found)-1]
		common := slices.Concat(found[:len(found)-1]...)
		known := names(slices.Concat(common, rows))
		graph := importGraph(files, root, known)
		if got, want := slices.Sorted(maps.Keys(graph)), slices.Sorted(slices.Values(known)); !slices.Equal(got, want) {
			t.Errorf("%s: the packages are\n%v\nand the table has\n%v", heading, got, want)
		}
		for at, r := range slices.Concat(rows, common) {
			imports := slices.DeleteFunc(slices.Sorted(maps.Keys(graph[r.name])), func(name string) bool {
				return slices.Contains(names(common), name)
			})
			if !r.anyAbove && !slices.Equal(imports, slices.Sorted(slices.Values(r.imports))) {
				t.Errorf("%s%s imports %v, and its row says %v", root, r.name, imports, r.imports)
			}
			for _, name := range imports {
				// A common package may import one further down only if that imports nothing itself.
				above := at < len(rows) && slices.Contains(names(rows[:at]), name) || at >= len(rows) && len(graph[name]) == 0
				if !above {
					t.Errorf("%s%s imports %s, which is not above it", root, r.name, name)
				}
			}
		}
	}
}

// Assigning in the initialiser hides a change of state in what reads as a question.
func TestNoInitialiserChangesState(t *testing.T) {
	files, positions := parseModule(t)
	for _, file := range files {
		for node := range ast.Preorder(file.File) {
			var initialiser ast.Stmt
			switch statement := node.(type) {
			case *ast.IfStmt:
				initialiser = statement.Init
			case *ast.SwitchStmt:
				initialiser = statement.Init
			}
			assignment, isAssignment := initialiser.(*ast.AssignStmt)
			declares := isAssignment && assignment.Tok == token.DEFINE
			if initialiser != nil && !declares && !ast.IsGenerated(file.File) {
				t.Errorf("%v: give this step a line of its own", positions.Position(initialiser.Pos()))
			}
		}
	}
}
