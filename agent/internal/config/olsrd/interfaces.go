package olsrd

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"meshflow/internal/ifname"
)

// A device is a mesh interface, with the options of its Interface blocks.
type device struct {
	name        string
	block       statement    // the first that names it
	options     optionValues // InterfaceDefaults' included
	multipliers []statement  // its own LinkQualityMult lines
}

const maxDevices = 4096

func (d *device) addOptions(body []statement) {
	for _, s := range body {
		switch s.name {
		case "LinkQualityMult":
			d.multipliers = append(d.multipliers, s)
		case "IPv4Broadcast", "IPv4Multicast": // three names for one option
			d.options["Ip4Broadcast"] = s
		default:
			d.options[s.name] = s
		}
	}
}

func (t *translator) interfaces(defaultBlocks, blocks []statement) {
	defaults := &device{name: "any", options: optionValues{}}
	for i, block := range defaultBlocks {
		if i < len(defaultBlocks)-1 {
			t.ignore(block, "as in olsrd, a later block of that name replaces it")
		} else {
			defaults.addOptions(t.supported(block.body))
		}
	}
	devices := t.devices(defaults, blocks)
	t.linkCosts(defaults)
	for _, d := range devices {
		t.set(d.block, "mesh", d.name)
		t.mode(d)
		t.linkCosts(d)
	}
	if len(devices) == 0 { // --mesh may name some
		devices = []*device{defaults}
	}
	t.helloTimer(defaults, devices, "HelloInterval", "2", "hello-interval")
	t.helloTimer(defaults, devices, "HelloValidityTime", "20", "hello-validity")
	t.floodTimers(devices)
	if t.ipv6 {
		t.destination(devices, "IPv6Multicast", "::", "multicast")
	} else {
		t.destination(devices, "Ip4Broadcast", "0.0.0.0", "broadcast")
	}
}

func (t *translator) supported(body []statement) []statement {
	return slices.DeleteFunc(slices.Clone(body), func(s statement) bool { return !t.supports(s) })
}

// devices returns the interfaces in the file's order. Blocks that name the same one add up.
func (t *translator) devices(defaults *device, blocks []statement) (devices []*device) {
	byName := map[string]*device{}
	for _, block := range blocks {
		body := t.supported(block.body)
		for _, label := range block.args {
			name := t.interfaceName(block, strings.TrimSpace(label))
			if name == "" {
				continue
			}
			if byName[name] == nil {
				if len(devices) == maxDevices {
					t.fail(block, "the limit is %d interfaces", maxDevices)
					return devices
				}
				byName[name] = &device{name: name, block: block, options: maps.Clone(defaults.options)}
				devices = append(devices, byName[name])
			}
			byName[name].addOptions(body)
		}
	}
	return devices
}

// interfaceName returns the setting for a name, or "" if no interface can have it. olsrd takes any text, and waits.
func (t *translator) interfaceName(block statement, name string) string {
	const longest = 15
	isSpace := func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }
	device := ifname.Device(name)
	if strings.Trim(device, ".") == "" || strings.Contains(name, "/") || strings.ContainsFunc(name, isSpace) {
		t.warn(block, "%.40q is left out: no interface can have that name", name)
		return ""
	}
	if len(name) > longest && !ifname.IsPattern(name) {
		t.warn(block, "%.40q is cut to %d bytes, as in olsrd", name, longest)
		name = strings.ToValidUTF8(name[:longest], "")
	}
	return strings.ReplaceAll(name, ",", "[,]")
}

func (t *translator) mode(d *device) {
	switch s := d.options.get("Mode", "mesh"); {
	case s.is("ether"):
		t.set(s, "olsr-ether", d.name)
	case s.is("silent"):
		t.set(s, "olsr-silent", d.name)
	case !s.is("mesh"):
		t.warn(s, "%.40q is taken as mesh, as in olsrd", s.value())
	}
}

// linkCosts turns LinkQualityMult, which scales quality, into rules that scale cost. The last
// matching rule wins, so those of InterfaceDefaults must come before an interface's own.
func (t *translator) linkCosts(d *device) {
	const maxFactor = 100 // any above 10 blocks the link
	named := map[netip.Addr]bool{}
	for _, s := range d.multipliers {
		words := strings.Fields(s.value())
		if len(words) != 2 {
			t.fail(s, "%.60q is not an address or `default`, and a factor", s.value())
			continue
		}
		var neighbor netip.Addr
		if who := (statement{name: s.name, args: words[:1], line: s.line}); !who.is("default") {
			neighbor = t.address(who, t.ipv6)
		}
		mult, err := strconv.ParseFloat(words[1], 64)
		factor := fmt.Sprintf("x%.4g", min(1/mult, maxFactor))
		switch {
		case err != nil || !(mult >= 0 && mult <= 1):
			t.fail(s, "%.40q is not a factor from 0 to 1", words[1])
		case mult == 0:
			t.warn(s, "0 has no effect, as in olsrd; 0.01 blocks a link")
		case !neighbor.IsValid():
			t.set(s, "olsr-link-cost", d.name+" "+factor)
		case !named[neighbor]: // olsrd takes the first for an address
			named[neighbor] = true
			t.set(s, "olsr-link-cost", fmt.Sprint(d.name, " ", neighbor, " ", factor))
		}
	}
}

// allEqual reports whether all devices have the same value.
func allEqual[T comparable](devices []*device, value func(*device) T) bool {
	return !slices.ContainsFunc(devices, func(d *device) bool { return value(d) != value(devices[0]) })
}

// destination translates the address to which OLSR packets are sent. The value none stands for the default.
func (t *translator) destination(devices []*device, name, none, key string) {
	address := func(d *device) netip.Addr { return t.address(d.options.get(name, none), t.ipv6) }
	if allEqual(devices, address) {
		devices = []*device{{name: "any", options: devices[0].options}}
	}
	for _, d := range devices {
		if a := address(d); a.IsValid() {
			t.set(d.options[name], "olsr-interface", fmt.Sprintf("%s %s=%s", d.name, key, a))
		}
	}
}
