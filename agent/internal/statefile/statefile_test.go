package statefile

import (
	"os"
	"path/filepath"
	"testing"

	"meshflow/internal/testenv"
)

func TestAnUnreadableFileIsSetAside(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	for _, text := range []string{"", `{"version":1,"state":[1,`, `{"version":2,"state":[1]}`, `{"version":1,"state":[1,"x"]}`} {
		testenv.Check(t, os.WriteFile(path, []byte(text), 0o600))
		if state, err := Load[[]int](path); err == nil || state != nil {
			t.Errorf("%s loads as %v, %v", text, state, err)
		}
		testenv.Check(t, Save(path, []int{7}))
		kept, _ := os.ReadFile(path + ".unread")
		if state, err := Load[[]int](path); err != nil || state[0] != 7 || string(kept) != text {
			t.Errorf("after %s: %v, %v, kept %q", text, state, err, kept)
		}
	}
}
