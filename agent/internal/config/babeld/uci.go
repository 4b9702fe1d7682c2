package babeld

import (
	"cmp"
	"slices"
	"strings"

	"meshflow/agent/internal/config/uci"
)

// IsUCI tells /etc/config/babeld from olsrd's files and from /etc/config/network, whose interfaces have other options.
func IsUCI(sections []uci.Section) bool {
	isAnothers := func(s uci.Section) bool {
		return s.Is("olsrd") || s.Is("LoadPlugin") || s.Is("interface") && s.Get("interface")+s.Get("proto") != ""
	}
	isBabelds := func(s uci.Section) bool { return s.Is("general") || s.Is("filter") || s.Is("interface") }
	return slices.ContainsFunc(sections, isBabelds) && !slices.ContainsFunc(sections, isAnothers)
}

// UCI translates /etc/config/babeld. device returns the device of a network, or the name itself if that is no network's.
func UCI(path string, sections []uci.Section, device func(network string, line int) string) Translation {
	t := newTranslation(path)
	for _, s := range sections {
		t.line = s.Line
		switch {
		case isSet(s, "ignore"):
		case s.Is("general"):
			t.generalSection(s)
		case s.Is("interface"):
			t.interfaceSection(s, device)
		case s.Is("filter"):
			t.filterSection(s, device)
		default:
			t.warn("config "+s.Type, unknown)
		}
	}
	return *t
}

func isSet(s uci.Section, option string) bool {
	on, _ := uci.Bool(s.Get(option))
	return on
}

func confName(o uci.Option) string { return strings.ReplaceAll(strings.ToLower(o.Name), "_", "-") }

// formerNames are those that OpenWrt's init script has translated.
var formerNames = map[string]string{
	"carrier-sense": "link-detect", "random-router-id": "random-id", "multicast-address": "protocol-group", "port": "protocol-port",
	"local-server": "local-port", "smoothing-half-time": "smoothing-half-life", "duplication-priority": "allow-duplicates",
}

func (t *Translation) generalSection(s uci.Section) {
	for _, o := range s.Options {
		t.line = o.Line
		switch name := confName(o); name {
		case "ignore":
		case "conf-file", "conf-dir":
			t.warn(o.Name, "name each of those files with --config")
		case "assume-wireless":
			if isSet(s, o.Name) {
				t.statement([]string{"default", "type", "wireless"})
			}
		case "no-split-horizon":
			if isSet(s, o.Name) {
				t.statement([]string{"default", "split-horizon", "false"})
			}
		default:
			t.statement(append([]string{cmp.Or(formerNames[name], name)}, split(o.Value)...))
		}
	}
}

// interfaceSection takes one that names no interface for the defaults.
func (t *Translation) interfaceSection(s uci.Section, device func(string, int) string) {
	head := []string{"default"}
	if network := cmp.Or(s.Get("ifname"), s.Name); network != "" {
		head = []string{"interface", device(network, s.Line)}
	}
	if slices.Contains(head, "") { // its network is down
		return
	}
	t.statement(head)
	for _, o := range s.Options {
		t.line = o.Line
		if !o.Is("ifname") && !o.Is("ignore") {
			t.statement(slices.Concat(head, []string{confName(o), o.Value}))
		}
	}
}

func (t *Translation) filterSection(s uci.Section, device func(string, int) string) {
	words := []string{s.Get("type")}
	if !slices.Contains([]string{"in", "out", "redistribute", "install"}, strings.ToLower(words[0])) {
		t.fail("config filter", "its type must be in, out, redistribute or install")
		return
	}
	if isSet(s, "local") {
		words = append(words, "local")
	}
	for _, o := range s.Options {
		switch name := confName(o); name {
		case "type", "local", "action", "ignore":
		case "if":
			words = append(words, name, cmp.Or(device(o.Value, o.Line), o.Value))
		default:
			words = append(words, name, o.Value)
		}
	}
	t.statement(append(words, split(s.Get("action"))...))
}
