package lab_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"meshflow/internal/testenv"
)

// A manualPage is a Markdown file with the examples that it holds, in their order.
type manualPage struct {
	path     string // from the top of the repository
	text     string
	examples []manualExample
}

// A manualExample is a fenced block, with the `<!-- test: ... -->` comments ahead of it.
// docs/internals/testing.md describes those comments.
type manualExample struct {
	where    string // FILE:LINE
	language string
	text     string

	skip         bool
	numbersVary  bool
	fails        bool
	keepsRunning bool
	fileMachines []string // the block is a file to be written there
	filePath     string
}

// A manualCommand is a command of an example, with the output that the page shows for it.
type manualCommand struct {
	machines []string
	line     string
	output   string
}

var (
	commentOrFence = regexp.MustCompile("(?ms)^ *<!-- test: (.*?)-->|^( *)```(\\w*)\n(.*?)^ *```$")
	consolePrompt  = regexp.MustCompile(`(?m)^(?:([a-z,]+)#|\$) `)
)

// readManual reads the Markdown files at the top of the repository and in docs.
func readManual(t *testing.T) (pages []manualPage) {
	root := os.DirFS(testenv.ModuleDir(t))
	for _, pattern := range []string{"*.md", "docs/*.md", "docs/*/*.md"} {
		paths, err := fs.Glob(root, pattern)
		testenv.Check(t, err)
		for _, path := range paths {
			text, err := fs.ReadFile(root, path)
			testenv.Check(t, err)
			page := manualPage{path: path, text: string(text)}
			testenv.Check(t, page.findExamples())
			pages = append(pages, page)
		}
	}
	return pages
}

// onlyParsed reports whether a page is about building or measuring meshflow, so that none of its commands is run.
func (p *manualPage) onlyParsed() bool {
	return slices.Contains([]string{"CONTRIBUTING.md", "architecture.md", "performance.md"}, filepath.Base(p.path))
}

func (p *manualPage) findExamples() error {
	var next manualExample
	for _, at := range commentOrFence.FindAllStringIndex(p.text, -1) {
		match := commentOrFence.FindStringSubmatch(p.text[at[0]:at[1]])
		comment, indent, language, body := match[1], match[2], match[3], match[4]
		next.where = fmt.Sprintf("%s:%d", p.path, 1+strings.Count(p.text[:at[0]], "\n"))
		if comment == "" {
			next.language = language
			next.text = strings.ReplaceAll("\n"+body, "\n"+indent, "\n")[1:]
			next.skip = next.skip || p.onlyParsed()
		} else if err := next.applyComment(strings.TrimSpace(comment)); err != nil {
			return fmt.Errorf("%s: %w", next.where, err)
		}
		if comment == "" || next.text != "" {
			p.examples = append(p.examples, next)
			next = manualExample{}
		}
	}
	return nil
}

// applyComment takes a test comment. "run" and "setup" make an example that the page does not show.
func (e *manualExample) applyComment(comment string) error {
	words := strings.Fields(comment)
	switch {
	case comment == "numbers vary":
		e.numbersVary = true
	case comment == "fails":
		e.fails = true
	case comment == "keeps running":
		e.keepsRunning = true
	case strings.HasPrefix(comment, "skip, "):
		e.skip = true
	case len(words) == 3 && words[0] == "file":
		e.fileMachines = strings.Split(words[1], ",")
		e.filePath = words[2]
	case strings.HasPrefix(comment, "run\n"):
		e.language = "console"
		e.text = strings.TrimPrefix(comment, "run\n")
	case len(words) > 1 && words[0] == "setup":
		e.language = "console"
		for _, name := range words[1:] {
			if manualSetups[name] == "" {
				return fmt.Errorf("unknown setup %q", name)
			}
			e.text += strings.TrimSpace(manualSetups[name]) + "\n"
		}
	default:
		return fmt.Errorf("unknown test comment %q", comment)
	}
	return nil
}

func (e manualExample) isShell() bool { return e.language == "sh" || e.language == "console" }

// commands splits an example. In a console block, the prompt names the machine, and "$" is the workstation.
// Any other block has a command on each line, which runs on the router home and may print anything.
func (e manualExample) commands() (commands []manualCommand) {
	for line := range strings.Lines(strings.ReplaceAll(e.text, "\\\n", "")) {
		prompt := consolePrompt.FindStringSubmatch(line)
		switch {
		case e.language != "console":
			commands = append(commands, manualCommand{[]string{"home"}, withoutComment(line), "..."})
		case prompt != nil:
			machines := []string{"workstation"}
			if prompt[1] != "" {
				machines = strings.Split(prompt[1], ",")
			}
			commands = append(commands, manualCommand{machines: machines, line: strings.TrimSpace(line[len(prompt[0]):])})
		case len(commands) > 0:
			commands[len(commands)-1].output += line
		}
	}
	return commands
}

func withoutComment(line string) string {
	command, _, _ := strings.Cut(line, " # ")
	return strings.TrimSpace(command)
}

// varyingNumber finds the numbers and hexadecimal ids in a text, and the IPv4 addresses, which are to be left alone.
var varyingNumber = regexp.MustCompile(`\d+(\.\d+){3}(/\d+)?|\b[0-9a-f]{12,}\b|\d+(\.\d+)?`)

// outputMatches compares what a command printed with what the page shows. Spacing and empty lines
// do not count. In the page, "..." stands for any lines if it is alone on a line, and else for any text.
func outputMatches(printed, shown string, numbersVary bool) bool {
	normalize := func(text string) (lines []string) {
		if numbersVary {
			text = varyingNumber.ReplaceAllStringFunc(text, func(number string) string {
				if strings.Count(number, ".") == 3 {
					return number
				}
				return "0"
			})
		}
		for line := range strings.Lines(text) {
			if words := strings.Fields(line); len(words) > 0 {
				lines = append(lines, strings.Join(words, " ")+"\n")
			}
		}
		return lines
	}
	pattern := "^"
	for _, line := range normalize(shown) {
		if line == "...\n" {
			pattern += `(.*\n)*`
		} else {
			pattern += strings.ReplaceAll(regexp.QuoteMeta(line), `\.\.\.`, ".*")
		}
	}
	return regexp.MustCompile(pattern + "$").MatchString(strings.Join(normalize(printed), ""))
}

func TestManualOutputComparison(t *testing.T) {
	const printed = "ROUTER    ETX\n10.0.0.1  1.25\n\n10.0.0.2  2.00\n"
	for _, c := range []struct {
		shown             string
		numbersVary, want bool
	}{
		{"ROUTER ETX\n10.0.0.1 1.25\n10.0.0.2 2.00", false, true},
		{"...\n10.0.0.2 ...", false, true},
		{"ROUTER ETX\n10.0.0.1 1.25", false, false},
		{"ROUTER ...", false, false},
		{"", false, false},
		{"...\n10.0.0.2 3.10", false, false},
		{"...\n10.0.0.2 3.10", true, true},
		{"...\n10.0.0.3 2.00", true, false},
	} {
		if got := outputMatches(printed, c.shown, c.numbersVary); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
