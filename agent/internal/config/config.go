// Package config holds the daemon's settings. Each is defined once, as a flag;
// the config file sets the same flags by name.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"meshflow/ctrlclient"
	"meshflow/flowtable"
	"meshflow/olsr"
)

// Limits of the settings.
const (
	maxMeshInterfaces = 4096
	maxCostRules      = 4096
	maxAnnounced      = 1024
	maxRules          = 1024
	maxTargets        = 16
	maxSegments       = 64
	maxFlows          = 1 << 20
)

// Config is all that the daemon can be told.
type Config struct {
	Instance          string
	Mesh              []string
	Announce          []netip.Prefix
	SwitchPorts       []string
	Multicast         []string
	Controllers       []ctrlclient.Target
	Listeners         []ctrlclient.Target
	DatapathID        uint64 // 0 to derive one
	Hook              string
	Transit           string
	FailMode          string
	MaxFlows          int
	ControllerTimeout time.Duration
	TLS               ctrlclient.Credentials

	Probes        bool
	OLSR          olsr.Config
	Policy        olsr.Policy
	Families      []string
	MainAddresses []netip.Addr
	Ether         []string
	Silent        []string
	interfaces    []interfaceRule

	RouteTable, RouteProtocol, RouteMetric int
	RouteDefaultTable                      int // 0 for RouteTable
	RouteRules                             RouteRules
	RouteMainSource                        bool

	Gateway   Gateway
	Traffic   Traffic
	Discovery Discovery
	Tools     Tools

	LogLevel  slog.Level
	LogFormat string

	Warnings []string // of what the files ask for in vain
}

// RouteRules holds the priorities of policy rules. Where one is 0, there is no such rule.
type RouteRules struct {
	Table   int // all packets look up RouteTable
	Transit int // packets from a mesh interface look up the default routes' table
	Default int // all packets do
}

// Gateway says how a router that announces a default route checks its uplink.
type Gateway struct {
	Targets             []netip.Addr
	Uplink              string // "" to follow the kernel's default route
	FollowRoute         bool   // without targets, the uplink works while it has a default route
	Interval            time.Duration
	Failures, Successes int // rounds in a row that withdraw the route, and that bring it back
}

// DefaultInstance is the instance that commands mean unless told otherwise.
func DefaultInstance() string { return cmp.Or(os.Getenv("MESHFLOW_INSTANCE"), "default") }

