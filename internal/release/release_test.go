// Package release has only tests. They check that the Go API and the command lines of the last release still work.
// testdata/README.md says how that release was recorded.
package release

import (
	"flag"
	"os"
	"path/filepath"
	"testing"

	"meshflow/internal/testenv"
)

var record = flag.Bool("record", false, "record this tree in testdata as the release, instead of checking it")

func writeRecord(t *testing.T, path string, content []byte) {
	t.Helper()
	testenv.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	testenv.Check(t, os.WriteFile(path, content, 0o644))
}
