package agent

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"meshflow/agent/internal/cli"
	"meshflow/internal/testenv"
)

func TestTheExampleConfigLoadsWithAndWithoutItsCommentedSettings(t *testing.T) {
	example, err := os.ReadFile("../packaging/meshflow.toml")
	testenv.Check(t, err)
	for want, text := range map[string][]byte{
		"mesh = []":        example,
		"mesh = ['wlan0']": regexp.MustCompile(`(?m)^#(\w)`).ReplaceAll(example, []byte("$1")),
	} {
		path := filepath.Join(t.TempDir(), "meshflow.toml")
		testenv.Check(t, os.WriteFile(path, text, 0o600))
		var settings strings.Builder
		command := cli.Command("test")
		command.SetArgs([]string{"config", path})
		command.SetOut(&settings)
		testenv.Check(t, command.Execute())
		if !strings.Contains(settings.String(), want) {
			t.Errorf("no %q in:\n%s", want, &settings)
		}
	}
}
