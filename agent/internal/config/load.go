package config

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/spf13/pflag"

	"meshflow/agent/internal/config/babeld"
	"meshflow/agent/internal/config/olsrd"
	"meshflow/agent/internal/config/uci"
	"meshflow/internal/textfile"
)

// Limits of one call of Source.Read.
const (
	maxFiles    = 16
	maxFileSize = 1 << 20
	maxErrors   = 10
	maxWarnings = 100
)

// A loader collects the settings of files in any format, and then applies them to flags.
type loader struct {
	flags    *pflag.FlagSet
	settings []setting
	warnings []string
	errs     []error
	given    Texts // stand in for the disk, unless they are nil
	texts    Texts // all that was read

	openNetworks   func() *uci.Networks
	networks       *uci.Networks // nil until a file names one
	networkNames   []string
	devices        map[string]string // by network: the name to use
	knownDevices   map[string]string // as in Source
	foundDevices   map[string]string // as in Config
	unresolved     []string          // the networks of the current file that have no known device
	unresolvedLine int               // where the first of them is named
}

func (l *loader) fail(err error) {
	if err != nil && len(l.errs) < maxErrors {
		l.errs = append(l.errs, err)
	}
}

func (l *loader) warn(format string, args ...any) {
	l.warnings = append(l.warnings, fmt.Sprintf(format, args...))
}

func (l *loader) allWarnings() []string {
	if more := len(l.warnings) - maxWarnings; more > 0 {
		return append(l.warnings[:maxWarnings:maxWarnings], fmt.Sprintf("%d more warnings are left out", more))
	}
	return l.warnings
}

func (l *loader) read(paths []string) {
	if len(paths) > maxFiles {
		l.fail(fmt.Errorf("the limit is %d config files", maxFiles))
		return
	}
	for _, path := range paths {
		if path == "" {
			continue
		}
		text, err := l.readFile(path)
		switch first := firstLine(string(text)); {
		case err != nil:
			l.fail(err)
		case matches(`^(\[|["']?[\w-]+["']?\s*[=.])`, first):
			l.readTOML(path, text)
		case matches(`^(?i)(config|package|option|list)\b`, first):
			l.readUCI(path, string(text))
		case babeld.IsConf(string(text)):
			l.addBabeld(path, babeld.Conf(path, string(text)))
		case olsrd.IsConf(string(text)):
			l.readConf(path, string(text))
		default: // the TOML reader's errors say what a file should look like
			l.readTOML(path, text)
		}
	}
}

func (l *loader) readFile(path string) (text []byte, err error) {
	kept, isKept := l.given[path]
	switch {
	case isKept:
		text = []byte(kept)
	case l.given != nil:
		return nil, fmt.Errorf("%s is not among the files that were kept", path)
	default:
		text, err = textfile.Read(path, maxFileSize)
	}
	if err == nil && l.texts != nil {
		l.texts[path] = string(text)
	}
	return text, err
}

// firstLine skips blank lines and comments, which are the same in every format.
func firstLine(text string) string {
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line != "" && line[0] != '#' {
			return line
		}
	}
	return ""
}

func matches(pattern, text string) bool { return regexp.MustCompile(pattern).MatchString(text) }

// addOlsrd collects the result of translating one of olsrd's files.
func (l *loader) addOlsrd(path string, t olsrd.Translation, err error) {
	l.fail(err)
	l.warnings = append(l.warnings, t.Warnings...)
	for _, s := range t.Settings {
		rank := rankOlsrd
		if s.Overridable {
			rank = rankDefault
		}
		l.settings = append(l.settings, setting{s.Flag, []string{s.Value}, s.Option, path, s.Line, rank, s.Optional})
	}
}

// addBabeld collects the result of translating one of babeld's files.
func (l *loader) addBabeld(path string, t babeld.Translation) {
	for _, err := range t.Errors {
		l.fail(err)
	}
	l.warnings = append(l.warnings, t.Warnings...)
	for _, s := range t.Settings {
		l.settings = append(l.settings, setting{s.Flag, []string{s.Value}, s.Option, path, s.Line, rankBabeld, false})
	}
}

func (l *loader) readConf(path, text string) {
	t, err := olsrd.Conf(path, text)
	l.addOlsrd(path, t, err)
}
