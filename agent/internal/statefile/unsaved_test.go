package statefile

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"meshflow/internal/testenv"
)

func TestAFailedSaveIsListedUntilARetryWritesTheLatestState(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "later")
	kept, removed := filepath.Join(dir, "kept"), filepath.Join(dir, "removed")
	if Save(kept, 1) == nil || Save(kept, 2) == nil || Save(removed, 3) == nil {
		t.Fatal("saving without a folder succeeds")
	}
	testenv.Check(t, Remove(removed))
	Retry()
	failures := Failures()
	if len(failures) != 1 || failures[0].Path != kept || !errors.Is(failures[0].Err, os.ErrNotExist) {
		t.Errorf("failures: %v", failures)
	}

	testenv.Check(t, os.Mkdir(dir, 0o700))
	Retry()
	state, err := Load[int](kept)
	files, _ := os.ReadDir(dir)
	if state != 2 || err != nil || len(files) != 1 || len(Failures()) > 0 {
		t.Errorf("state %d, %v; files %v; failures %v", state, err, files, Failures())
	}
}
