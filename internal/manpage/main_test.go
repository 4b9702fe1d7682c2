package main

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"meshflow/internal/testenv"
)

func helpOfSample(command []string) (string, error) {
	root := &cobra.Command{Use: "tool", Short: "Does things"}
	group := &cobra.Command{Use: "token", Short: "Manage tokens"}
	leaf := &cobra.Command{
		Use: "add NAME", Long: "Add one.\n\n.Dots and \\slashes stay.", Example: "  tool token add 'a b'",
		Run: func(*cobra.Command, []string) {},
	}
	leaf.Flags().String("valid-for", "1h", "expire after `TIME`")
	group.AddCommand(leaf)
	root.AddCommand(group)
	var text strings.Builder
	root.SetOut(&text)
	root.SetArgs(slices.Concat(command, []string{"--help"}))
	err := root.Execute()
	return text.String(), err
}

func TestGroffShowsEveryCommandAndFlag(t *testing.T) {
	testenv.Tools(t, "groff")
	page, err := manual("tool", "1.0", helpOfSample)
	testenv.Check(t, err)
	groff := exec.Command("groff", "-man", "-ww", "-Tascii", "-P-cbou")
	groff.Stdin = strings.NewReader(page)
	out, err := groff.CombinedOutput()
	testenv.Check(t, err)
	shown := strings.Join(strings.Fields(string(out)), " ")
	for _, want := range []string{
		"NAME tool - Does things", "tool token add NAME [flags] Add one. .Dots and \\slashes stay.",
		`--valid-for TIME expire after TIME (default "1h")`, "tool token add 'a b'",
	} {
		if !strings.Contains(shown, want) {
			t.Errorf("no %q in\n%s", want, out)
		}
	}
	if strings.Contains(shown, "warning") || strings.Contains(shown, "completion") {
		t.Errorf("%s", out)
	}
}
