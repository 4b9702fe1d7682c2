package olsrd

import (
	"fmt"
	"iter"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"meshflow/agent/internal/config/uci"
)

// A System is what OpenWrt's init script for olsrd looks up while it writes an olsrd.conf.
type System struct {
	Hostname string
	Device   func(network string, line int) string // "" leaves the network out
}

// ConfigFile returns the olsrd.conf that a UCI file names to be read in its place, or "".
func ConfigFile(sections []uci.Section) (path string) {
	for _, section := range sections {
		if section.Is("olsrd") && !ignored(section) {
			path = section.Get("config_file")
		}
	}
	return path
}

// UCI translates /etc/config/olsrd or olsrd6. Without an IpVersion, only the name tells them apart.
func UCI(path string, sections []uci.Section, system System) (Translation, error) {
	t := newTranslator(path)
	t.ipv6 = strings.HasPrefix(filepath.Base(path), "olsrd6")
	var statements []statement
	hasGeneral := false
	for _, section := range sections {
		o, _ := t.index.find(section.Type)
		block := statement{name: o.name, line: section.Line}
		switch {
		case ignored(section):
			continue
		case section.Is("olsrd") && !hasGeneral:
			statements = append(statements, t.uciOptions(section, topLevel, "config_file")...)
			hasGeneral = true
			continue
		case o.name == "Hna4" || o.name == "Hna6":
			network := []string{section.Get("netaddr"), section.Get("netmask"), section.Get("prefix")}
			block.body = []statement{{name: o.name, line: section.Line, args: network}}
		case o.name == "IpcConnect":
			block.body = t.uciOptions(section, inIPC)
		case o.name == "LoadPlugin":
			block.args = []string{section.Get("library")}
			block.body = uciParameters(section, system)
		case o.name == "Interface" || o.name == "InterfaceDefaults":
			block.args = t.uciDevices(section, system)
			block.body = append(t.uciOptions(section, inInterface, "interface", "speed"), t.speed(section)...)
		default:
			t.ignoreSection(section)
			continue
		}
		statements = append(statements, block)
	}
	if !slices.ContainsFunc(sections, func(s uci.Section) bool { return s.Is("olsrd") || s.Is("Interface") && s.Get("interface") != "" }) {
		return Translation{}, fmt.Errorf("%s is a UCI file, but has no `config meshflow` or `config olsrd` section, and none of babeld's",
			path)
	}
	return t.translate(statements)
}

func ignored(section uci.Section) bool {
	ignore, _ := uci.Bool(section.Get("ignore"))
	return ignore
}

func (t *translator) ignoreSection(section uci.Section) {
	s := statement{name: "config " + section.Type, line: section.Line}
	switch {
	case section.Is("procd"):
		t.ignore(s, "meshflow's init script decides when to respawn")
	case section.Is("olsrd"):
		t.ignore(s, "as for olsrd, only the first such section counts")
	default:
		t.ignore(s, "olsrd's init script does not read it either")
	}
}

// uciOptions returns a section's options as statements, except those that are the init script's.
func (t *translator) uciOptions(section uci.Section, in scope, except ...string) (statements []statement) {
	for _, option := range section.Options {
		if option.Is("ignore") || slices.ContainsFunc(except, option.Is) || option.Value == "-" {
			continue
		}
		s := statement{name: option.Name, args: []string{option.Value}, line: option.Line}
		o, known := t.index.find(option.Name)
		if known {
			s.name = o.name
		}
		switch {
		case known && (o.scope != in || blockScopes[o.name] != ""):
			t.fail(s, "does not belong in `config %s`", section.Type)
		case s.name == "LinkQualityMult":
			for s.args = range wordPairs(option.Value) {
				statements = append(statements, s)
			}
		default:
			statements = append(statements, s)
		}
	}
	return statements
}

// wordPairs splits a list that was written as one option into values of two words each.
func wordPairs(value string) iter.Seq[[]string] { return slices.Chunk(strings.Fields(value), 2) }

func (t *translator) uciDevices(section uci.Section, system System) (devices []string) {
	if section.Is("Interface") && section.Get("interface") == "" {
		t.ignore(statement{name: "config Interface", line: section.Line}, "it names no network in `interface`")
	}
	for _, option := range section.Options {
		if !option.Is("interface") {
			continue
		}
		for network := range strings.FieldsSeq(option.Value) {
			if device := system.Device(network, option.Line); device != "" {
				devices = append(devices, device)
			}
		}
	}
	return devices
}

// speed returns the timers that the init script derives from the option `speed`. They override the section's own.
func (t *translator) speed(section uci.Section) (timers []statement) {
	at := slices.IndexFunc(section.Options, func(o uci.Option) bool { return o.Is("speed") })
	if at < 0 {
		return nil
	}
	option := section.Options[at]
	n, err := strconv.Atoi(option.Value)
	if err != nil || n < 1 || n > 20 {
		n = 6
		t.warn(statement{name: "speed", line: option.Line}, "is taken as %d, as for olsrd: it runs from 1 to 20", n)
	}
	for name, seconds := range map[string]int{
		"HelloInterval": n/2 + 1, "HelloValidityTime": 25 * n, "TcInterval": max(n/2, 1), "TcValidityTime": 100 * n,
		"MidInterval": 5 * n, "MidValidityTime": 100 * n, "HnaInterval": 2 * n, "HnaValidityTime": 25 * n,
	} {
		timers = append(timers, statement{name: name, args: []string{strconv.Itoa(seconds)}, line: option.Line})
	}
	return timers
}

// uciParameters returns a plugin's PlParam statements.
func uciParameters(section uci.Section, system System) []statement {
	var pings, others []statement // the init script writes the pings first, which makes them the default route's
	add := func(to *[]statement, key, value string, line int) {
		*to = append(*to, statement{name: "PlParam", args: []string{key, value}, line: line})
	}
	for _, o := range section.Options {
		switch {
		case o.Is("ignore") || o.Is("library"):
		case o.Is("ping"):
			for address := range strings.FieldsSeq(o.Value) {
				add(&pings, o.Name, address, o.Line)
			}
		case o.Is("name"):
			for name := range strings.FieldsSeq(o.Value) {
				add(&others, o.Name, name, o.Line)
			}
		case o.Is("hna"):
			for network := range wordPairs(o.Value) {
				add(&others, o.Name, strings.Join(network, " "), o.Line)
			}
		case o.Is("hosts"):
			for host := range wordPairs(o.Value) {
				add(&others, host[0], strings.Join(host[1:], ""), o.Line)
			}
		default:
			add(&others, o.Name, o.Value, o.Line)
		}
	}
	if pluginName(section.Get("library")) == "nameservice" {
		if section.Get("name") == "" && system.Hostname != "" {
			add(&others, "name", system.Hostname, section.Line)
		}
		if section.Get("suffix") == "" {
			add(&others, "suffix", ".olsr", section.Line)
		}
		if section.Get("latlon_file") == "" {
			add(&others, "latlon-file", "/var/run/latlon.js", section.Line)
		}
	}
	return append(pings, others...)
}
