package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// A setting is what one place in a file says of a flag.
type setting struct {
	flag   string
	values []string
	option string // as the file calls it
	path   string
	line   int // 0 for a default of olsrd's
	rank   rank
	minor  bool // a warning will do if it cannot be set
}

// A rank decides between files that set the same flag. Those of one rank must agree, and lists add up.
type rank int

const (
	fallback rank = iota
	olsrds
	ours
)

func (s setting) String() string {
	if s.line == 0 {
		return fmt.Sprintf("%s: %s, left unset,", s.path, s.option)
	}
	return fmt.Sprintf("%s:%d: %s", s.path, s.line, s.option)
}

// apply sets the flags that the command line has not set, and returns all errors so far.
func (l *loader) apply() error {
	highest := map[string]rank{}
	for _, s := range l.settings {
		highest[s.flag] = max(highest[s.flag], s.rank)
	}
	first := map[string]setting{}
	refused := map[[2]string]setting{} // by file and cause
	for _, s := range l.settings {
		flag := l.flags.Lookup(s.flag)
		if flag.Changed || !isList(flag) && s.rank < highest[s.flag] {
			continue
		}
		earlier, again := first[s.flag]
		var err error
		if again && !isList(flag) {
			err = agree(flag, earlier, s)
		} else if err = assign(flag, s, !again); err == nil {
			first[s.flag] = s
		}
		if err != nil && s.minor {
			l.warn("%v is ignored: %v", s, err)
		} else if err != nil && !repeatsRefusal(refused, s, err) {
			l.fail(fmt.Errorf("%s: %w", strings.TrimSuffix(s.String(), ","), err))
		}
	}
	l.compareFamilies()
	return errors.Join(l.errs...)
}

// repeatsRefusal notes an error, and reports whether it has been shown. One option of
// olsrd's becomes a setting for each interface, and an interface's name is part of several.
func repeatsRefusal(refused map[[2]string]setting, s setting, err error) bool {
	key := [2]string{s.path, err.Error()}
	earlier, seen := refused[key]
	if seen && s.rank != ours && (earlier.line == s.line || earlier.flag == "mesh") {
		return true
	}
	refused[key] = s
	return false
}

func assign(flag *pflag.Flag, s setting, first bool) error {
	if list, ok := flag.Value.(lister); ok && first {
		list.clear()
	}
	for _, value := range s.values {
		if err := flag.Value.Set(value); err != nil {
			return err
		}
	}
	return nil
}

// agree fails if a setting would change what an earlier one has made of a flag, and leaves it as it is.
func agree(flag *pflag.Flag, earlier, s setting) error {
	before := flag.Value.String()
	err := assign(flag, s, false)
	after := flag.Value.String()
	if err := errors.Join(err, assign(flag, earlier, false)); err != nil || before == after {
		return err
	}
	return fmt.Errorf("it makes %s %q, but %v makes it %q; meshflow has only one, so make them agree, or choose with --%[1]s", s.flag, after, earlier, before)
}

// compareFamilies warns where olsrd's files differ in what meshflow does not keep apart by address family.
func (l *loader) compareFamilies() {
	said := map[string]map[[2]string]bool{} // flags and values, by file
	for _, s := range l.settings {
		if s.rank != olsrds {
			continue
		}
		if said[s.path] == nil {
			said[s.path] = map[[2]string]bool{}
		}
		ofNoAddress := s.flag == "olsr-link-cost" && len(strings.Fields(s.values[0])) == 2
		if s.flag == "mesh" || s.flag == "olsr-ether" || s.flag == "olsr-silent" || ofNoAddress {
			said[s.path][[2]string{s.flag, s.values[0]}] = true
		}
	}
	paths, warned := slices.Sorted(maps.Keys(said)), map[string]bool{}
	for _, s := range l.settings {
		if s.rank != olsrds || warned[s.flag] || l.flags.Changed(s.flag) {
			continue
		}
		key := [2]string{s.flag, s.values[0]}
		if at := slices.IndexFunc(paths, func(path string) bool { return !said[path][key] }); at >= 0 && said[s.path][key] {
			warned[s.flag] = true
			l.warn("%v makes %s %q, which %s does not: it holds for both address families", s, s.flag, s.values[0], paths[at])
		}
	}
}