// New returns the default settings, and the flags that change them.
func New() (*Config, *pflag.FlagSet) {
	c := &Config{
		Instance: DefaultInstance(), Hook: "auto", Transit: "auto", FailMode: "olsr", MaxFlows: 8192, ControllerTimeout: 3 * time.Second,
		Probes: true, OLSR: olsr.DefaultConfig(), Families: []string{"ipv4", "ipv6"},
		// A metric just below olsrd's lets our routes win over any that it left behind.
		RouteTable: 254, RouteProtocol: 77, RouteMetric: 1, LogFormat: "text",
		Gateway: Gateway{Interval: 3 * time.Second, Failures: 3, Successes: 10},
	}
	f := pflag.NewFlagSet("run", pflag.ContinueOnError)
	f.SortFlags = false
	f.Var(one(&c.Instance, ParseInstance), "instance", "`NAME` of this daemon, if a machine runs several")
	f.Var(many(&c.Mesh, interfaceName, maxMeshInterfaces), "mesh", "run OLSR and the datapath on `IF` (repeatable)")
	f.Var(many(&c.Announce, network, maxAnnounced), "announce", "announce the network `CIDR` to the mesh (repeatable)")
	f.Var(many(&c.SwitchPorts, interfaceName, flowtable.MaxSwitchPorts), "switch-port", "make `IF` a layer-2 OpenFlow port, numbered from 1 (repeatable)")
	f.Var(many(&c.Multicast, interfaceName, maxSegments), "multicast", "carry IP multicast to and from the clients on `IF` (repeatable)")
	f.Var(many(&c.Controllers, target(false), maxTargets), "controller", "dial the controller at `tcp|ssl:HOST:PORT` (repeatable)")
	f.Var(many(&c.Listeners, target(true), maxTargets), "listen", "take OpenFlow connections on `ptcp|pssl:PORT[:IP]`; loopback without an IP (repeatable)")
	f.Var(datapathID(&c.DatapathID), "datapath-id", "OpenFlow datapath id in `HEX`; 0 takes the first interface's MAC address")
	f.Var(one(&c.Hook, choice("auto", "xdp", "xdp-generic", "tc", "off")), "hook", "where the datapath runs: `auto|xdp|xdp-generic|tc|off`")
	f.Var(one(&c.Transit, choice("auto", "fast", "kernel")), "transit",
		"whether mesh transit skips the kernel, `auto|fast|kernel`: where that changes nothing, always, or never")
	f.Var(one(&c.FailMode, choice("olsr", "secure")), "fail-mode", "whether a lost controller's flows go or stay: `olsr|secure`")
	f.Var(one(&c.MaxFlows, between(1, maxFlows)), "max-flows", "hold at most `N` flows")
	f.Var(one(&c.ControllerTimeout, duration), "controller-timeout", "a controller that is silent for `TIME` is lost")
	f.BoolVar(&c.Probes, "link-probes", c.Probes, "test links that carry traffic with echoes, to route around a fault in 0.3 s")
	c.Traffic.addFlags(f)

	f.Var(one(&c.TLS.Certificate, text), "tls-cert", "this router's certificate `FILE`")
	f.Var(one(&c.TLS.Key, text), "tls-key", "this router's private key `FILE`")
	f.Var(one(&c.TLS.CA, text), "tls-ca", "trust peers signed by the authority in `FILE`")
	f.Var(many(&c.TLS.Pins, text, 64), "tls-pin", "trust the peer with the public key `sha256:HEX`, whatever the date (repeatable)")

	f.Var(one(&c.OLSR.Metric, choice(olsr.MetricETX, olsr.MetricETXEther, olsr.MetricHops)), "olsr-metric", "as the rest of the mesh: `etx_ff|etx_ffeth|hops`")
	f.Var(many(&c.Families, choice("ipv4", "ipv6"), 2), "olsr-family", "run OLSR for `ipv4|ipv6`, where an interface has such an address (repeatable)")
	f.Var(many(&c.MainAddresses, address, 2), "olsr-main-address", "identify the router by `IP`; the first mesh address otherwise (once for each family)")
	f.Var(many(&c.Ether, interfaceName, maxMeshInterfaces), "olsr-ether", "the mesh interface `IF` is a cable or switch, olsrd's Mode \"ether\" (repeatable)")
	f.Var(many(&c.Silent, interfaceName, maxMeshInterfaces), "olsr-silent", "relay no floods on the mesh interface `IF`, olsrd's Mode \"silent\" (repeatable)")
	f.Var(one(&c.OLSR.Willingness, between[uint8](olsr.WillNever, olsr.WillAlways)), "olsr-willingness", "willingness `N` to relay floods, from 0 (never) to 7 (always)")
	f.Var(one(&c.OLSR.MPRCoverage, between(1, 20)), "olsr-mpr-coverage", "choose `N` relays for each two-hop neighbour")
	f.BoolVar(&c.OLSR.Hysteresis, "olsr-hysteresis", c.OLSR.Hysteresis, "admit and drop links by RFC 3626 hysteresis")
	f.BoolVar(&c.OLSR.Fisheye, "olsr-fisheye", c.OLSR.Fisheye, "send most TCs only a few hops")
	f.Var(one(&c.OLSR.HelloInterval, duration), "olsr-hello-interval", "`TIME` between HELLOs")
	f.Var(one(&c.OLSR.HelloValidity, duration), "olsr-hello-validity", "`TIME` for which a HELLO holds")
	f.Var(one(&c.OLSR.TCInterval, duration), "olsr-tc-interval", "`TIME` between TCs")
	f.Var(one(&c.OLSR.TCValidity, duration), "olsr-tc-validity", "`TIME` for which a TC holds")
	f.Var(one(&c.OLSR.MIDInterval, durationOrZero), "olsr-mid-interval", "`TIME` between MID messages; 0 sends one with each TC")
	f.Var(one(&c.OLSR.MIDValidity, durationOrZero), "olsr-mid-validity", "`TIME` for which a MID message holds; 0 for a TC's")
	f.Var(one(&c.OLSR.HNAInterval, durationOrZero), "olsr-hna-interval", "`TIME` between HNA messages; 0 sends one with each TC")
	f.Var(one(&c.OLSR.HNAValidity, durationOrZero), "olsr-hna-validity", "`TIME` for which an HNA message holds; 0 for a TC's")
	f.Var(many(&c.interfaces, parseInterfaceRule, 4*maxMeshInterfaces), "olsr-interface", "give an interface its own settings by the `RULE` \""+interfaceRuleSyntax+"\" (repeatable)")
	f.Var(many(&c.Policy.Filters, olsr.ParseFilter, maxRules), "olsr-filter", "use or ignore announcements by the `RULE` \"allow|deny [exactly] PREFIX|any [from PREFIX]\" (repeatable)")
	f.Var(many(&c.Policy.Costs, olsr.ParseCostRule, maxCostRules), "olsr-link-cost", "override link costs by the `RULE` \"INTERFACE|any [NEIGHBOR] ETX|xFACTOR\" (repeatable)")

	f.Var(one(&c.RouteTable, between(1, 1<<31-1)), "route-table", "put routes into table `N`; 254 is main")
	f.Var(one(&c.RouteProtocol, between(5, 255)), "route-protocol", "mark routes with protocol `N`; all such routes in the table are meshflow's")
	f.Var(one(&c.RouteMetric, between(1, 1<<31-1)), "route-metric", "give routes the metric `N`")
	f.Var(one(&c.RouteDefaultTable, between(0, 1<<31-1)), "route-default-table", "put default routes into table `N`; 0 keeps them with the others")
	f.Var(one(&c.RouteRules.Table, between(0, 1<<31-1)), "route-priority", "add a rule of priority `N` that looks up --route-table; 0 adds none")
	f.Var(one(&c.RouteRules.Transit, between(0, 1<<31-1)), "route-transit-priority", "add rules of priority `N` that look up the default routes' table for packets from the mesh")
	f.Var(one(&c.RouteRules.Default, between(0, 1<<31-1)), "route-default-priority", "add a rule of priority `N` that looks up the default routes' table for all packets")
	f.BoolVar(&c.RouteMainSource, "route-main-source", c.RouteMainSource, "make the main address the source of this router's IPv4 packets into the mesh")

	f.Var(many(&c.Gateway.Targets, address, maxTargets), "gateway-check", "announce a default route only while `IP`, or another target, answers pings through the uplink (repeatable)")
	f.BoolVar(&c.Gateway.FollowRoute, "gateway-follow-route", c.Gateway.FollowRoute, "without a target to check, announce a default route only while one leads out of the mesh")
	f.Var(one(&c.Gateway.Uplink, optional(interfaceName)), "gateway-uplink", "check through `IF`; the kernel's default route says which otherwise")
	f.Var(one(&c.Gateway.Interval, duration), "gateway-interval", "`TIME` between rounds of checks, and for a target to answer")
	f.Var(one(&c.Gateway.Failures, between(1, 1000)), "gateway-failures", "withdraw the default route after `N` failed rounds in a row")
	f.Var(one(&c.Gateway.Successes, between(1, 1000)), "gateway-successes", "announce it again after `N` good rounds in a row")
	c.Traffic.addGatewayFlags(f)

	c.Discovery.addFlags(f)
	c.Tools.addFlags(f)

	f.Var(one(&c.LogLevel, logLevel), "log-level", "log from this level up: `debug|info|warn|error`")
	f.Var(one(&c.LogFormat, choice("text", "json")), "log-format", "log as `text|json`")
	return c, f
}

