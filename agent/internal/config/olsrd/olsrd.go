// Package olsrd translates olsrd's configuration into the flags of meshflow.
//
// Both olsrd.conf and OpenWrt's UCI form of it become a list of statements,
// and those become settings. What has no setting becomes a warning, or an
// error where carrying on would weaken security or break routing.
package olsrd

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"meshflow/agent/internal/config/uci"
)

// A Translation holds the settings and warnings that result from one file.
type Translation struct {
	Settings []Setting
	Warnings []string // each begins with the file and line
}

// A Setting is a value for a flag. The flag has yet to validate it.
type Setting struct {
	Flag, Value string
	Option      string // as olsrd calls it
	Line        int    // 0 for olsrd's default
	Overridable bool   // any other file's value takes precedence
	Optional    bool   // routing does not depend on it, so a bad value gives a warning, not an error
}

// A statement is an option with its values, or the head of a block.
type statement struct {
	name string // in olsrd's spelling, if olsrd knows it
	args []string
	line int
	body []statement
}

const maxErrors = 10

type translator struct {
	path     string
	index    optionIndex
	ipv6     bool
	general  optionValues // those outside blocks
	settings []Setting
	warnings []warning
	warned   map[string]bool
	errs     []error
	failed   map[statementKey]bool
}

// A statementKey identifies a statement. Several may share a line.
type statementKey struct {
	line        int
	name, value string
}

type warning struct {
	line int
	text string
}

func newTranslator(path string) *translator {
	return &translator{
		path: path, index: newOptionIndex(), general: optionValues{},
		warned: map[string]bool{}, failed: map[statementKey]bool{},
	}
}

// Conf translates an olsrd.conf.
func Conf(path, text string) (Translation, error) {
	statements, err := parse(path, text)
	if err != nil {
		return Translation{}, err
	}
	return newTranslator(path).translate(statements)
}

func (t *translator) translate(statements []statement) (Translation, error) {
	blocks := map[string][]statement{}
	for _, s := range statements {
		if blockScopes[s.name] != "" {
			blocks[s.name] = append(blocks[s.name], s)
		} else if t.supports(s) {
			t.general[s.name] = s
		}
	}
	if !t.family() { // without a family, every address in the file could give an error too
		return Translation{}, errors.Join(t.errs...)
	}
	t.protocol()
	t.tables()
	t.interfaces(blocks["InterfaceDefaults"], blocks["Interface"])
	t.networks(slices.Concat(blocks["Hna4"], blocks["Hna6"]))
	t.ipc(blocks["IpcConnect"])
	t.plugins(blocks["LoadPlugin"])

	result := Translation{Settings: t.settings}
	slices.SortStableFunc(t.warnings, func(a, b warning) int { return cmp.Compare(a.line, b.line) })
	for _, w := range t.warnings {
		result.Warnings = append(result.Warnings, fmt.Sprintf("%s:%d: %s", t.path, w.line, w.text))
	}
	return result, errors.Join(t.errs...)
}

func (t *translator) set(from statement, flag string, value any) {
	t.settings = append(t.settings, Setting{Flag: flag, Value: fmt.Sprint(value), Option: from.name, Line: from.line})
}

// warn adds a warning, at most one for each option.
func (t *translator) warn(s statement, format string, args ...any) {
	if key := strings.ToLower(s.name); !t.warned[key] {
		t.warned[key] = true
		t.warnings = append(t.warnings, warning{s.line, s.name + " " + fmt.Sprintf(format, args...)})
	}
}

func (t *translator) ignore(s statement, consequence string) {
	t.warn(s, "is ignored: %s", consequence)
}

// fail reports only the first error of a statement. There can be more, because a value is read
// once for each interface that has it, and its substitute may be refused in turn.
func (t *translator) fail(s statement, format string, args ...any) {
	key := statementKey{s.line, s.name, s.value()}
	if t.failed[key] || len(t.errs) == maxErrors {
		return
	}
	t.failed[key] = true
	t.errs = append(t.errs, fmt.Errorf("%s:%d: %s: %s", t.path, s.line, s.name, fmt.Sprintf(format, args...)))
}

// optionValues holds the last statement of each option, by name.
type optionValues map[string]statement

// get returns an option's statement. If the file has none, it returns one with the default value and no line.
func (o optionValues) get(name, otherwise string) statement {
	if s, stated := o[name]; stated {
		return s
	}
	return statement{name: name, args: []string{otherwise}}
}

func (s statement) stated() bool { return s.line > 0 }

func (s statement) value() string { return strings.TrimSpace(strings.Join(s.args, " ")) }

func (s statement) is(value string) bool { return strings.EqualFold(s.value(), value) }

// The following functions parse a statement's value. They report a bad one, and return a valid substitute.

func (t *translator) boolean(s statement) bool {
	value, ok := uci.Bool(s.value())
	if !ok {
		t.fail(s, "%.40q is neither yes nor no", s.value())
	}
	return value
}

func (t *translator) integer(s statement, least, most int) int {
	n, err := strconv.ParseInt(s.value(), 0, 64)
	if err != nil || n < int64(least) || n > int64(most) {
		t.fail(s, "%.40q is not a whole number from %d to %d", s.value(), least, most)
		return least
	}
	return int(n)
}

func (t *translator) seconds(s statement) time.Duration {
	const least, most = 100 * time.Millisecond, time.Hour
	seconds, err := strconv.ParseFloat(s.value(), 64)
	if err != nil || !(seconds > 0) {
		t.fail(s, "%.40q is not a number of seconds, such as 2.0", s.value())
		return time.Second
	}
	d := time.Duration(math.Round(min(seconds, 2*most.Seconds())*1000)) * time.Millisecond
	if d < least || d > most {
		d = min(max(d, least), most)
		t.warn(s, "is taken as %v: meshflow's timers run from %v to %v", d, least, most)
	}
	return d
}

// address returns the zero value for 0.0.0.0 and ::, by which olsrd means none or any.
func (t *translator) address(s statement, ipv6 bool) netip.Addr {
	a, err := netip.ParseAddr(s.value())
	if err != nil || a.Is6() != ipv6 || a.Zone() != "" {
		t.fail(s, "%.50q is not an %s address", s.value(), familyName(ipv6))
		return netip.Addr{}
	}
	if a.IsUnspecified() {
		return netip.Addr{}
	}
	return a
}

func familyName(ipv6 bool) string {
	if ipv6 {
		return "IPv6"
	}
	return "IPv4"
}
