package lab_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"meshflow/internal/testenv"
)

var manualTimeout = flag.Duration("manual-timeout", time.Minute, "how long a command of the manual may take to print what the page shows")

// TestManualExamples runs each page from top to bottom, in an example network of its own.
func TestManualExamples(t *testing.T) {
	testenv.Root(t)
	testenv.Tools(t, "bash", "curl", "ip", "jq", "nft", "nsenter", "openssl", "ovs-ofctl", "ping", "ps", "traceroute", "unshare")
	t.Parallel()
	pages := readManual(t)
	functions := shellFunctions(pages)

	// The pages mostly wait, so they share this test's place among the parallel tests. More
	// than a few at a time would starve the routers while they load their BPF programs.
	slots := make(chan struct{}, 6)
	var running sync.WaitGroup
	for _, page := range pages {
		if !slices.ContainsFunc(page.examples, func(e manualExample) bool { return e.isShell() && !e.skip }) {
			continue
		}
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			t.Run(filepath.Base(page.path), func(t *testing.T) {
				session := manualSession{manualNetwork: newManualNetwork(t), functions: functions}
				for _, example := range page.examples {
					session.runExample(example)
				}
			})
		})
	}
	running.Wait()
}

var shellFunction = regexp.MustCompile(`(?ms)^\w+\(\) \{\n.*?^\}\n`)

// shellFunctions returns the functions that the manual defines. One page may use those of another.
func shellFunctions(pages []manualPage) (functions string) {
	for _, page := range pages {
		for _, example := range page.examples {
			if example.language == "sh" && !example.skip {
				functions += strings.Join(shellFunction.FindAllString(example.text, -1), "")
			}
		}
	}
	return functions
}

// A manualSession runs the examples of one page.
type manualSession struct {
	*manualNetwork
	functions string
}

func (s manualSession) runExample(e manualExample) {
	for _, machine := range e.fileMachines {
		s.mustRun(machine, fmt.Sprintf("cat >%s <<'END-OF-FILE'\n%sEND-OF-FILE", e.filePath, e.text))
	}
	if e.skip || !e.isShell() {
		return
	}
	e.text = shellFunction.ReplaceAllString(e.text, "")
	for _, command := range e.commands() {
		for _, machine := range command.machines {
			if e.keepsRunning || strings.HasSuffix(command.line, "&") {
				s.startDaemon(e, machine, command)
			} else {
				s.runCommand(e, machine, command)
			}
		}
	}
}

// shellJob is %1, %2 and so on. Each command has a shell of its own, so startDaemon keeps the jobs' process ids in a file.
var shellJob = regexp.MustCompile(` %(\d)\b`)

// runCommand repeats a command until it has the exit status and the output that the page shows.
func (s manualSession) runCommand(e manualExample, machine string, c manualCommand) {
	script := s.functions + shellJob.ReplaceAllString(c.line, " $$(sed -n ${1}p .jobs)")
	s.poll(e, machine, c, func() (string, bool) {
		printed, err := s.run(machine, script)
		matches := (err != nil) == e.fails && outputMatches(printed(), c.output, e.numbersVary)
		return fmt.Sprintf("%s(error: %v)", printed(), err), matches
	})
}

// startDaemon starts a command once, and waits until its output begins as the page shows.
func (s manualSession) startDaemon(e manualExample, machine string, c manualCommand) {
	printed, err := s.run(machine, strings.TrimSuffix(c.line, "&")+" &\necho $! >>.jobs")
	testenv.Check(s.t, err)
	s.t.Cleanup(func() {
		if s.t.Failed() {
			s.t.Logf("%s# %s\n%s", machine, c.line, printed())
		}
	})
	s.poll(e, machine, c, func() (string, bool) {
		return printed(), outputMatches(printed(), c.output+"\n...", e.numbersVary)
	})
}

