package ctrlclient

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshflow/internal/testenv"
)

func TestAHubOnTheMeshIsWarnedOfOnce(t *testing.T) {
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	testenv.Check(t, err)
	t.Cleanup(func() { _ = log.Close() })
	r := newTestSwitch(t)
	r.lockAndCommit(func() { r.config.Log = slog.New(slog.NewTextHandler(log, nil)) })
	controller := r.controller()()
	for _, step := range []struct {
		flow     string
		warnings int
	}{
		{"in_port=1 actions=FLOOD", 0},
		{"in_port=1001 actions=NORMAL", 0},
		{"in_port=1001 actions=FLOOD", 1},
		{"in_port=LOCAL actions=FLOOD", 1},
	} {
		r.call(controller, r.flow(step.flow))
		text, err := os.ReadFile(log.Name())
		if err != nil || strings.Count(string(text), "floods the mesh") != step.warnings {
			t.Errorf("after %s the log is %q, %v", step.flow, text, err)
		}
	}
}
