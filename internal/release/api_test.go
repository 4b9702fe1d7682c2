package release

import (
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"

	"meshflow/internal/testenv"
)

const (
	module = "meshflow"
	apiDir = "testdata/api"
)

// A tree gives the types of this checkout's packages, from the compiler's export data.
type tree struct {
	types.Importer
	importable []string // the paths of the packages that other modules can import
}

func loadTree(t *testing.T) tree {
	var loaded tree
	for line := range strings.Lines(goList(t, "-f", "{{if .GoFiles}}{{.ImportPath}} {{.Name}}{{end}}", module+"/...")) {
		path, name, _ := strings.Cut(strings.TrimSpace(line), " ")
		if name != "main" && !slices.Contains(strings.Split(path, "/"), "internal") {
			loaded.importable = append(loaded.importable, path)
		}
	}
	flags := []string{"-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}
	exportFiles := map[string]string{}
	addExports := func(paths ...string) {
		for line := range strings.Lines(goList(t, slices.Concat(flags, paths)...)) {
			path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
			exportFiles[path] = file
		}
	}
	addExports(loaded.importable...)
	loaded.Importer = importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		if exportFiles[path] == "" { // the release may have imported a package that the tree no longer does
			addExports(path)
		}
		return os.Open(exportFiles[path])
	})
	return loaded
}

func goList(t *testing.T, args ...string) string {
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), "go", append([]string{"list"}, args...)...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("go list: %v\n%s", err, &stderr)
	}
	return string(out)
}

// typeCheck reads the declarations of a package. Its imports are today's packages, so a type
// that has been renamed there, with an alias for the old name, is the same type on both sides.
func typeCheck(path, source string, imports types.Importer) (*types.Package, error) {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, path, source, 0)
	if err != nil {
		return nil, err
	}
	config := types.Config{Importer: imports, IgnoreFuncBodies: true}
	return config.Check(path, files, []*ast.File{file}, nil)
}

// apiBreaks lists the changes that would break a user of the released package.
func apiBreaks(released, current *types.Package) (breaks []string) {
	for _, change := range apidiff.Changes(released, current).Changes {
		if !change.Compatible {
			breaks = append(breaks, change.Message)
		}
	}
	// apidiff ignores struct tags, but they are the names in JSON.
	for _, name := range released.Scope().Names() {
		currentTags := structTags(current.Scope().Lookup(name))
		for field, want := range structTags(released.Scope().Lookup(name)) {
			if got, exists := currentTags[field]; exists && got != want {
				breaks = append(breaks, fmt.Sprintf("%s.%s: tag changed from %#q to %#q", name, field, want, got))
			}
		}
	}
	return breaks
}

// structTags returns the tag of each exported field of a struct type, promoted fields included.
func structTags(object types.Object) map[string]string {
	tags := map[string]string{}
	if object == nil || !object.Exported() {
		return tags
	}
	// Breadth first, since a field hides those of the same name that lie deeper.
	queue := []types.Type{object.Type()}
	for i := 0; i < len(queue); i++ {
		fields, _ := queue[i].Underlying().(*types.Struct)
		for j := 0; fields != nil && j < fields.NumFields(); j++ {
			field := fields.Field(j)
			if _, hidden := tags[field.Name()]; field.Exported() && !hidden {
				tags[field.Name()] = fields.Tag(j)
			}
			if field.Embedded() {
				queue = append(queue, field.Type())
			}
		}
	}
	return tags
}

func TestTheReleasedAPIStillWorks(t *testing.T) {
	current := loadTree(t)
	if *record {
		recordAPI(t, current)
	}
	files, _ := filepath.Glob(apiDir + "/*.txt") // the pattern is valid
	if len(files) == 0 {
		t.Fatal("no package is recorded in", apiDir)
	}
	for _, file := range files {
		path := module + "/" + strings.ReplaceAll(strings.TrimSuffix(filepath.Base(file), ".txt"), ".", "/")
		if !slices.Contains(current.importable, path) {
			t.Errorf("%s: package removed", path)
			continue
		}
		source, err := os.ReadFile(file)
		testenv.Check(t, err)
		released, err := typeCheck(path, string(source), current)
		if err != nil {
			t.Errorf("%s uses something that was removed or changed: %v", file, err)
			continue
		}
		pkg, err := current.Import(path)
		testenv.Check(t, err)
		for _, message := range apiBreaks(released, pkg) {
			t.Errorf("%s: %s", path, message)
		}
	}
}

func recordAPI(t *testing.T, current tree) {
	testenv.Check(t, os.RemoveAll(apiDir))
	for _, path := range current.importable {
		pkg, err := current.Import(path)
		testenv.Check(t, err)
		source, err := declarations(pkg)
		testenv.Check(t, err)
		name := strings.ReplaceAll(strings.TrimPrefix(path, module+"/"), "/", ".")
		writeRecord(t, filepath.Join(apiDir, name+".txt"), source)
	}
}

// Each edit of a sample package goes the way of the real ones: recorded, read back, and compared.
func TestAPIBreaksAreFound(t *testing.T) {
	const sample = `package p
		const Port = 698
		const Third float64 = 1.0 / 3
		var ErrFull error
		type Kind uint8
		type Router interface{ Route(to string) Kind }
		type header struct{ Size int "json:\"size\"" }
		func (header) Len() int
		type Link struct { header; Cost int "json:\"cost\""; seen bool }
		func (l Link) Up() bool
		func (l *Link) Set(cost int)
		type Table struct{ rows []Link }
		type Timed[T any] struct{ Value T }
		func (t Timed[T]) Get() T
		func Dial(port int) (*Link, error)`
	original, err := typeCheck("p", sample, nil)
	testenv.Check(t, err)
	recorded, err := declarations(original)
	testenv.Check(t, err)
	released, err := typeCheck("p", string(recorded), nil)
	testenv.Check(t, err)

	for _, edit := range []struct{ from, to, want string }{
		{"func Dial", "func dial", "Dial: removed"},
		{"var ErrFull", "var ErrNoRoom", "ErrFull: removed"},
		{"Dial(port int)", "Dial(port uint16)", "Dial: changed"},
		{"Set(cost int)", "Set(cost int) error", "Set: changed"},
		{"(l Link) Up", "(l *Link) Up", "Up: removed"},
		{"(header) Len", "(header) len", "Len"},
		{"Get() T", "Get() *T", "Get: changed"},
		{"Cost int", "Metric int", "Cost: removed"},
		{"Size int", "Size uint", "Size: changed"},
		{"698", "699", "Port: value changed"},
		{"Kind uint8", "Kind string", "Kind: changed"},
		{`"cost`, `"metric`, "Link.Cost: tag changed"},
		{`"size`, `"length`, "Link.Size: tag changed"},
		{"string) Kind }", "string) Kind; Close() }", "Close: added"},
		{"seen bool", "seen []bool", "comparable"},

		{"package p", "package p; func Listen()", ""},
		{"seen bool", "Delay int", ""},
		{"rows []Link", "index map[int]Link", ""},
		{"Dial(port int)", "Dial(to int)", ""},
		{"type Kind uint8", "type Class uint8; type Kind = Class", ""},
	} {
		current, err := typeCheck("p", strings.Replace(sample, edit.from, edit.to, 1), nil)
		testenv.Check(t, err)
		got := strings.Join(apiBreaks(released, current), "\n")
		if !strings.Contains(got, edit.want) || edit.want == "" && got != "" {
			t.Errorf("%s to %s: got %q, want %q", edit.from, edit.to, got, edit.want)
		}
	}
}
