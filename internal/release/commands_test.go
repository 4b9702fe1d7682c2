package release

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"meshflow/agent"
	"meshflow/controller"
	"meshflow/internal/testenv"
	"meshflow/lab"
)

var programs = map[string]func() int{
	"meshflow":            func() int { return agent.Main("test") },
	"meshflow-controller": func() int { return controller.Main("test") },
	"meshflow-lab":        lab.Main,
}

const probeFlag = "release-probe"

// rootCommand returns the command tree that a program's Main builds, and runs none of its commands.
// Cobra gives every program the flags of pflag.CommandLine, and passes the command to a flag's completion function.
func rootCommand(t *testing.T, main func() int) (root *cobra.Command) {
	args, flags := os.Args, pflag.CommandLine
	defer func() { os.Args, pflag.CommandLine = args, flags }()
	pflag.CommandLine = pflag.NewFlagSet("", pflag.ContinueOnError)
	pflag.String(probeFlag, "", "")
	complete := func(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
		root = cmd.Root()
		root.SetOut(io.Discard)
		root.SetErr(io.Discard)
		return nil, cobra.ShellCompDirectiveDefault
	}
	var registrar cobra.Command // completion functions are registered by flag, for all commands
	registrar.Flags().AddFlagSet(pflag.CommandLine)
	testenv.Check(t, registrar.RegisterFlagCompletionFunc(probeFlag, complete))
	os.Args = []string{"program", cobra.ShellCompRequestCmd, "--" + probeFlag, ""}
	if status := main(); status != 0 || root == nil {
		t.Fatalf("the program ended with status %d, and did not complete --%s", status, probeFlag)
	}
	return root
}

// The router's flags give their Go type. The name of one of meshflow's own types is no promise to users.
var ownFlagType = regexp.MustCompile(`^\*?\w+\.\w+$`)

func flagType(f *pflag.Flag) string {
	name := f.Value.Type()
	pkg, _, _ := strings.Cut(name, ".")
	if ownFlagType.MatchString(name) && !slices.Contains([]string{"time", "netip", "slog"}, pkg) {
		return "custom"
	}
	return name
}

// describe returns one line for each thing that a command, or one below it, accepts.
func describe(cmd *cobra.Command) (lines []string) {
	add := func(format string, args ...any) {
		lines = append(lines, cmd.CommandPath()+": "+fmt.Sprintf(format, args...))
	}
	for count := range 4 {
		if cmd.Runnable() && cmd.ValidateArgs(slices.Repeat([]string{"x"}, count)) == nil {
			add("arguments %d", count)
		}
	}
	for _, arg := range cmd.ValidArgs {
		add("argument %s", arg)
	}
	for _, alias := range cmd.Aliases {
		add("alias %s", alias)
	}
	cmd.InitDefaultHelpFlag()
	cmd.InitDefaultVersionFlag()
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if f.Name == probeFlag {
			return
		}
		add("--%s %s, default %q", f.Name, flagType(f), f.DefValue)
		if f.NoOptDefVal != "" {
			add("--%s alone means %s", f.Name, f.NoOptDefVal)
		}
		if f.Shorthand != "" {
			add("-%s means --%s", f.Shorthand, f.Name)
		}
	})
	for _, sub := range cmd.Commands() {
		if sub.Name() != cobra.ShellCompRequestCmd {
			lines = append(lines, describe(sub)...)
		}
	}
	return lines
}

func missing(released, current []string) []string {
	return slices.DeleteFunc(slices.Clone(released), func(line string) bool { return slices.Contains(current, line) })
}

func TestTheReleasedCommandLinesStillWork(t *testing.T) {
	t.Setenv("MESHFLOW_INSTANCE", "")
	t.Setenv("XDG_STATE_HOME", "/var/lib") // gives every user root's default --data-dir
	for name, main := range programs {
		current := describe(rootCommand(t, main))
		path := "testdata/commands/" + name + ".txt"
		if *record {
			writeRecord(t, path, []byte(strings.Join(current, "\n")+"\n"))
		}
		released, err := os.ReadFile(path)
		testenv.Check(t, err)
		for _, line := range missing(strings.Split(strings.TrimSpace(string(released)), "\n"), current) {
			t.Errorf("removed or changed: %s", line)
		}
	}
}

func TestCommandLineBreaksAreFound(t *testing.T) {
	sample := func(edit func(run *cobra.Command)) []string {
		root := &cobra.Command{Use: "p"}
		run := &cobra.Command{Use: "run", Args: cobra.MaximumNArgs(1), Run: func(*cobra.Command, []string) {}}
		run.Flags().IntP("port", "p", 698, "")
		root.AddCommand(run)
		edit(run)
		return describe(root)
	}
	released := sample(func(*cobra.Command) {})
	for name, edit := range map[string]func(*cobra.Command){
		"a renamed command": func(run *cobra.Command) { run.Use = "start" },
		"fewer arguments":   func(run *cobra.Command) { run.Args = cobra.NoArgs },
		"a removed flag":    func(run *cobra.Command) { run.ResetFlags() },
		"another default":   func(run *cobra.Command) { run.Flag("port").DefValue = "699" },
		"no short form":     func(run *cobra.Command) { run.Flag("port").Shorthand = "" },
		"another type": func(run *cobra.Command) {
			run.ResetFlags()
			run.Flags().Uint8P("port", "p", 0, "")
			run.Flag("port").DefValue = "698"
		},
	} {
		if len(missing(released, sample(edit))) == 0 {
			t.Errorf("%s goes unnoticed", name)
		}
	}
	if got := missing(released, sample(func(run *cobra.Command) { run.Flags().Bool("json", false, "") })); len(got) > 0 {
		t.Errorf("a new flag is taken for a break: %q", got)
	}
}
