package statefile

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshflow/internal/testenv"
)

func TestAFailedSaveIsListedUntilARetryWritesTheLatestState(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "later")
	store := NewStore(filepath.Join(dir, "a"), slog.New(slog.DiscardHandler))
	kept, removed := Open[int](store, ".kept"), Open[int](store, ".removed")
	kept.Save(1)
	kept.Save(2)
	removed.Save(3)
	if len(store.Unsaved()) != 2 {
		t.Fatalf("saving without a folder leaves %v", store.Unsaved())
	}
	removed.Remove()
	store.Retry()
	unsaved := store.Unsaved()
	if len(unsaved) != 1 || unsaved[0].Path != kept.path || !strings.Contains(unsaved[0].Error, "no such file") {
		t.Errorf("unsaved: %v", unsaved)
	}

	testenv.Check(t, os.Mkdir(dir, 0o700))
	store.Retry()
	files, _ := os.ReadDir(dir)
	if state := kept.Load(); state != 2 || len(files) != 1 || len(store.Unsaved()) > 0 {
		t.Errorf("state %d; files %v; unsaved %v", state, files, store.Unsaved())
	}
}
