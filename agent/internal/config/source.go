package config

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/pflag"
)

// A Source is where settings come from.
type Source struct {
	CommandLine *pflag.FlagSet // from New, and parsed
	File        string         // "" for none
}

// Read returns the settings as they are now. They share nothing with earlier ones.
func (s Source) Read() (*Config, error) {
	c, flags := New()
	var err error
	s.CommandLine.VisitAll(func(given *pflag.Flag) {
		if given.Changed {
			for _, value := range values(given) {
				err = errors.Join(err, flags.Set(given.Name, value))
			}
		}
	})
	if err == nil && s.File != "" {
		err = Load(flags, s.File)
	}
	if err != nil {
		return nil, err
	}
	return c, c.Check()
}

// Repeatable fails if the file is one, such as a pipe, that a second Read would find empty.
func (s Source) Repeatable() error {
	if info, err := os.Stat(s.File); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file, so it cannot be read again", s.File)
	}
	return nil
}

func values(flag *pflag.Flag) []string {
	if l, ok := flag.Value.(lister); ok {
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
	names, others := []string{}, other.Flags()
	c.Flags().VisitAll(func(flag *pflag.Flag) {
		if !slices.Equal(values(flag), values(others.Lookup(flag.Name))) {
			names = append(names, flag.Name)
		}
	})
	return names
}
