// Command manpage prints the manual page of a program that is built on cobra. It reads the
// program's --help, so that the program need not carry a generator.
package main

import (
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("usage: manpage PROGRAM VERSION")
	}
	page, err := manual(filepath.Base(os.Args[1]), os.Args[2], func(command []string) (string, error) {
		text, err := exec.Command(os.Args[1], slices.Concat(command, []string{"--help"})...).Output()
		return string(text), err
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(page)
}

// manual describes a program, given a function that returns the help of each of its commands.
func manual(program, version string, ask func(command []string) (string, error)) (string, error) {
	var p page
	var describe func(command []string) error
	describe = func(command []string) error {
		text, err := ask(command)
		if err != nil {
			return fmt.Errorf("%s %s --help: %w", program, strings.Join(command, " "), err)
		}
		h := parseHelp(text)
		if len(command) == 0 {
			p.head(program, version, h)
		} else {
			p.command(strings.Join(command, " "), h)
		}
		for _, name := range h.commands() {
			if err := describe(slices.Concat(command, []string{name})); err != nil {
				return err
			}
		}
		return nil
	}
	err := describe(nil)
	p.request("SH", "SEE ALSO")
	p.text("The full manual is in share/doc/meshflow, beside share/man.")
	return p.String(), err
}

// help holds the lines under each of cobra's headings. The description is under "".
type help map[string][]string

var headings = []string{"Usage:", "Aliases:", "Examples:", "Available Commands:", "Flags:", "Global Flags:"}

func parseHelp(text string) help {
	h, heading := help{}, ""
	for line := range strings.SplitSeq(strings.TrimSpace(text), "\n") {
		if slices.Contains(headings, line) {
			heading = line
		} else if heading == "" || strings.HasPrefix(line, "  ") {
			h[heading] = append(h[heading], line)
		}
	}
	return h
}

func (h help) commands() (names []string) {
	for _, line := range h["Available Commands:"] {
		if name := strings.Fields(line)[0]; name != "help" && name != "completion" {
			names = append(names, name)
		}
	}
	return names
}

// A page is text in the man macros of roff.
type page struct{ strings.Builder }

var escapes = strings.NewReplacer(`\`, `\e`, `-`, `\-`, `"`, `\(dq`, "`", `\(ga`, `'`, `\(aq`)

func (p *page) request(name string, arguments ...string) {
	p.WriteString("." + name)
	for _, argument := range arguments {
		p.WriteString(` "` + escapes.Replace(argument) + `"`)
	}
	p.WriteString("\n")
}

// text starts with a character of no width, so that no line is taken for a request.
func (p *page) text(line string) { p.WriteString(`\&` + escapes.Replace(line) + "\n") }

func (p *page) head(program, version string, h help) {
	p.request("TH", strings.ToUpper(program), "8", "", "meshflow "+version)
	p.request("nr HY 0") // flags must not be hyphenated
	p.request("nh")
	p.request("ad l")
	p.request("SH", "NAME")
	p.WriteString(escapes.Replace(program+" - "+h[""][0]) + "\n")
	p.request("SH", "SYNOPSIS")
	h[""] = h[""][1:]
	p.body(h)
	p.request("SH", "COMMANDS")
}

func (p *page) command(name string, h help) {
	p.request("SS", name)
	p.body(h)
}

func (p *page) body(h help) {
	for _, line := range h["Usage:"] {
		p.request("B", strings.TrimSpace(line))
		p.request("br")
	}
	for paragraph := range strings.SplitSeq(strings.Trim(strings.Join(h[""], "\n"), "\n"), "\n\n") {
		if paragraph != "" {
			p.request("PP")
			for line := range strings.SplitSeq(paragraph, "\n") {
				p.text(line)
			}
		}
	}
	for _, line := range slices.Concat(h["Flags:"], h["Global Flags:"]) {
		if flag, meaning, _ := strings.Cut(strings.TrimSpace(line), "  "); flag != "-h, --help" {
			p.request("TP")
			p.request("B", flag)
			p.text(strings.TrimSpace(meaning))
		}
	}
	if examples := h["Examples:"]; len(examples) > 0 {
		p.request("PP")
		p.text("For example:")
		p.request("EX")
		for _, line := range examples {
			p.text(line)
		}
		p.request("EE")
	}
}
