// Package babeld translates babeld's configuration into the flags of meshflow.
//
// OpenWrt's UCI form becomes the lines of a babeld.conf, and those become settings. What has
// no setting becomes a warning, or an error where carrying on would weaken security or break routing.
package babeld

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"meshflow/agent/internal/config/uci"
	"meshflow/babel"
)

// A Translation is the result of one file. Each warning and error begins with the file and line.
type Translation struct {
	Settings []Setting
	Warnings []string
	Errors   []error

	path string
	line int
}

// A Setting is a value for a flag. The flag has yet to validate it.
type Setting struct {
	Flag, Value string
	Option      string // as babeld calls it
	Line        int
}

// IsConf tells a babeld.conf from an olsrd.conf. Both have the word interface, but olsrd's is followed by braces.
func IsConf(text string) bool {
	var hasInterface, hasBraces bool
	for line := range strings.Lines(text) {
		words := split(line)
		hasBraces = hasBraces || strings.Contains(strings.Join(words, ""), "{")
		if len(words) < 2 {
			continue
		}
		name := strings.ToLower(words[0])
		_, isIgnored := ignoredOptions[name]
		if !hasBraces && (isIgnored || slices.Contains(statements, name)) {
			return true
		}
		hasInterface = hasInterface || name == "interface"
	}
	return hasInterface && !hasBraces
}

// statements are those that have an effect, besides interface.
var statements = []string{
	"default", "in", "out", "redistribute", "install", "key",
	"export-table", "import-table", "kernel-priority", "router-id", "protocol-port", "protocol-group",
}

// Conf translates a babeld.conf.
func Conf(path, text string) Translation {
	t := newTranslation(path)
	for line := range strings.Lines(text) {
		t.line++
		t.statement(split(line))
	}
	return *t
}

func newTranslation(path string) *Translation {
	return &Translation{path: path, Settings: []Setting{{Flag: "babel-addresses", Value: "all", Option: "redistribute local"}}}
}

// split drops a line's comment, and the quotes around its words.
func split(line string) []string {
	line, _, _ = strings.Cut(line, "#")
	words := strings.Fields(line)
	for i := range words {
		words[i] = strings.Trim(words[i], `"`)
	}
	return words
}

func (t *Translation) set(option, flag, value string) {
	t.Settings = append(t.Settings, Setting{flag, value, option, t.line})
}

func (t *Translation) warn(option, why string) {
	t.Warnings = append(t.Warnings, fmt.Sprintf("%s:%d: %.40s is ignored: %s", t.path, t.line, option, why))
}

func (t *Translation) fail(option, why string) {
	t.Errors = append(t.Errors, fmt.Errorf("%s:%d: %.40s: %s", t.path, t.line, option, why))
}

const (
	keyInFile       = "meshflow reads keys only from files of their own: put hex:VALUE in one, name it with mesh-key, and remove this"
	noControlSocket = "meshflow has no such socket; `meshflow neighbors` and `meshflow routes` take --json"
	noDiversity     = "meshflow does not weigh radio channels, nor does babeld from 1.13"
	oneMetric       = "all routes get the kernel metric of route-metric"
	unknown         = "meshflow does not know it"
)

// ignoredOptions gives the reason for each. Those without one concern only babeld's process, or ask for what meshflow does anyway.
var ignoredOptions = map[string]string{
	"debug": "", "daemonise": "", "pid-file": "", "log-file": "", "state-file": "", "random-id": "", "link-detect": "",
	"ipv6-subtrees": "", "kernel-check-interval": "", "keep-unfeasible": "", "shutdown-delay-ms": "",
	"local-port": noControlSocket, "local-port-readwrite": noControlSocket,
	"local-path": noControlSocket, "local-path-readwrite": noControlSocket,
	"ubus-bindings": "meshflow has an object of its own on ubus, and none named babeld",
	"diversity":     noDiversity, "diversity-factor": noDiversity, "reflect-kernel-metric": oneMetric,
	"allow-duplicates":    "a prefix that this router announces never gets a route into the mesh",
	"smoothing-half-life": "a slightly better route is taken once it has lasted for 8 s",
	"skip-kernel-setup":   "meshflow always turns forwarding on",
	"first-rule-priority": "IPv6 needs no rules for source-specific routes, and IPv4 has none in meshflow",
	"first-table-number":  "IPv6 needs no tables for source-specific routes, and IPv4 has none in meshflow",
}

