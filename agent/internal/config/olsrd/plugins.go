package olsrd

import (
	"cmp"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strings"
)

// A plugin is a LoadPlugin block. Its name is "plugin NAME".
type plugin struct {
	statement
	parameters []parameter
}

type parameter struct {
	statement
	key string // in lower case, with - for _
}

// pluginName returns "txtinfo" for "/usr/lib/olsrd_txtinfo.so.1.1".
func pluginName(library string) string {
	name, _, _ := strings.Cut(path.Base(strings.ToLower(strings.TrimSpace(library))), ".")
	return strings.TrimPrefix(name, "olsrd_")
}

func (t *translator) plugins(blocks []statement) {
	var servers []server
	for _, p := range t.mergePlugins(blocks) {
		switch name := strings.TrimPrefix(p.name, "plugin "); name {
		case "jsoninfo", "txtinfo", "netjson":
			servers = append(servers, t.server(p, name))
		case "nameservice":
			t.nameService(p)
		case "watchdog":
			t.watchdog(p)
		case "dyn_gw", "dyn_gw_plain":
			t.dynamicGateway(p)
		case "filtergw":
			t.gatewayFilter(p)
		case "secure":
			t.fail(p.statement, "meshflow does not speak its format: remove it from all routers, and use mesh-key once they run meshflow")
		case "quagga":
			t.fail(p.statement, "meshflow exchanges no routes with Quagga, so networks on either side would become unreachable")
		default:
			t.ignore(p.statement, cmp.Or(ignoredPlugins[name], "meshflow loads no plugins, and has nothing in this one's place"))
		}
	}
	t.serve(servers)
}

const (
	noGraphPort        = "nothing answers on its port; see `meshflow topology` and --status-netjson"
	noServiceDiscovery = "this router's LAN no longer takes part in service discovery; other routers' messages are still relayed"
)

// ignoredPlugins has the consequence of running without each plugin.
var ignoredPlugins = map[string]string{
	"arprefresh": "the kernel finds neighbours by ARP alone",
	"httpinfo":   "its web page is not served; see `meshflow status` and --status-jsoninfo",
	"dot_draw":   noGraphPort, "pgraph": noGraphPort,
	"bmf":  "this router no longer forwards multicast",
	"mdns": noServiceDiscovery, "p2pd": noServiceDiscovery, "dnssd": noServiceDiscovery,
	"pud":         "this router sends no GPS positions; other routers' are still relayed",
	"poprouting":  "the timers stay as configured",
	"sgwdynspeed": "this router announces no speeds",
}

// mergePlugins merges the blocks that load the same plugin.
func (t *translator) mergePlugins(blocks []statement) (plugins []*plugin) {
	byName := map[string]*plugin{}
	for _, block := range blocks {
		name := pluginName(block.value())
		if len(block.args) != 1 || !(token{text: name}).isName() {
			t.fail(block, "%.60q does not name one plugin, such as olsrd_txtinfo.so.1.1", block.value())
			continue
		}
		p := byName[name]
		if p == nil {
			p = &plugin{statement: statement{name: "plugin " + name, line: block.line}}
			byName[name] = p
			plugins = append(plugins, p)
		}
		for _, s := range t.supported(block.body) {
			if len(s.args) < 2 {
				t.fail(s, "needs a key and a value")
				continue
			}
			key := strings.ReplaceAll(strings.ToLower(strings.TrimSpace(s.args[0])), "_", "-")
			value := statement{name: fmt.Sprintf("%s parameter %.50q", name, key), args: s.args[1:], line: s.line}
			p.parameters = append(p.parameters, parameter{value, key})
		}
	}
	return plugins
}

// take removes and returns the parameters with one of the keys.
func (p *plugin) take(keys ...string) (taken []statement) {
	p.parameters = slices.DeleteFunc(p.parameters, func(q parameter) bool {
		found := slices.Contains(keys, q.key)
		if found {
			taken = append(taken, q.statement)
		}
		return found
	})
	return taken
}

