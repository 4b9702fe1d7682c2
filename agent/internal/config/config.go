// Package config reads and validates the daemon's settings. Each is defined once, as a flag in flags.go.
// A config file, in TOML, UCI, olsrd's or babeld's format, sets the same flags by name.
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

	"meshflow/agent/internal/routefilter"
	"meshflow/ctrlclient"
	"meshflow/olsr"
)

// MaxMeshInterfaces also bounds what patterns and `meshflow interface add` select.
const MaxMeshInterfaces = 4096

// Limits of the settings.
const (
	maxCostRules = 4096
	maxAnnounced = 1024
	maxRules     = 1024
	maxTargets   = 16
	maxSegments  = 64
	maxFlows     = 1 << 20
	maxOwnNames  = 64 // of each kind
)

// Config holds all the daemon's settings.
type Config struct {
	Instance          string
	Mesh              []string // devices, address labels and patterns; package interfaces says what they stand for
	Babel             Babel
	Auth              Auth
	StateDir          string
	Announce          []netip.Prefix
	SwitchPorts       []string
	Multicast         []string
	Controllers       []ctrlclient.Target
	Listeners         []ctrlclient.Target
	DatapathID        uint64 // 0 to derive one
	DatapathIDFile    string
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
	OLSRImports   routefilter.Rules

	RouteTable, RouteProtocol, RouteMetric int
	RouteDefaultTable                      int // 0 for RouteTable
	RouteRules                             RouteRules
	RouteMainSource                        bool
	RoutePrefer                            string // "babel" or "olsr"
	ImportTables                           []int

	Gateway   Gateway
	Traffic   Traffic
	Discovery Discovery
	Tools     Tools

	LogLevel  slog.Level
	LogFormat string
	LogOutput string

	Ubus, FW4 bool // OpenWrt's

	Warnings []string          // about options in the files that are ignored or changed
	Texts    Texts             // what the settings were read from
	Devices  map[string]string // of the OpenWrt networks that the files name; "" where none is known
}

// RouteRules holds the priorities of policy rules. Where one is 0, there is no such rule.
type RouteRules struct {
	Table   int // all packets look up RouteTable
	Transit int // packets from a mesh interface look up the default routes' table
	Default int // all packets do

	BabelTable, BabelTransit, BabelDefault int // the same for Babel's tables
}

// Discovery holds the settings for finding controllers by their beacons.
type Discovery struct {
	Trust          string // "tls", "any" or "none"
	ControllerOnly bool
}

// Gateway says how a router that announces a default route checks its uplink.
type Gateway struct {
	Targets             []netip.Addr
	Uplink              string // "" to follow the kernel's default route
	FollowRoute         bool   // without targets, the uplink works while it has a default route
	Interval            time.Duration
	Failures, Successes int // rounds in a row that withdraw the route, and that bring it back
}

// DefaultInstance is the instance that commands use without --instance.
func DefaultInstance() string { return cmp.Or(os.Getenv("MESHFLOW_INSTANCE"), "default") }

// MeshInterfaces returns the settings that name interfaces for OLSR, and then those for Babel.
func (c *Config) MeshInterfaces() []string { return slices.Concat(c.Mesh, c.Babel.Interfaces) }

// HasMesh is false for a plain switch.
func (c *Config) HasMesh() bool { return len(c.Mesh)+len(c.Babel.Interfaces) > 0 }

// RoutedFamilies lists, in order, those that some protocol routes.
func (c *Config) RoutedFamilies() []string {
	if len(c.Babel.Interfaces) > 0 {
		return []string{"ipv4", "ipv6"}
	}
	return slices.Sorted(slices.Values(c.Families))
}

// Validate finds settings that contradict each other.
func (c *Config) Validate() error {
	var errs []error
	if c.Discovery.ControllerOnly && len(c.Mesh) == 0 && len(c.SwitchPorts) > 0 {
		errs = append(errs, errors.New("discovery-controller-only needs a mesh interface"))
	}
	errs = append(errs, c.Tools.check(), c.checkInterfaces(), c.checkBabel(), c.Auth.check())
	mesh := c.MeshInterfaces()
	for _, name := range c.SwitchPorts {
		if slices.Contains(mesh, name) {
			errs = append(errs, fmt.Errorf("%s cannot be both a mesh interface and a switch port", name))
		}
	}
	for _, name := range c.Multicast {
		if slices.Contains(mesh, name) || slices.Contains(c.SwitchPorts, name) {
			errs = append(errs, fmt.Errorf("multicast names interfaces with clients, and %s is a mesh interface or a switch port", name))
		}
	}
	if slices.Contains(mesh, c.Gateway.Uplink) {
		errs = append(errs, fmt.Errorf("%s cannot be both a mesh interface and the gateway-uplink", c.Gateway.Uplink))
	}
	if len(c.MainAddresses) == 2 && c.MainAddresses[0].Is4() == c.MainAddresses[1].Is4() {
		errs = append(errs, errors.New("olsr-main-address names two addresses of one family"))
	}
	if c.OLSR.HelloValidity <= c.OLSR.HelloInterval {
		errs = append(errs, errors.New("olsr-hello-validity must be longer than olsr-hello-interval"))
	}
	// With fisheye, distant routers receive every eighth TC.
	fisheye := c.OLSR.Fisheye && c.OLSR.Metric != olsr.MetricHops
	if c.OLSR.TCValidity <= c.OLSR.TCInterval || fisheye && c.OLSR.TCValidity <= 8*c.OLSR.TCInterval {
		errs = append(errs, errors.New("olsr-tc-validity must be longer than olsr-tc-interval, "+
			"and more than 8 times as long with olsr-fisheye"))
	}
	checkValidity := func(message string, interval, validity time.Duration) {
		if interval+validity > 0 && cmp.Or(validity, c.OLSR.TCValidity) <= max(interval, c.OLSR.TCInterval) {
			errs = append(errs, fmt.Errorf("olsr-%s-validity must be longer than olsr-%[1]s-interval and olsr-tc-interval", message))
		}
	}
	checkValidity("mid", c.OLSR.MIDInterval, c.OLSR.MIDValidity)
	checkValidity("hna", c.OLSR.HNAInterval, c.OLSR.HNAValidity)
	if rules := c.RouteRules; rules.Transit > 0 && (rules.Transit == rules.Default || rules.Transit == rules.Table) {
		errs = append(errs, errors.New("route-transit-priority must differ from the other rules' priorities"))
	}
	return errors.Join(errs...)
}

// NeedsTLS reports whether any connection may use TLS. With a certificate one may, since a beacon can ask for it at any time.
func (c *Config) NeedsTLS() bool {
	usesTLS := func(t ctrlclient.Target) bool { return t.TLS }
	return c.TLS.Certificate != "" || slices.ContainsFunc(slices.Concat(c.Controllers, c.Listeners), usesTLS)
}

// TLSFiles points to the paths of the TLS files that the settings use.
func (c *Config) TLSFiles() []*string {
	if !c.NeedsTLS() {
		return nil
	}
	return slices.DeleteFunc([]*string{&c.TLS.Certificate, &c.TLS.Key, &c.TLS.CA}, func(path *string) bool { return *path == "" })
}
