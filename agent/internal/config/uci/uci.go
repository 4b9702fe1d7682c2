// Package uci reads OpenWrt's configuration files, and finds the devices of its networks.
package uci

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A Section is a `config` line and the options under it.
type Section struct {
	Type, Name string
	Line       int
	Options    []Option
}

// An Option is an `option` line, or one `list` line.
type Option struct {
	Name, Value string
	Line        int
	List        bool
}

// Is reports whether the section has a type, in any case.
func (s Section) Is(kind string) bool { return strings.EqualFold(s.Type, kind) }

// Is reports whether the option has a name, in any case.
func (o Option) Is(name string) bool { return strings.EqualFold(o.Name, name) }

// Get returns an option's value, or a list's values with spaces between them.
func (s Section) Get(name string) string {
	var values []string
	for _, o := range s.Options {
		if o.Is(name) {
			values = append(values, o.Value)
		}
	}
	return strings.Join(values, " ")
}

// Bool reads a truth value in any of UCI's spellings.
func Bool(text string) (value, ok bool) {
	switch strings.ToLower(text) {
	case "1", "yes", "on", "true", "enabled":
		return true, true
	case "0", "no", "off", "false", "disabled":
		return false, true
	}
	return false, false
}

// Parse reads a file. As in UCI, an `option` replaces what its name held,
// an empty one is unset, and a section's name, used again, continues it.
func Parse(path, text string) ([]Section, error) {
	p := parser{scanner: scanner{rest: text, line: 1}, named: map[string]int{}}
	for p.rest != "" {
		line := p.line
		words, err := p.command()
		if err == nil && len(words) > 0 {
			err = p.execute(words, line)
		}
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, line, err)
		}
	}
	return p.sections, nil
}

const maxOptions = 8192 // in one section

type parser struct {
	scanner
	sections []Section
	named    map[string]int
	current  int
}

func (p *parser) execute(words []string, line int) error {
	verb := strings.ToLower(words[0])
	if !slices.Contains([]string{"package", "config", "option", "list"}, verb) {
		return fmt.Errorf("%.40q is not one of UCI's config, option and list", words[0])
	}
	if len(words) < 2 || !IsName(words[1]) {
		return fmt.Errorf("%s needs a name of letters, digits and _", verb)
	}
	if len(words) > 3 {
		return fmt.Errorf("%s %s has too many words: put a value with spaces in one pair of quotes", verb, words[1])
	}
	name, value := words[1], strings.TrimSpace(strings.Join(words[2:], ""))
	switch verb {
	case "package":
		return nil
	case "config":
		return p.open(Section{Type: name, Name: value, Line: line})
	}
	return p.add(Option{name, value, line, verb == "list"})
}

func (p *parser) open(s Section) error {
	at, again := p.named[s.Name]
	if !again || s.Name == "" {
		at = len(p.sections)
		p.sections = append(p.sections, s)
	} else if first := p.sections[at]; !first.Is(s.Type) {
		return fmt.Errorf("%q names a section of another type on line %d", s.Name, first.Line)
	}
	p.named[s.Name] = at
	p.current = at
	return nil
}

func (p *parser) add(o Option) error {
	if len(p.sections) == 0 {
		return fmt.Errorf("%s stands before the first `config` line", o.Name)
	}
	s := &p.sections[p.current]
	if !o.List {
		s.Options = slices.DeleteFunc(s.Options, func(old Option) bool { return old.Is(o.Name) })
	}
	if len(s.Options) == maxOptions {
		return fmt.Errorf("the limit is %d options in a section", maxOptions)
	}
	if o.Value != "" {
		s.Options = append(s.Options, o)
	}
	return nil
}

// IsName reports whether s could name a section or an option.
func IsName(s string) bool {
	return s != "" && strings.Trim(strings.ToLower(s), "abcdefghijklmnopqrstuvwxyz0123456789_-") == ""
}

// A scanner splits text into words much as a shell does.
type scanner struct {
	rest string
	line int
}

func (s *scanner) next() byte {
	c := s.rest[0]
	s.rest = s.rest[1:]
	if c == '\n' {
		s.line++
	}
	return c
}

// command returns the words up to the end of the line or a semicolon.
func (s *scanner) command() (words []string, err error) {
	for s.rest != "" {
		switch s.rest[0] {
		case '\n', ';':
			s.next()
			return words, nil
		case ' ', '\t':
			s.next()
		case '#':
			comment, _, _ := strings.Cut(s.rest, "\n")
			s.rest = s.rest[len(comment):]
		default:
			if rest, continued := strings.CutPrefix(s.rest, "\\\n"); continued {
				s.rest = rest
				s.line++
				continue
			}
			word, err := s.word()
			if err != nil {
				return nil, err
			}
			words = append(words, word)
		}
	}
	return words, nil
}

func (s *scanner) word() (string, error) {
	var word []byte
	var quote byte
	for s.rest != "" && (quote != 0 || !strings.ContainsAny(s.rest[:1], " \t\n;#")) {
		switch c := s.next(); {
		case c == '\\' && quote != '\'' && s.rest != "":
			if escaped := s.next(); escaped != '\n' {
				word = append(word, escaped)
			}
		case quote == 0 && (c == '\'' || c == '"'):
			quote = c
		case quote != 0 && c == quote:
			quote = 0
		default:
			word = append(word, c)
		}
	}
	if quote != 0 {
		return "", errors.New("a quote is not closed")
	}
	return string(word), nil
}
