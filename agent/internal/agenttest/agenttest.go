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
