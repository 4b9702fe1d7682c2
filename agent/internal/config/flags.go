package config

import (
	"cmp"
	"math"
	"os"
	"time"

	"github.com/spf13/pflag"

	"meshflow/agent/internal/routefilter"
	"meshflow/flowtable"
	"meshflow/olsr"
)

// New returns the default settings, and the flags that change them.
// The flags' order is that of --help, of a printed config file and of the manual.
func New() (*Config, *pflag.FlagSet) {
	c := &Config{
		Instance: DefaultInstance(), Hook: "auto", Transit: "auto", FailMode: "olsr", MaxFlows: 8192, ControllerTimeout: 3 * time.Second,
		Probes: true, OLSR: olsr.DefaultConfig(), Families: []string{"ipv4", "ipv6"},
		// A metric just below olsrd's lets our routes win over any that it left behind.
		RouteTable: 254, RouteProtocol: 77, RouteMetric: 1, LogFormat: "text", LogOutput: "stderr",
		StateDir:    cmp.Or(os.Getenv("STATE_DIRECTORY"), "/var/lib/meshflow"), // systemd sets it
		RoutePrefer: "babel", ImportTables: []int{254}, Babel: Babel{Addresses: "mesh"},
		Gateway:   Gateway{Interval: 3 * time.Second, Failures: 3, Successes: 10},
		Traffic:   Traffic{TunnelMTU: 1420}, // WireGuard's, the smallest MTU that is common in meshes
		Discovery: Discovery{Trust: "tls"},
		Tools:     Tools{Names: Names{Interval: 2 * time.Minute, Validity: 30 * time.Minute}, WatchdogInterval: 5 * time.Second},
	}
	f := pflag.NewFlagSet("run", pflag.ContinueOnError)
	f.SortFlags = false
	c.addGeneralFlags(f)
	c.Auth.addFlags(f)
	c.Babel.addFlags(f)
	c.addTLSFlags(f)
	c.addOLSRFlags(f)
	c.addRouteFlags(f)
	c.addGatewayFlags(f)
	f.Var(one(&c.Discovery.Trust, choice("tls", "any", "none")), "discovery-trust",
		"which controllers to connect to when their beacons arrive, `tls|any|none`: those that pass the TLS check, all, or none; "+
			"with any, whoever is in the mesh can control the router")
	f.BoolVar(&c.Discovery.ControllerOnly, "discovery-controller-only", false,
		"stop flooding the topology while a controller is in charge, and take routes from it")
	c.Tools.addFlags(f)
	f.Var(one(&c.LogLevel, logLevel), "log-level", "log messages of this level and above: `debug|info|warn|error`")
	f.Var(one(&c.LogFormat, choice("text", "json")), "log-format", "write the log as `text|json`")
	f.Var(one(&c.LogOutput, choice("stderr", "syslog")), "log-output", "send the log to `stderr|syslog`")
	return c, f
}

