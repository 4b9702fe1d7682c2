package statefile

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshflow/agent/internal/actor"
	"meshflow/internal/testenv"
)

func TestAnUnreadableFileIsSetAside(t *testing.T) {
	for _, text := range []string{"", `{"version":1,"state":[1,`, `{"version":2,"state":[1]}`, `{"version":1,"state":[1,"x"]}`} {
		var log strings.Builder
		file := Open[[]int](NewStore(filepath.Join(t.TempDir(), "a"), slog.New(slog.NewTextHandler(&log, nil))), ".list")
		testenv.Check(t, os.WriteFile(file.path, []byte(text), 0o600))
		if state := file.Load(); state != nil || !strings.Contains(log.String(), "a.list is set aside") {
			t.Errorf("%s loads as %v, and logs %q", text, state, &log)
		}
		file.Save([]int{7})
		kept, _ := os.ReadFile(file.path + ".unread")
		if state := file.Load(); len(state) != 1 || state[0] != 7 || string(kept) != text {
			t.Errorf("after %s: %v, kept %q", text, state, kept)
		}
	}
}

func TestAFileOutlastsOnlyAHandOver(t *testing.T) {
	for cause, want := range map[error]int{actor.ErrHandOver: 7, context.Canceled: 0} {
		file := Open[int](NewStore(filepath.Join(t.TempDir(), "a"), slog.New(slog.DiscardHandler)), ".number")
		file.Save(7)
		ctx, cancel := context.WithCancelCause(t.Context())
		cancel(cause)
		file.Release(ctx)
		if got := file.Load(); got != want {
			t.Errorf("after %v the file holds %d", cause, got)
		}
	}
}
