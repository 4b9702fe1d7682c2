package config

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"meshflow/agent/internal/config/babeld"
	"meshflow/agent/internal/config/olsrd"
	"meshflow/agent/internal/config/uci"
)

// readUCI collects the settings of /etc/config/meshflow, olsrd, olsrd6 or babeld.
func (l *loader) readUCI(path, text string) {
	sections, err := uci.Parse(path, text)
	if err != nil {
		l.fail(err)
		return
	}
	others := slices.DeleteFunc(slices.Clone(sections), func(s uci.Section) bool { return s.Is("meshflow") })
	for _, section := range ownSections(sections) {
		for _, o := range section.Options {
			if err := l.readOption(path, o); err != nil {
				l.fail(fmt.Errorf("%s:%d: %w", path, o.Line, err))
			}
		}
	}
	switch {
	case len(others) == len(sections) && babeld.IsUCI(others):
		l.addBabeld(path, babeld.UCI(path, others, l.device))
	case len(others) == len(sections) || slices.ContainsFunc(others, func(s uci.Section) bool { return s.Is("olsrd") }):
		l.readOlsrdSections(path, others)
	default:
		for _, section := range others {
			l.warn("%s:%d: config %s is ignored: meshflow's settings stand under `config meshflow`", path, section.Line, section.Type)
		}
	}
	l.warnUnresolved(path)
}

// ownSections returns the enabled `config meshflow` sections, or all of them if none is enabled.
// The init script starts nothing in that case, so the file was named by hand.
func ownSections(sections []uci.Section) []uci.Section {
	var all, enabled []uci.Section
	for _, s := range sections {
		if s.Is("meshflow") {
			all = append(all, s)
			if on, stated := uci.Bool(s.Get("enabled")); on || !stated {
				enabled = append(enabled, s)
			}
		}
	}
	if len(enabled) == 0 {
		return all
	}
	return enabled
}

func (l *loader) readOlsrdSections(path string, sections []uci.Section) {
	if conf := olsrd.ConfigFile(sections); conf != "" {
		text, err := l.readFile(conf)
		if err != nil {
			l.fail(fmt.Errorf("%s: config_file: %w", path, err))
			return
		}
		l.readConf(conf, string(text))
		return
	}
	hostname, _ := os.Hostname() // without one, the name service announces none
	t, err := olsrd.UCI(path, sections, olsrd.System{Hostname: hostname, Device: l.device})
	l.addOlsrd(path, t, err)
}

// readOption reads an option of `config meshflow`.
func (l *loader) readOption(path string, o uci.Option) error {
	name := strings.ReplaceAll(strings.ToLower(o.Name), "_", "-")
	s := setting{flag: name, values: []string{o.Value}, option: o.Name, path: path, line: o.Line, rank: rankMeshflow}
	switch flag := l.flags.Lookup(s.flag); {
	case s.flag == "enabled" || s.flag == "olsrd-files": // read by the init script
		return nil
	case s.flag == "version":
		return checkVersion(o.Value)
	case networkOptions[s.flag] != "":
		s.flag, s.values = networkOptions[s.flag], nil
		for network := range strings.FieldsSeq(o.Value) {
			if device := l.device(network, o.Line); device != "" {
				s.values = append(s.values, device)
			}
		}
	case flag == nil:
		return fmt.Errorf("unknown option %q; the options are `network`, `babel_network` and the flags of `meshflow run --help`, "+
			"with _ for -", o.Name)
	case flag.Value.Type() == "bool":
		if value, ok := uci.Bool(o.Value); ok {
			s.values[0] = fmt.Sprint(value)
		}
	case isList(flag) && !o.List && !slices.Contains(flagsWithSpaces, s.flag):
		s.values = strings.Fields(o.Value)
	}
	l.settings = append(l.settings, s)
	return nil
}

// networkOptions name OpenWrt's networks, and stand for flags that name devices.
var networkOptions = map[string]string{"network": "mesh", "babel-network": "babel"}

// flagsWithSpaces are the lists whose values contain spaces. An `option` for any other list is split into words.
var flagsWithSpaces = []string{
	"capacity", "olsr-filter", "olsr-link-cost", "olsr-interface", "olsr-import", "names-service",
	"babel-interface", "babel-filter", "babel-import",
}

// device returns a network's device. If none is known, it returns the network's name if that is a valid interface name, or "".
func (l *loader) device(network string, line int) string {
	if device, known := l.devices[network]; known {
		return device
	}
	if l.networks == nil {
		l.networks = l.openNetworks()
		l.devices, l.foundDevices = map[string]string{}, map[string]string{}
	}
	if len(l.devices) == MaxMeshInterfaces {
		l.fail(fmt.Errorf("line %d: the limit is %d networks", line, MaxMeshInterfaces))
		return ""
	}
	device := cmp.Or(l.networks.Device(network), l.knownDevices[network])
	l.foundDevices[network] = device
	if device == "" {
		if _, err := interfaceName(network); err == nil {
			device = network
		}
		if _, err := net.InterfaceByName(device); err != nil {
			l.unresolved = append(l.unresolved, network)
			l.unresolvedLine = cmp.Or(l.unresolvedLine, line)
		}
	}
	if uci.IsName(network) { // scripts use the list unquoted
		l.networkNames = append(l.networkNames, network)
	}
	l.devices[network] = device
	return device
}

// warnUnresolved gives one warning for a file, which may name a thousand networks that this router lacks.
func (l *loader) warnUnresolved(path string) {
	if len(l.unresolved) == 0 {
		return
	}
	const shown = 5
	names := fmt.Sprintf("%.40q", l.unresolved[:min(len(l.unresolved), shown)])
	if len(l.unresolved) > shown {
		names += fmt.Sprintf(" and %d more", len(l.unresolved)-shown)
	}
	l.warn("%s:%d: no device is known for the networks %s: meshflow waits for them to come up",
		path, l.unresolvedLine, names)
	l.unresolved, l.unresolvedLine = nil, 0
}