func (c *Config) addGeneralFlags(f *pflag.FlagSet) {
	f.Var(one(&c.Instance, ParseInstance), "instance", "run as instance `NAME`, to tell several daemons on one machine apart")
	f.Var(many(&c.Mesh, ParseMeshInterface, MaxMeshInterfaces), "mesh",
		"run OLSR and the flow table on `IF`: an interface, a pattern such as 'wg_*', or an address label such as eth0:1 (repeatable)")
	f.Var(many(&c.Babel.Interfaces, babelInterfaceName, MaxMeshInterfaces), "babel",
		"run Babel and the flow table on `IF`: an interface or a pattern, which may be a --mesh interface too (repeatable)")
	f.Var(many(&c.Announce, network, maxAnnounced), "announce", "announce the network `CIDR` to the mesh, as Hna4 and Hna6 do (repeatable)")
	f.Var(many(&c.SwitchPorts, interfaceName, flowtable.MaxSwitchPorts), "switch-port",
		"make the interface `IF` a layer-2 OpenFlow port; ports are numbered from 1 (repeatable)")
	f.Var(many(&c.Multicast, interfaceName, maxSegments), "multicast", "carry IP multicast to and from the clients on `IF` (repeatable)")
	f.Var(many(&c.Controllers, target(false), maxTargets), "controller",
		"connect to the OpenFlow controller at `tcp|ssl:HOST:PORT` (repeatable)")
	f.Var(many(&c.Listeners, target(true), maxTargets), "listen",
		"accept OpenFlow connections on `ptcp|pssl:PORT[:IP]`; without an IP, on loopback only (repeatable)")
	f.Var(datapathID(&c.DatapathID), "datapath-id", "identify the router to controllers as `HEX`; 0 uses the first interface's MAC address")
	f.Var(one(&c.DatapathIDFile, text), "datapath-id-file", "without --datapath-id, keep the first id in `FILE`, and use it ever after")
	f.Var(one(&c.StateDir, text), "state-dir",
		"keep the policy and the keys that controllers hand over in `DIR`, which must outlast a reboot")
	f.Var(one(&c.Hook, choice("auto", "xdp", "xdp-generic", "tc", "off")), "hook",
		"the kernel hook at which the flow table runs, `auto|xdp|xdp-generic|tc|off`; with off, kernel routes alone forward")
	f.Var(one(&c.Transit, choice("auto", "fast", "kernel")), "transit",
		"when mesh-to-mesh packets skip the kernel and its firewall, `auto|fast|kernel`: if that changes nothing, always, or never")
	f.Var(one(&c.FailMode, choice("olsr", "secure")), "fail-mode",
		"what happens to a controller's flows when the last controller is lost, `olsr|secure`: they are removed, or they stay")
	f.Var(one(&c.MaxFlows, between(1, maxFlows)), "max-flows", "hold at most `N` flows in the flow tables")
	f.Var(one(&c.ControllerTimeout, ParseDuration), "controller-timeout", "treat a controller as lost after `TIME` without a message")
	f.BoolVar(&c.Probes, "link-probes", c.Probes, "probe the links that carry traffic, to route around a failed one in about 0.3 s")
	f.Var(many(&c.Traffic.Capacities, parseCapacity, MaxMeshInterfaces), "capacity",
		"tell controllers the bandwidth of a mesh interface, by the `RULE` \""+capacitySyntax+"\" (repeatable)")
	f.Var(one(&c.Traffic.TunnelMTU, between(1280+48, 9000)), "tunnel-mtu",
		"limit the packets of tunnels to gateways, and of tunnelled multicast, to `N` bytes")
	f.BoolVar(&c.Ubus, "ubus", false, "offer the object meshflow on OpenWrt's ubus")
	f.BoolVar(&c.FW4, "fw4", false, "keep the ports that the settings need open on the mesh interfaces, in OpenWrt's firewall")
}

func (c *Config) addTLSFlags(f *pflag.FlagSet) {
	f.Var(one(&c.TLS.Certificate, text), "tls-cert", "read this router's TLS certificate from `FILE`")
	f.Var(one(&c.TLS.Key, text), "tls-key", "read this router's TLS private key from `FILE`")
	f.Var(one(&c.TLS.CA, text), "tls-ca", "trust OpenFlow peers whose certificates are signed by the authority in `FILE`")
	f.Var(many(&c.TLS.Pins, text, 64), "tls-pin", "trust the peer whose public key is `sha256:HEX`, whatever the date (repeatable)")
}

