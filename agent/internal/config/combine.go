package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// A setting is the value that one line of a file gives to a flag.
type setting struct {
	flag     string
	values   []string
	option   string // as the file calls it
	path     string
	line     int // 0 for a default of olsrd's
	rank     rank
	optional bool // a bad value gives a warning, not an error
}

// A rank decides between files that set the same flag: the highest wins. Files of one rank must agree. Lists add up.
type rank int

const (
	rankDefault rank = iota // a default of olsrd's that any file may override
	rankOlsrd
	rankBabeld
	rankMeshflow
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
	reported := map[[2]string]setting{} // by file and error text
	for _, s := range l.settings {
		flag := l.flags.Lookup(s.flag)
		if flag.Changed || !isList(flag) && s.rank < highest[s.flag] {
			continue
		}
		var err error
		if earlier, again := first[s.flag]; again && !isList(flag) {
			err = checkAgreement(flag, earlier, s)
		} else {
			err = assign(flag, s, !again)
			if err == nil {
				first[s.flag] = s
			}
		}
		if err != nil && s.optional {
			l.warn("%v is ignored: %v", s, err)
		} else if err != nil && !alreadyReported(reported, s, err) {
			l.fail(fmt.Errorf("%s: %w", strings.TrimSuffix(s.String(), ","), err))
		}
	}
	l.compareFamilies()
	return errors.Join(l.errs...)
}

// alreadyReported records an error, and reports whether it repeats an earlier one. That happens because one
// olsrd option becomes a setting for each interface, and a bad interface name is part of several settings.
func alreadyReported(reported map[[2]string]setting, s setting, err error) bool {
	key := [2]string{s.path, err.Error()}
	earlier, seen := reported[key]
	if seen && s.rank != rankMeshflow && (earlier.line == s.line || earlier.flag == "mesh") {
		return true
	}
	reported[key] = s
	return false
}

// assign sets a flag. The first setting of a list replaces its default.
func assign(flag *pflag.Flag, s setting, first bool) error {
	if list, ok := flag.Value.(listValue); ok && first {
		list.clear()
	}
	for _, value := range s.values {
		if err := flag.Value.Set(value); err != nil {
			return err
		}
	}
	return nil
}

// checkAgreement fails if s gives a flag another value than an earlier setting did. The flag keeps the earlier value.
func checkAgreement(flag *pflag.Flag, earlier, s setting) error {
	before := flag.Value.String()
	err := assign(flag, s, false)
	after := flag.Value.String()
	err = errors.Join(err, assign(flag, earlier, false))
	if err != nil || before == after {
		return err
	}
	return fmt.Errorf("it makes %s %q, but %v makes it %q; meshflow has only one, so make them agree, or choose with --%[1]s",
		s.flag, after, earlier, before)
}

// compareFamilies warns where olsrd's files for IPv4 and IPv6 differ in a setting that meshflow applies to both.
func (l *loader) compareFamilies() {
	stated := map[string]map[[2]string]bool{} // flags and values, by file
	for _, s := range l.settings {
		if s.rank != rankOlsrd {
			continue
		}
		if stated[s.path] == nil {
			stated[s.path] = map[[2]string]bool{}
		}
		costOfInterface := s.flag == "olsr-link-cost" && len(strings.Fields(s.values[0])) == 2 // it names no neighbour
		if s.flag == "mesh" || s.flag == "olsr-ether" || s.flag == "olsr-silent" || costOfInterface {
			stated[s.path][[2]string{s.flag, s.values[0]}] = true
		}
	}
	paths := slices.Sorted(maps.Keys(stated))
	warned := map[string]bool{}
	for _, s := range l.settings {
		if s.rank != rankOlsrd || warned[s.flag] || l.flags.Changed(s.flag) {
			continue
		}
		key := [2]string{s.flag, s.values[0]}
		lacking := slices.IndexFunc(paths, func(path string) bool { return !stated[path][key] })
		if lacking >= 0 && stated[s.path][key] {
			warned[s.flag] = true
			l.warn("%v makes %s %q, which %s does not: it holds for both address families", s, s.flag, s.values[0], paths[lacking])
		}
	}
}
