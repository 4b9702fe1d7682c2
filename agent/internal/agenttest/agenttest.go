// Package agenttest sets up what a service needs, so that tests can run it without the daemon.
package agenttest

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/statefile"
	"meshflow/internal/testenv"
)

// Log discards everything.
var Log = slog.New(slog.DiscardHandler)

// Config returns the settings of `meshflow run` with some flags.
func Config(t *testing.T, flags string) *config.Config {
	c, set := config.New()
	testenv.Check(t, set.Parse(strings.Fields(flags)))
	return c
}

// Store returns a new one with some files, each given by its extension and then its content.
func Store(t *testing.T, files ...string) *statefile.Store {
	store := statefile.NewStore(filepath.Join(t.TempDir(), "default"), Log)
	for i := 0; i < len(files); i += 2 {
		testenv.Check(t, os.WriteFile(store.Path(files[i]), []byte(files[i+1]), 0o600))
	}
	return store
}

// Read returns the content of a store's file, or "" if there is none.
func Read(store *statefile.Store, extension string) string {
	text, _ := os.ReadFile(store.Path(extension))
	return string(text)
}

// RoundTrip shows that the files of one kind that releases have written open whole:
// what transfer loads from one store and saves to another must be the same bytes.
func RoundTrip(t *testing.T, extension string, transfer func(from, to *statefile.Store)) {
	paths, _ := filepath.Glob(filepath.Join(testenv.ModuleDir(t), "agent/testdata/release-*/*/default"+extension))
	if len(paths) == 0 {
		t.Fatalf("no release has left a file %s", extension)
	}
	for _, path := range paths {
		want, err := os.ReadFile(path)
		testenv.Check(t, err)
		to := Store(t)
		transfer(Store(t, extension, string(want)), to)
		if got := Read(to, extension); got != string(want) {
			t.Errorf("%s holds\n%s\nand is saved as\n%s", path, want, got)
		}
	}
}