// single takes a parameter that has one value, or returns its default without a line.
func (t *translator) single(p *plugin, otherwise string, keys ...string) statement {
	taken := p.take(keys...)
	if len(taken) == 0 {
		return statement{name: p.name, args: []string{otherwise}}
	}
	for _, later := range taken[1:] {
		if !later.is(taken[0].value()) {
			t.warn(later, "is repeated: as in olsrd, only the first counts")
		}
	}
	return taken[0]
}

// ignoredParameters has the consequence of ignoring each plugin parameter.
var ignoredParameters = map[string]string{
	"httpheaders":            "answers have HTTP headers when asked by HTTP",
	"cachetimeout":           "meshflow keeps its own time limits",
	"requesttimeout":         "meshflow keeps its own time limits",
	"pretty":                 "answers keep their usual form",
	"vtime":                  "answers keep their usual form",
	"uuidfile":               "answers carry no UUID",
	"ipv6only":               "each address family has its own listener",
	"name-change-script":     "meshflow runs no scripts",
	"services-change-script": "meshflow runs no scripts",
	"macs-change-script":     "meshflow runs no scripts",
	"mac":                    "MAC addresses are neither announced nor collected",
	"macs-file":              "MAC addresses are neither announced nor collected",
	"latlon-infile":          "the position is not read from a file; see --names-position",
	"filewrite-interval":     "files are written when they change",
	"pingcmd":                "meshflow sends the pings itself; --gateway-uplink chooses their interface",
	"checkinterval":          "meshflow hears of route changes from the kernel",
}

// ignoreRest warns of the parameters that have not been taken.
func (t *translator) ignoreRest(p *plugin) {
	for _, q := range p.parameters {
		t.ignore(q.statement, cmp.Or(ignoredParameters[q.key], "meshflow has no such setting"))
	}
}

// setOptional gives a parameter's value to a flag that routing does not depend on.
func (t *translator) setOptional(s statement, flag string) {
	if s.value() != "" {
		setting := Setting{Flag: flag, Value: s.value(), Option: s.name, Line: s.line, Overridable: !s.stated(), Optional: true}
		t.settings = append(t.settings, setting)
	}
}

func (t *translator) watchdog(p *plugin) {
	t.setOptional(t.single(p, "/tmp/olsr.watchdog", "file"), "watchdog-file")
	t.setOptional(t.single(p, "", "interval"), "watchdog-interval")
	t.ignoreRest(p)
}

func (t *translator) nameService(p *plugin) {
	for _, setting := range [][3]string{ // parameter, flag, olsrd's default
		{"hosts-file", "names-hosts-file", "/var/run/hosts_olsr"},
		{"services-file", "names-services-file", "/var/run/services_olsr"},
		{"resolv-file", "names-resolv-file", "/var/run/resolvconf_olsr"},
		{"latlon-file", "names-latlon-file"}, {"add-hosts", "names-add-hosts"}, {"sighup-pid-file", "names-sighup-pid-file"},
		{"suffix", "names-suffix"}, {"interval", "names-interval"}, {"timeout", "names-validity"},
	} {
		t.setOptional(t.single(p, setting[2], setting[0]), setting[1])
	}
	for _, s := range p.take("name") {
		t.setOptional(s, "names-host")
	}
	for _, s := range p.take("service") {
		t.setOptional(s, "names-service")
	}
	for _, s := range p.take("dns-server") {
		if s.is("") { // the main address
			s.args = []string{t.everything().Addr().String()}
		}
		t.setOptional(s, "names-dns-server")
	}
	if lat, lon := t.single(p, "0", "lat"), t.single(p, "0", "lon"); !sameValue(lat.value(), "0") && !sameValue(lon.value(), "0") {
		lat.args = []string{lat.value() + "," + lon.value()}
		t.setOptional(lat, "names-position")
	}
	p.parameters = slices.DeleteFunc(p.parameters, func(q parameter) bool {
		_, err := netip.ParseAddr(q.key)
		if err == nil {
			q.args = []string{q.value() + "=" + q.key}
			t.setOptional(q.statement, "names-host")
		}
		return err == nil
	})
	t.ignoreRest(p)
}

// everything returns the default route of the file's family.
func (t *translator) everything() netip.Prefix {
	if t.ipv6 {
		return netip.PrefixFrom(netip.IPv6Unspecified(), 0)
	}
	return netip.PrefixFrom(netip.IPv4Unspecified(), 0)
}