// poll reports the first and the last output of a command that never matches. The page then goes on
// with a short timeout, so that one run shows all that is out of date.
func (s manualSession) poll(e manualExample, machine string, c manualCommand, try func() (output string, matches bool)) {
	timeout := *manualTimeout
	if s.t.Failed() {
		timeout = min(timeout, 5*time.Second)
	}
	deadline := time.Now().Add(timeout)
	first, matches := try()
	last := first
	for !matches && time.Now().Before(deadline) {
		time.Sleep(300 * time.Millisecond)
		last, matches = try()
	}
	if !matches {
		s.t.Errorf("%s: %s# %s\n--- the page shows\n%s--- first\n%s\n--- last\n%s", e.where, machine, c.line, c.output, first, last)
	}
}

// TestManualExamplesAreCovered checks the blocks that TestManualExamples does not run. It needs no root.
func TestManualExamplesAreCovered(t *testing.T) {
	skipWithoutPrograms(t)
	t.Parallel()
	for _, page := range readManual(t) {
		for _, e := range page.examples {
			if err := checkExample(t, e); err != nil {
				t.Errorf("%s: %v", e.where, err)
			}
		}
	}
}

func skipWithoutPrograms(t *testing.T) {
	if testing.Short() {
		t.Skip("needs the programs, which -short does not build")
	}
}

func checkExample(t *testing.T, e manualExample) error {
	if e.skip {
		return parseCommands(e)
	}
	switch e.language {
	case "sh":
		return nil
	case "console":
		if at := consolePrompt.FindStringIndex(e.text); at == nil || at[0] != 0 {
			return fmt.Errorf("the block does not begin with a prompt:\n%s", e.text)
		}
		return nil
	case "toml", "uci", "conf":
		path := filepath.Join(t.TempDir(), "example")
		testenv.Check(t, os.WriteFile(path, []byte(e.text), 0o600))
		return runProgram("meshflow", "config", path)
	case "json":
		return json.Unmarshal([]byte(e.text), new(any))
	case "text":
		if consolePrompt.MatchString(e.text) || ourCommand.MatchString(e.text) {
			return fmt.Errorf("commands belong in a block of sh or console:\n%s", e.text)
		}
		return nil
	}
	return fmt.Errorf("no test covers a block of %q: give it another language, or mark it with `<!-- test: skip, REASON -->`", e.language)
}

var (
	ourCommand = regexp.MustCompile(`(?m)^(?:sudo )?(?:\S*bin/)?(meshflow(?:-controller|-lab)?) ([a-z]+)([^|;&>#\n]*)`)
	shellWord  = regexp.MustCompile(`'[^']*'|"[^"]*"|\S+`)
)

// parseCommands has our programs parse the commands of an example that is not run.
// With --help they look the command up and check its flags and their values, but do nothing.
func parseCommands(e manualExample) error {
	if e.language == "" || e.language == "text" {
		return nil
	}
	for _, command := range e.commands() {
		match := ourCommand.FindStringSubmatch(command.line)
		if match == nil {
			continue
		}
		arguments := []string{match[2], "--help"}
		for _, word := range shellWord.FindAllString(match[3], -1) {
			arguments = append(arguments, strings.Trim(word, `'"`))
		}
		if err := runProgram(match[1], arguments...); err != nil {
			return err
		}
	}
	return nil
}

func runProgram(program string, arguments ...string) error {
	if output, err := exec.Command(program, arguments...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s %q: %w: %s", program, arguments, err, output)
	}
	return nil
}

func TestManualCheckRefusesFaultyExamples(t *testing.T) {
	skipWithoutPrograms(t)
	t.Parallel()
	for _, text := range []string{
		"<!-- test: skip, no radio -->\n```sh\nsudo meshflow run --mesh wlan0 --hook never\n```",
		"<!-- test: skip, no radio -->\n```console\nhome# meshflow neighbours-of-mine\n```",
		"```toml\nmeshes = [\"wlan0\"]\n```",
		"```text\nmeshflow status\n```",
		"```console\nmeshflow status\n```",
		"```bash\ntrue\n```",
	} {
		page := manualPage{path: "docs/example.md", text: text}
		testenv.Check(t, page.findExamples())
		if len(page.examples) != 1 || checkExample(t, page.examples[0]) == nil {
			t.Errorf("accepted:\n%s", text)
		}
	}
}
