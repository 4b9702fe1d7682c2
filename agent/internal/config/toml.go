package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"github.com/spf13/pflag"

	"meshflow/ctrlclient"
)

// formatVersion is the newest version of the file format. A file that names none is version 1.
const formatVersion = 1

// sections are the flag prefixes that the file groups under a heading.
var sections = []string{"tls", "olsr", "route", "gateway", "discovery", "status", "names", "watchdog", "log"}

// readTOML collects the settings of a file in meshflow's own format.
func (l *loader) readTOML(path string, text []byte) {
	r := tomlReader{loader: l, path: path, lines: map[string]int{}}
	r.parser.Reset(text)
	for r.parser.NextExpression() && len(l.errs) < maxErrors {
		if err := r.expression(r.parser.Expression()); err != nil {
			l.fail(fmt.Errorf("%s:%d: %w", path, r.line, err))
		}
	}
	if syntax, ok := errors.AsType[*unstable.ParserError](r.parser.Error()); ok {
		line := r.parser.Shape(r.parser.Range(syntax.Highlight)).Start.Line
		l.fail(fmt.Errorf(`%s:%d: %s (the format is TOML: key = "value")`, path, line, syntax.Message))
	}
}

type tomlReader struct {
	*loader
	path    string
	parser  unstable.Parser
	section string
	line    int
	lines   map[string]int // where each key was set
}

// key returns a node's key as a flag would spell it.
func (r *tomlReader) key(node *unstable.Node) string {
	var parts []string
	for it := node.Key(); it.Next(); {
		r.line = r.parser.Shape(it.Node().Raw).Start.Line
		parts = append(parts, strings.TrimSpace(string(it.Node().Data)))
	}
	return strings.ReplaceAll(strings.ToLower(strings.Join(parts, "-")), "_", "-")
}

func (r *tomlReader) expression(node *unstable.Node) error {
	if node.Kind == unstable.KeyValue {
		return r.set(r.section+r.key(node), node.Value())
	}
	name := r.key(node)
	r.section = name + "-"
	if name == "babel" {
		return errors.New("there is no section babel: write keys such as babel-filter above the first [section]")
	}
	if !slices.Contains(sections, name) {
		return fmt.Errorf("unknown section %q; there are %v", name, sections)
	}
	return nil
}

func (r *tomlReader) set(name string, value *unstable.Node) error {
	if first, again := r.lines[name]; again {
		return fmt.Errorf("%s is set on line %d already", name, first)
	}
	r.lines[name] = r.line
	if name == "version" {
		return checkVersion(string(value.Data))
	}
	flag := r.flags.Lookup(name)
	if flag == nil {
		return fmt.Errorf("unknown key %q; %s", name, r.hint(name))
	}
	values := []*unstable.Node{value}
	if isList(flag) && value.Kind == unstable.Array {
		values = nil
		for it := value.Children(); it.Next(); {
			values = append(values, it.Node())
		}
	}
	s := setting{flag: name, option: name, path: r.path, line: r.line, rank: rankMeshflow}
	for _, v := range values {
		if v.Kind == unstable.Array || v.Kind == unstable.InlineTable {
			return fmt.Errorf("%s takes a plain value here", name)
		}
		s.values = append(s.values, string(v.Data))
	}
	r.settings = append(r.settings, s)
	return nil
}

func checkVersion(version string) error {
	if version != fmt.Sprint(formatVersion) {
		return fmt.Errorf("version %q is unknown: this meshflow reads version %d", version, formatVersion)
	}
	return nil
}

// hint suggests what to write in place of an unknown key.
func (r *tomlReader) hint(name string) string {
	if bare := strings.TrimPrefix(name, r.section); r.flags.Lookup(bare) != nil {
		return fmt.Sprintf("move %q above the first [section]", bare)
	}
	if singular := strings.TrimSuffix(name, "s"); r.flags.Lookup(singular) != nil {
		return fmt.Sprintf("write %q", singular)
	}
	return "the keys are the flags of `meshflow run --help`"
}

// Format returns all settings as a file that reads back the same.
func Format(flags *pflag.FlagSet) string {
	var b strings.Builder
	fmt.Fprintf(&b, "version = %d\n", formatVersion)
	current := ""
	flags.VisitAll(func(flag *pflag.Flag) {
		key := flag.Name
		if section, rest, _ := strings.Cut(key, "-"); slices.Contains(sections, section) {
			key = rest
			if section != current {
				fmt.Fprintf(&b, "\n[%s]\n", section)
			}
			current = section
		}
		var value any = flag.Value.String()
		if l, ok := flag.Value.(listValue); ok {
			value = l.items()
		} else if slices.Contains([]string{"bool", "int", "uint8"}, flag.Value.Type()) {
			fmt.Fprintf(&b, "%s = %s\n", key, value)
			return
		}
		line, _ := toml.Marshal(map[string]any{key: value}) // strings always encode
		b.Write(line)
	})
	return b.String()
}

// InstanceAndListeners returns the instance name and the listeners from the output of Format.
// That may come from a later version, so all other keys are skipped.
func InstanceAndListeners(formatted string) (instance string, listeners []ctrlclient.Target, err error) {
	c, flags := New()
	c.Instance = ""
	l := loader{flags: flags}
	for line := range strings.Lines(formatted) {
		if strings.HasPrefix(line, "instance = ") || strings.HasPrefix(line, "listen = ") {
			l.readTOML("settings", []byte(line))
		}
	}
	err = l.apply()
	return c.Instance, c.Listeners, err
}