func (t *Translation) statement(words []string) {
	if len(words) == 0 {
		return
	}
	name, args := strings.ToLower(words[0]), words[1:]
	why, isIgnored := ignoredOptions[name]
	switch {
	case isIgnored && why != "":
		t.warn(name, why)
	case isIgnored:
	case name == "in" || name == "out":
		t.set(name, "babel-filter", name+" "+translateRule(args))
	case name == "redistribute":
		t.set(name, "babel-import", translateRule(args))
	case name == "install":
		t.install(args)
	case name == "default":
		t.interfaceOptions(name, "any", args)
	case name != "interface" && !slices.Contains(statements, name) && slices.ContainsFunc(args, isAction):
		t.fail(name, "a filter must begin with in, out, redistribute or install")
	case name != "interface" && !slices.Contains(statements, name):
		t.warn(name, unknown)
	case len(args) == 0:
		t.fail(name, "it needs a value")
	case name == "interface":
		t.set(name, "babel", args[0])
		t.interfaceOptions(name, args[0], args[1:])
	default:
		t.globalOption(name, args[0])
	}
}

func isAction(word string) bool {
	return slices.Contains([]string{"allow", "deny", "metric"}, strings.ToLower(word))
}

func (t *Translation) globalOption(name, value string) {
	switch name {
	case "export-table":
		t.set(name, "route-babel-table", value)
	case "import-table":
		t.set(name, "route-import-table", value)
	case "router-id":
		t.set(name, "babel-router-id", value)
	case "kernel-priority":
		if value != "0" { // which IPv6 does not have
			t.set(name, "route-metric", value)
		}
	case "key":
		t.fail(name, keyInFile)
	case "protocol-port":
		if value != fmt.Sprint(babel.Port) {
			t.fail(name, "meshflow speaks only on port 6696, so it would hear no router of this mesh")
		}
	case "protocol-group":
		if group, _ := netip.ParseAddr(value); group.String() != "ff02::1:6" {
			t.fail(name, "meshflow speaks only to the group ff02::1:6, so it would hear no router of this mesh")
		}
	}
}

// translateRule states what babeld implies: lengths without a prefix select only IPv6, and no action means allow.
func translateRule(args []string) string {
	words := slices.Clone(args)
	var hasFamily, hasLength bool
	for i := 0; i+1 < len(words); i++ {
		switch word := strings.ToLower(words[i]); strings.TrimPrefix(word, "src-") {
		case "ip", "prefix":
			hasFamily = true
			if strings.EqualFold(words[i+1], "default") {
				words[i+1] = "::/0"
			}
		case "eq", "le", "ge":
			selectsAll := strings.HasSuffix(word, "le") && words[i+1] == "128" || strings.HasSuffix(word, "ge") && words[i+1] == "0"
			hasLength = hasLength || !selectsAll
		}
	}
	if hasLength && !hasFamily {
		words = append([]string{"ip", "::/0"}, words...)
	}
	if len(words) == 0 {
		return "allow"
	}
	return strings.Join(words, " ")
}

func (t *Translation) install(args []string) {
	rule := strings.Fields(strings.ToLower(strings.Join(args, " ")))
	switch {
	case slices.Contains(rule, "table"):
		t.fail("install", "a table for some routes is not supported; see route-babel-table and route-babel-default-table")
	case slices.Contains(rule, "deny"):
		t.fail("install", "meshflow installs every route that it passes on; deny it with an `in` filter")
	case slices.Contains(rule, "pref-src"):
		t.warn("install", "routes get no pref-src; route-main-source gives IPv4 routes the main address")
	}
}

var ignoredInterfaceOptions = map[string]string{
	"channel": noDiversity, "faraway": noDiversity, "accept-bad-signatures": "",
	"probe-mtu":          "", // link probes do that
	"rfc6126-compatible": "routers from before babeld 1.8 would misread the source-specific routes; deny those with an `out` filter",
}

// interfaceOptions leaves it to the flag to check the values.
func (t *Translation) interfaceOptions(statement, device string, args []string) {
	if len(args)%2 != 0 {
		t.fail(args[len(args)-1], "it needs a value")
		return
	}
	var options []string
	for pair := range slices.Chunk(args, 2) {
		key, value := strings.ToLower(pair[0]), strings.ToLower(pair[1])
		why, isIgnored := ignoredInterfaceOptions[key]
		isOn, _ := uci.Bool(value)
		switch {
		case isIgnored && why != "" && value != "false":
			t.warn(key, why)
		case isIgnored, value == "auto" && key != "type":
		case key == "key" || key == "hmac":
			t.fail(key, keyInFile)
		case key == "wired" && isOn: // before babeld 1.8
			options = append(options, "type=wired")
		case key == "wired":
			options = append(options, "type=wireless")
		case key == "enable-timestamps":
			options = append(options, "timestamps="+value)
		case slices.Contains(sameOptions, key):
			options = append(options, key+"="+value)
		default:
			t.warn(key, unknown)
		}
	}
	if len(options) > 0 {
		t.set(statement, "babel-interface", device+" "+strings.Join(options, " "))
	}
}

var sameOptions = []string{
	"type", "rxcost", "link-quality", "split-horizon", "unicast", "v4-via-v6", "hello-interval", "update-interval",
	"rtt-min", "rtt-max", "max-rtt-penalty", "rtt-decay",
}
