package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"meshflow/agent/internal/packetauth"
	"meshflow/internal/ifname"
)

// Auth holds the settings that authenticate routing packets.
type Auth struct {
	files, modes []forInterfaces

	keys map[string]packetauth.Key // by file
	// Fault says which key files cannot be used. They need not exist where settings are only printed.
	Fault error
}

// forInterfaces is a value for all interfaces, or with "IF=" before it for some.
type forInterfaces struct{ pattern, value string }

func (f forInterfaces) String() string {
	if f.pattern == "" {
		return f.value
	}
	return f.pattern + "=" + f.value
}

func parseForInterfaces(text string) (f forInterfaces, err error) {
	pattern, value, found := strings.Cut(text, "=")
	if !found || strings.Contains(pattern, "/") { // which a path may have, but no interface
		return forInterfaces{value: text}, nil
	}
	f.pattern, err = ParseMeshInterface(strings.TrimSpace(pattern))
	f.pattern, f.value = ifname.Device(f.pattern), strings.TrimSpace(value)
	return f, err
}

func parseKeyFile(text string) (forInterfaces, error) {
	const keyLength = 32
	if len(text) >= keyLength && !strings.Contains(text, ".") && !strings.HasPrefix(text, "/") && !strings.Contains(text, "=/") {
		return forInterfaces{}, errors.New("this looks like a key: put it in a file, and give that file's path")
	}
	return parseForInterfaces(text)
}

func parseAuthMode(text string) (forInterfaces, error) {
	f, err := parseForInterfaces(text)
	mode, modeErr := choice(packetauth.Require, packetauth.Sign, packetauth.Off)(f.value)
	f.value = string(mode)
	return f, errors.Join(err, modeErr)
}

func (a *Auth) addFlags(f *pflag.FlagSet) {
	f.Var(many(&a.files, parseKeyFile, maxSegments), "mesh-key",
		"authenticate OLSR and Babel with the key in `FILE`; the first key signs, and all are accepted; "+
			"IF=FILE gives an interface keys of its own (repeatable)")
	f.Var(many(&a.modes, parseAuthMode, maxRules), "mesh-auth",
		"once there is a key, `require|sign|off`: drop other packets (the default), sign but accept all, or neither; "+
			"IF=MODE is for one interface (repeatable)")
}

// valuesFor returns those that name a device, or else those whose pattern matches it, or else those for all.
func valuesFor(all []forInterfaces, device string) (values []string) {
	for _, applies := range []func(pattern string) bool{
		func(pattern string) bool { return pattern == device },
		func(pattern string) bool { return pattern != "" && ifname.Match(pattern, device) },
		func(pattern string) bool { return pattern == "" },
	} {
		for _, f := range all {
			if applies(f.pattern) {
				values = append(values, f.value)
			}
		}
		if len(values) > 0 {
			break
		}
	}
	return values
}

func (a *Auth) readKeys(readFile func(path string) ([]byte, error)) {
	a.keys = map[string]packetauth.Key{}
	for _, file := range a.files {
		text, err := readFile(file.value)
		if err == nil {
			a.keys[file.value], err = packetauth.ParseKey(string(text))
		}
		if err != nil {
			a.Fault = errors.Join(a.Fault, fmt.Errorf("mesh-key %s: %w", file.value, err))
		}
	}
}

func (a *Auth) check() error {
	for _, file := range a.files {
		if len(valuesFor(a.files, file.pattern)) > packetauth.MaxKeys {
			return fmt.Errorf("mesh-key: the limit is %d keys for an interface", packetauth.MaxKeys)
		}
	}
	for _, mode := range a.modes {
		hasKey := len(valuesFor(a.files, mode.pattern)) > 0 || len(a.files) > 0 && ifname.IsPattern(mode.pattern)
		if mode.value != string(packetauth.Off) && !hasKey {
			return fmt.Errorf("mesh-auth %v needs a mesh-key for the same interfaces", mode)
		}
	}
	return nil
}

func (a *Auth) keysOf(device string) (keys []packetauth.Key) {
	for _, path := range valuesFor(a.files, device) {
		keys = append(keys, a.keys[path])
	}
	return keys
}

// MeshKeys returns the keys for all interfaces that have none of their own.
func (a *Auth) MeshKeys() []packetauth.Key { return a.keysOf("") }

// IsOn reports whether an interface signs its packets.
func (a *Auth) IsOn(device string) bool {
	return a.Settings(device, packetauth.Replacement{}).Mode != packetauth.Off
}

// IsLeftOpen reports whether an interface has no key although others have, and the settings do not say that it is meant.
func (a *Auth) IsLeftOpen(device string) bool {
	return len(a.files) > 0 && !a.IsOn(device) && !slices.Contains(valuesFor(a.modes, device), string(packetauth.Off))
}

// Settings returns an interface's, given what a controller has put in the place of the mesh's keys.
func (a *Auth) Settings(device string, replacement packetauth.Replacement) packetauth.Settings {
	modes := slices.Insert(valuesFor(a.modes, device), 0, string(packetauth.Require))
	s := packetauth.Settings{Mode: packetauth.Mode(modes[len(modes)-1]), Keys: replacement.Apply(a.keysOf(device))}
	if len(s.Keys) == 0 || s.Mode == packetauth.Off {
		return packetauth.Settings{Mode: packetauth.Off}
	}
	return s
}
