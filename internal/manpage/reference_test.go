package main

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"meshflow/agent"
	"meshflow/controller"
	"meshflow/internal/testenv"
	"meshflow/lab"
)

//go:generate go test -count=1 -run TestCommandReferenceIsCurrent -update

var update = flag.Bool("update", false, "rewrite docs/commands.md")

// programVariable makes the test binary act as one of our programs, which saves building three.
const programVariable = "MANPAGE_PROGRAM"

func TestMain(m *testing.M) {
	switch os.Getenv(programVariable) {
	case "meshflow":
		os.Exit(agent.Main("devel"))
	case "meshflow-controller":
		os.Exit(controller.Main("devel"))
	case "meshflow-lab":
		os.Exit(lab.Main())
	}
	m.Run()
}

// runProgram returns what one of our programs prints. Its environment gives every user root's defaults.
func runProgram(t *testing.T, program string, arguments ...string) string {
	self, err := os.Executable()
	testenv.Check(t, err)
	cmd := exec.Command(self, arguments...)
	cmd.Env = []string{programVariable + "=" + program, "XDG_STATE_HOME=/var/lib"}
	output, err := cmd.Output()
	testenv.Check(t, err)
	return string(output)
}

const referenceIntroduction = `# Commands and flags

<!-- Generated from the programs' help by "go generate ./internal/manpage". Do not edit. -->

This page lists every command and flag of [meshflow](#meshflow), [meshflow-controller](#meshflow-controller) and
[meshflow-lab](#meshflow-lab). The same text is in each command's help and in the man pages.
[Configuration](configuration.md) describes the config files, and [Command output](cli.md) what the queries print.
`

func TestCommandReferenceIsCurrent(t *testing.T) {
	r := reference{t: t, keys: configKeys(t)}
	r.WriteString(referenceIntroduction)
	for _, program := range []string{"meshflow", "meshflow-controller", "meshflow-lab"} {
		r.describe([]string{program})
	}

	path := filepath.Join(testenv.ModuleDir(t), "docs", "commands.md")
	if *update {
		testenv.Check(t, os.WriteFile(path, []byte(r.String()), 0o644))
	}
	committed, err := os.ReadFile(path)
	testenv.Check(t, err)
	if string(committed) != r.String() {
		t.Error("docs/commands.md is out of date: run `go generate ./internal/manpage`")
	}
}

// A configKey is how the config files spell a flag of `meshflow run`.
type configKey struct{ toml, uci string }

// configKeys reads the keys, by flag, from the TOML that `meshflow run --check` prints.
func configKeys(t *testing.T) map[string]configKey {
	keys := map[string]configKey{}
	section := ""
	for line := range strings.Lines(runProgram(t, "meshflow", "run", "--check", "--mesh", "wlan0")) {
		if strings.HasPrefix(line, "[") {
			section = strings.Trim(line, "[]\n")
		}
		key, value, isSetting := strings.Cut(line, " = ")
		if !isSetting {
			continue
		}
		name := key
		if section != "" {
			name = section + "-" + key
			key = "[" + section + "] " + key
		}
		keyword := "option "
		if strings.HasPrefix(value, "[") {
			keyword = "list "
		}
		keys["--"+name] = configKey{toml: key, uci: keyword + strings.ReplaceAll(name, "-", "_")}
	}
	return keys
}

// A reference is docs/commands.md in the making.
type reference struct {
	strings.Builder
	t    *testing.T
	keys map[string]configKey
}

// describe writes the section of a program or a command, and then those of its subcommands.
func (r *reference) describe(command []string) {
	h := parseHelp(runProgram(r.t, command[0], slices.Concat(command[1:], []string{"--help"})...))
	name := strings.Join(command, " ")
	fmt.Fprintf(r, "\n#%s %s\n", strings.Repeat("#", len(command)), name)

	for paragraph := range strings.SplitSeq(strings.TrimSpace(strings.Join(h[""], "\n")), "\n\n") {
		if strings.HasPrefix(paragraph, "  ") {
			fmt.Fprintf(r, "\n```text\n%s\n```\n", paragraph)
		} else {
			fmt.Fprintf(r, "\n%s.\n", strings.TrimSuffix(markdownEscapes.Replace(paragraph), "."))
		}
	}
	fmt.Fprintf(r, "\nUsage: `%s`\n", strings.TrimSpace(h["Usage:"][0]))
	if examples := h["Examples:"]; len(examples) > 0 {
		r.WriteString("\n<!-- test: skip, it is an example from the help -->\n```sh\n")
		for _, line := range examples {
			fmt.Fprintln(r, strings.TrimSpace(line))
		}
		r.WriteString("```\n")
	}
	r.flagTable(slices.Concat(h["Flags:"], h["Global Flags:"]), name == "meshflow run")

	for _, subcommand := range h.commands() {
		r.describe(slices.Concat(command, []string{subcommand}))
	}
}

var (
	flagHelp        = regexp.MustCompile(`^ +((?:-\w, )?(--\S+)(?: \S+)?)  +(.*?)(?: \(default ([^)]*)\))?$`)
	markdownEscapes = strings.NewReplacer("|", `\|`, "<", `\<`, "*", `\*`)
)

func (r *reference) flagTable(lines []string, withKeys bool) {
	header := "\n| Flag | Default | Meaning |\n|---|---|---|\n"
	if withKeys {
		header = "\n| Flag | Default | Meaning | TOML | UCI |\n|---|---|---|---|---|\n"
	}
	for _, line := range lines {
		match := flagHelp.FindStringSubmatch(line)
		if match == nil {
			r.t.Fatalf("cannot read the help of a flag: %q", line)
		}
		usage, name, meaning, byDefault := match[1], match[2], match[3], strings.Trim(match[4], `"[]`)
		if name == "--help" {
			continue
		}
		cells := []string{code(usage), code(byDefault), markdownEscapes.Replace(meaning)}
		if withKeys {
			cells = append(cells, code(r.keys[name].toml), code(r.keys[name].uci))
		}
		fmt.Fprintf(r, "%s| %s |\n", header, strings.Join(cells, " | "))
		header = ""
	}
}

// code sets a text as code in a table's cell.
func code(text string) string {
	if text == "" {
		return ""
	}
	return "`" + strings.ReplaceAll(text, "|", `\|`) + "`"
}
