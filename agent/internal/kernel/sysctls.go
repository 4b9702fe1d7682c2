package kernel

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"meshflow/agent/internal/statefile"
)

const sysctlDir = "/proc/sys/net/"

// Sysctls changes settings below /proc/sys/net and remembers what they were.
// The zero value is ready, and remembers for as long as the process lives.
type Sysctls struct {
	originals []sysctl
	file      string
}

type sysctl struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// LoadSysctls returns Sysctls that remember in a file, and so also take back the
// changes of a predecessor. They are usable even with an error.
func LoadSysctls(file string) (Sysctls, error) {
	originals, err := statefile.Load[[]sysctl](file)
	return Sysctls{slices.DeleteFunc(originals, func(o sysctl) bool { return !filepath.IsLocal(o.Name) }), file}, err
}

// Set changes one setting.
func (s *Sysctls) Set(name, value string) error {
	text, err := os.ReadFile(sysctlDir + name)
	old := strings.TrimSpace(string(text))
	if err != nil || old == value {
		return err
	}
	if !slices.ContainsFunc(s.originals, func(o sysctl) bool { return o.Name == name }) {
		if s.originals = append(s.originals, sysctl{name, old}); s.file != "" {
			err = statefile.Save(s.file, s.originals)
		}
	}
	return errors.Join(err, os.WriteFile(sysctlDir+name, []byte(value), 0))
}

// Restore takes all changes back.
func (s *Sysctls) Restore() (err error) {
	for _, o := range slices.Backward(s.originals) {
		err = errors.Join(err, unlessGone(os.WriteFile(sysctlDir+o.Name, []byte(o.Value), 0)))
	}
	if s.originals = nil; s.file != "" {
		err = errors.Join(err, statefile.Remove(s.file))
	}
	return err
}
