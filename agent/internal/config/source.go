package config

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"meshflow/agent/internal/config/uci"
)

// A Source is where settings come from.
type Source struct {
	CommandLine *pflag.FlagSet // from New, and parsed; nil for none
	Files       []string
	// Texts, unless it is nil, stands in for the disk.
	Texts Texts
	// KnownDevices serves for the OpenWrt networks that are down, and so have no device. It is an earlier Config's Devices.
	KnownDevices map[string]string
}

// Texts holds config files, mesh keys and TLS files as they were read, by path.
type Texts map[string]string

// Read reads the files again and returns the settings. The result shares no memory with earlier ones.
func (s Source) Read() (*Config, error) {
	c, flags := New()
	l := loader{flags: flags, openNetworks: uci.OpenNetworks, given: s.Texts, texts: Texts{}, knownDevices: s.KnownDevices}
	if s.CommandLine != nil {
		s.CommandLine.VisitAll(func(given *pflag.Flag) {
			if given.Changed {
				for _, value := range values(given) {
					l.fail(flags.Set(given.Name, value))
				}
			}
		})
	}
	l.read(s.Files)
	if err := l.apply(); err != nil {
		return nil, err
	}
	for _, path := range c.TLSFiles() {
		_, _ = l.readFile(*path) // whoever needs the file reports that it is missing
	}
	c.Auth.readKeys(l.readFile)
	c.Warnings, c.Texts, c.Devices = append(l.allWarnings(), c.babelWarnings()...), l.texts, l.foundDevices
	err := c.Validate()
	if err != nil && len(s.Files) > 0 {
		err = fmt.Errorf("%s: %w", strings.Join(s.Files, ", "), err)
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

// Networks returns the OpenWrt networks that the files name, whether or not they exist.
func (s Source) Networks() ([]string, error) {
	_, flags := New()
	l := loader{flags: flags, openNetworks: func() *uci.Networks { return &uci.Networks{} }}
	l.read(s.Files)
	return l.networkNames, errors.Join(l.errs...)
}

// CheckRereadable fails if a file, such as a pipe, cannot be read a second time.
func (s Source) CheckRereadable() error {
	for _, path := range s.Files {
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
			return fmt.Errorf("%s is not a regular file, so it cannot be read again", path)
		}
	}
	return nil
}

func values(flag *pflag.Flag) []string {
	if l, ok := flag.Value.(listValue); ok {
		return l.items()
	}
	return []string{flag.Value.String()}
}

// Flags returns flags that show a copy of c.
func (c *Config) Flags() *pflag.FlagSet {
	shown, flags := New()
	*shown = *c
	return flags
}

// Differences names the flags whose values differ in other.
func (c *Config) Differences(other *Config) []string {
	names := []string{}
	others := other.Flags()
	c.Flags().VisitAll(func(flag *pflag.Flag) {
		hasOtherKeys := flag.Name == "mesh-key" && !maps.Equal(c.Auth.keys, other.Auth.keys)
		if hasOtherKeys || !slices.Equal(values(flag), values(others.Lookup(flag.Name))) {
			names = append(names, flag.Name)
		}
	})
	return names
}