// Check finds settings that contradict each other.
func (c *Config) Check() error {
	errs := []error{c.Discovery.check(c), c.Tools.check(c), c.checkInterfaces()}
	for _, name := range c.SwitchPorts {
		if slices.Contains(c.Mesh, name) {
			errs = append(errs, fmt.Errorf("%s cannot be both a mesh interface and a switch port", name))
		}
	}
	for _, name := range c.Multicast {
		if slices.Contains(c.Mesh, name) || slices.Contains(c.SwitchPorts, name) {
			errs = append(errs, fmt.Errorf("multicast names interfaces with clients, and %s is a mesh interface or a switch port", name))
		}
	}
	if slices.Contains(c.Mesh, c.Gateway.Uplink) {
		errs = append(errs, fmt.Errorf("%s cannot be both a mesh interface and the gateway-uplink", c.Gateway.Uplink))
	}
	if len(c.MainAddresses) == 2 && c.MainAddresses[0].Is4() == c.MainAddresses[1].Is4() {
		errs = append(errs, errors.New("olsr-main-address names two addresses of one family"))
	}
	if c.OLSR.HelloValidity <= c.OLSR.HelloInterval {
		errs = append(errs, errors.New("olsr-hello-validity must be longer than olsr-hello-interval"))
	}
	// With fisheye, distant routers hear every eighth TC.
	if fisheye := c.OLSR.Fisheye && c.OLSR.Metric != olsr.MetricHops; c.OLSR.TCValidity <= c.OLSR.TCInterval || fisheye && c.OLSR.TCValidity <= 8*c.OLSR.TCInterval {
		errs = append(errs, errors.New("olsr-tc-validity must be longer than olsr-tc-interval, and more than 8 times as long with olsr-fisheye"))
	}
	outlasts := func(message string, interval, validity time.Duration) {
		if interval+validity > 0 && cmp.Or(validity, c.OLSR.TCValidity) <= max(interval, c.OLSR.TCInterval) {
			errs = append(errs, fmt.Errorf("olsr-%s-validity must be longer than olsr-%[1]s-interval and olsr-tc-interval", message))
		}
	}
	outlasts("mid", c.OLSR.MIDInterval, c.OLSR.MIDValidity)
	outlasts("hna", c.OLSR.HNAInterval, c.OLSR.HNAValidity)
	if rules := c.RouteRules; rules.Transit > 0 && (rules.Transit == rules.Default || rules.Transit == rules.Table) {
		errs = append(errs, errors.New("route-transit-priority must differ from the other rules' priorities"))
	}
	return errors.Join(errs...)
}

// NeedsTLS reports whether any controller or listener uses TLS.
func (c *Config) NeedsTLS() bool {
	return c.Discovery.needsTLS() || slices.ContainsFunc(slices.Concat(c.Controllers, c.Listeners), func(t ctrlclient.Target) bool { return t.TLS })
}