func (c *Config) addOLSRFlags(f *pflag.FlagSet) {
	o := &c.OLSR
	f.Var(one(&o.Metric, choice(olsr.MetricETX, olsr.MetricETXEther, olsr.MetricHops)), "olsr-metric",
		"the link metric, which must be that of the rest of the mesh: `etx_ff|etx_ffeth|hops`; hops is olsrd's LinkQualityLevel 0")
	f.Var(many(&c.Families, choice("ipv4", "ipv6"), 2), "olsr-family",
		"run OLSR for `ipv4|ipv6`, on the interfaces that have an address of that family (repeatable)")
	f.Var(many(&c.MainAddresses, address, 2), "olsr-main-address",
		"use `IP` as the main address, as MainIp does, in place of the first mesh address (once for each family)")
	f.Var(many(&c.Ether, ParseMeshInterface, MaxMeshInterfaces), "olsr-ether",
		"treat the mesh interface `IF` as a cable or switch, as Mode \"ether\" does (repeatable)")
	f.Var(many(&c.Silent, ParseMeshInterface, MaxMeshInterfaces), "olsr-silent",
		"relay no OLSR messages on the mesh interface `IF`, as Mode \"silent\" does (repeatable)")
	f.Var(one(&o.Willingness, between[uint8](olsr.WillNever, olsr.WillAlways)), "olsr-willingness",
		"announce the willingness `N` to be an MPR, from 0 (never) to 7 (always)")
	f.Var(one(&o.MPRCoverage, between(1, 20)), "olsr-mpr-coverage", "choose `N` MPRs for each two-hop neighbour")
	f.BoolVar(&o.Hysteresis, "olsr-hysteresis", o.Hysteresis, "accept and drop links by the hysteresis of RFC 3626")
	f.BoolVar(&o.Fisheye, "olsr-fisheye", o.Fisheye, "flood most TC messages only a few hops, as LinkQualityFishEye does")
	f.Var(one(&o.HelloInterval, ParseDuration), "olsr-hello-interval", "send a HELLO message every `TIME`")
	f.Var(one(&o.HelloValidity, ParseDuration), "olsr-hello-validity", "make HELLO messages valid for `TIME`")
	f.Var(one(&o.TCInterval, ParseDuration), "olsr-tc-interval", "send a TC message every `TIME`")
	f.Var(one(&o.TCValidity, ParseDuration), "olsr-tc-validity", "make TC messages valid for `TIME`")
	f.Var(one(&o.MIDInterval, durationOrZero), "olsr-mid-interval", "send a MID message every `TIME`; 0 sends one with each TC")
	f.Var(one(&o.MIDValidity, durationOrZero), "olsr-mid-validity", "make MID messages valid for `TIME`; 0 uses --olsr-tc-validity")
	f.Var(one(&o.HNAInterval, durationOrZero), "olsr-hna-interval", "send an HNA message every `TIME`; 0 sends one with each TC")
	f.Var(one(&o.HNAValidity, durationOrZero), "olsr-hna-validity", "make HNA messages valid for `TIME`; 0 uses --olsr-tc-validity")
	f.Var(many(&c.interfaces, parseInterfaceRule, 4*MaxMeshInterfaces), "olsr-interface",
		"give an interface its own settings by the `RULE` \""+interfaceRuleSyntax+"\" (repeatable)")
	f.Var(many(&c.Policy.Filters, olsr.ParseFilter, maxRules), "olsr-filter",
		"accept or ignore other routers' announcements by the `RULE` \"allow|deny [exactly] PREFIX|any [from PREFIX]\" (repeatable)")
	f.Var(many(&c.Policy.Costs, olsr.ParseCostRule, maxCostRules), "olsr-link-cost",
		"set or multiply the cost of links by the `RULE` \"INTERFACE|any [NEIGHBOR] ETX|xFACTOR\" (repeatable)")
	f.Var(many((*[]routefilter.Rule)(&c.OLSRImports), routefilter.ParseOLSRImport, maxRules), "olsr-import",
		"announce kernel routes, addresses or Babel's routes by HNA, by a `RULE` such as \"ip 10.0.0.0/8 proto bgp\" (repeatable)")
}

func (c *Config) addRouteFlags(f *pflag.FlagSet) {
	positive, orZero := between(1, math.MaxInt32), between(0, math.MaxInt32)
	f.Var(one(&c.RouteTable, positive), "route-table", "put routes into the kernel's routing table `N`; 254 is the main table")
	f.Var(one(&c.RouteProtocol, between(5, 255)), "route-protocol",
		"mark routes with the protocol number `N`; meshflow treats every such route in its tables as its own")
	f.Var(one(&c.RouteMetric, positive), "route-metric", "give routes the kernel metric `N`")
	f.Var(one(&c.RouteDefaultTable, orZero), "route-default-table", "put default routes into table `N`; 0 uses --route-table")
	f.Var(one(&c.RouteRules.Table, orZero), "route-priority", "add a policy rule of priority `N` that looks up --route-table; 0 adds none")
	f.Var(one(&c.RouteRules.Transit, orZero), "route-transit-priority",
		"add policy rules of priority `N` that look up --route-default-table for packets from mesh interfaces; 0 adds none")
	f.Var(one(&c.RouteRules.Default, orZero), "route-default-priority",
		"add a policy rule of priority `N` that looks up --route-default-table for all packets; 0 adds none")
	f.Var(one(&c.RoutePrefer, choice("babel", "olsr")), "route-prefer",
		"whose route to take where both protocols have one, `babel|olsr`; all routers that run both must agree")
	f.Var(one(&c.Babel.Table, orZero), "route-babel-table", "put Babel's routes into table `N`; 0 shares the tables with OLSR")
	f.Var(one(&c.Babel.DefaultTable, orZero), "route-babel-default-table",
		"put Babel's default routes into table `N`; 0 uses --route-babel-table")
	f.Var(one(&c.RouteRules.BabelTable, orZero), "route-babel-priority",
		"add a rule of priority `N` as --route-priority does, for Babel's table")
	f.Var(one(&c.RouteRules.BabelTransit, orZero), "route-babel-transit-priority",
		"add rules of priority `N` as --route-transit-priority does, for Babel's default routes")
	f.Var(one(&c.RouteRules.BabelDefault, orZero), "route-babel-default-priority",
		"add a rule of priority `N` as --route-default-priority does, for Babel's default routes")
	f.Var(many(&c.ImportTables, positive, maxTargets), "route-import-table",
		"import kernel routes from table `N`, unless a rule names its own (repeatable)")
	f.BoolVar(&c.RouteMainSource, "route-main-source", false,
		"send this router's IPv4 packets into the mesh from the main address, as SrcIpRoutes does")
}

func (c *Config) addGatewayFlags(f *pflag.FlagSet) {
	g := &c.Gateway
	f.Var(many(&g.Targets, address, maxTargets), "gateway-check",
		"announce a default route only while `IP`, or another such target, answers pings through the uplink, as dyn_gw does (repeatable)")
	f.BoolVar(&g.FollowRoute, "gateway-follow-route", false,
		"without --gateway-check, announce a default route only while the kernel has one that leads out of the mesh")
	f.Var(one(&g.Uplink, optional(interfaceName)), "gateway-uplink", "ping through `IF`, not the interface of the kernel's default route")
	f.Var(one(&g.Interval, ParseDuration), "gateway-interval", "ping the targets every `TIME`, and wait that long for an answer")
	f.Var(one(&g.Failures, between(1, 1000)), "gateway-failures", "withdraw the default route after `N` failed checks in a row")
	f.Var(one(&g.Successes, between(1, 1000)), "gateway-successes", "announce the default route again after `N` good checks in a row")
	f.Var(one(&c.Traffic.Uplink, parseUplinkCapacity), "gateway-capacity",
		"tell controllers the uplink's bandwidth, `DOWN[/UP]`, such as 50mbit/10mbit; 0 uses the rate of its shaper or cable")
	f.BoolVar(&c.Traffic.Routed, "gateway-routed", false,
		"declare that the uplink has no NAT, so that open connections may move to and from other such gateways")
}

func (t *Tools) addFlags(f *pflag.FlagSet) {
	addServer := func(endpoints *[]Endpoint, flag, help string) {
		f.Var(many(endpoints, endpoint, maxTargets), flag, help+"; without an IP, on loopback only (repeatable)")
	}
	addServer(&t.JSONInfo, "status-jsoninfo", "answer like olsrd's jsoninfo plugin on `PORT[:IP]`, usually 9090")
	addServer(&t.TxtInfo, "status-txtinfo", "answer like olsrd's txtinfo plugin on `PORT[:IP]`, usually 2006")
	addServer(&t.NetJSON, "status-netjson", "answer like olsrd's netjson plugin on `PORT[:IP]`, usually 2005")
	addServer(&t.Metrics, "status-metrics", "serve Prometheus metrics on `PORT[:IP]`")
	f.Var(many(&t.Allow, network, maxRules), "status-allow", "let clients in `CIDR` use the status ports, besides loopback (repeatable)")

	n := &t.Names
	f.Var(many(&n.Hosts, host, maxOwnNames), "names-host",
		"announce the host name `NAME[=IP]`, as olsrd's nameservice plugin does; without an IP, for the main address (repeatable)")
	f.Var(many(&n.Services, service, maxOwnNames), "names-service",
		"announce a `SERVICE`, written \"http://HOST:PORT/PATH|tcp|DESCRIPTION\" (repeatable)")
	f.Var(many(&n.DNSServers, dnsServer, maxOwnNames), "names-dns-server",
		"announce the DNS server at `IP`; 0.0.0.0 or :: stands for the main address (repeatable)")
	f.Var(one(&n.Position, position), "names-position", "announce the router's position `LAT,LON`, in degrees")
	f.Var(one(&n.HostsFile, text), "names-hosts-file", "write the host names announced in the mesh to `FILE`, in the format of /etc/hosts")
	f.Var(one(&n.ServicesFile, text), "names-services-file", "write the services announced in the mesh to `FILE`")
	f.Var(one(&n.ResolvFile, text), "names-resolv-file", "write the three nearest DNS servers to `FILE`, in the format of resolv.conf")
	f.Var(one(&n.LatLonFile, text), "names-latlon-file", "write routers' positions and links to `FILE`, as latlon.js for Freifunk's maps")
	f.Var(one(&n.Suffix, optional(suffix)), "names-suffix", "append `SUFFIX`, such as .mesh, to the names in the hosts file")
	f.Var(one(&n.AddHosts, text), "names-add-hosts", "copy the contents of `FILE` into the hosts file")
	f.Var(one(&n.SighupPIDFile, text), "names-sighup-pid-file",
		"when the hosts file changes, send SIGHUP to the process, such as dnsmasq, whose id is in `FILE`")
	f.Var(one(&n.Interval, ParseDuration), "names-interval", "announce names, services, DNS servers and the position every `TIME`")
	f.Var(one(&n.Validity, ParseDuration), "names-validity", "make the name service's announcements valid for `TIME`")

	f.Var(one(&t.WatchdogFile, text), "watchdog-file", "keep writing the time to `FILE` while OLSR runs, as olsrd's watchdog plugin does")
	f.Var(one(&t.WatchdogInterval, ParseDuration), "watchdog-interval", "write the watchdog file every `TIME`")
}
