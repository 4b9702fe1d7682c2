package config

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"meshflow/agent/internal/names"
)

const maxOwnNames = 64 // of each kind

// Tools holds the settings for the status interfaces, the name service and the watchdog file.
type Tools struct {
	JSONInfo, TxtInfo, NetJSON, Metrics []Endpoint
	Allow                               []netip.Prefix // besides loopback

	Names Names

	WatchdogFile     string
	WatchdogInterval time.Duration
}

// Names says what the name service announces, and where it writes what it learns.
type Names struct {
	Hosts      []Host
	Services   []string
	DNSServers []netip.Addr
	Position   string // "latitude,longitude"

	HostsFile, ServicesFile, ResolvFile, LatLonFile string
	Suffix, AddHosts, SighupPIDFile                 string

	Interval, Validity time.Duration
}

// Announces reports whether the router has anything to tell the mesh.
func (n *Names) Announces() bool {
	return len(n.Hosts)+len(n.Services)+len(n.DNSServers) > 0 || n.Position != ""
}

// Enabled reports whether the name service runs.
func (n *Names) Enabled() bool {
	return n.Announces() || n.HostsFile+n.ServicesFile+n.ResolvFile+n.LatLonFile != ""
}

func (t *Tools) addFlags(f *pflag.FlagSet) {
	n := &t.Names
	n.Interval, n.Validity, t.WatchdogInterval = 2*time.Minute, 30*time.Minute, 5*time.Second

	f.Var(many(&t.JSONInfo, endpoint, maxTargets), "status-jsoninfo", "answer as olsrd's jsoninfo on `PORT[:IP]`, usually 9090; loopback without an IP (repeatable)")
	f.Var(many(&t.TxtInfo, endpoint, maxTargets), "status-txtinfo", "answer as olsrd's txtinfo on `PORT[:IP]`, usually 2006 (repeatable)")
	f.Var(many(&t.NetJSON, endpoint, maxTargets), "status-netjson", "answer as olsrd's netjson on `PORT[:IP]`, usually 2005 (repeatable)")
	f.Var(many(&t.Metrics, endpoint, maxTargets), "status-metrics", "serve Prometheus metrics on `PORT[:IP]` (repeatable)")
	f.Var(many(&t.Allow, network, maxRules), "status-allow", "answer clients in `CIDR`, besides loopback (repeatable)")

	f.Var(many(&n.Hosts, host, maxOwnNames), "names-host", "announce `NAME[=IP]` to the mesh; for the main address without an IP (repeatable)")
	f.Var(many(&n.Services, checked(names.CheckService), maxOwnNames), "names-service", "announce the `SERVICE` \"http://HOST:PORT/PATH|tcp|DESCRIPTION\" (repeatable)")
	f.Var(many(&n.DNSServers, dnsServer, maxOwnNames), "names-dns-server", "announce the DNS server `IP`; 0.0.0.0 or :: is the main address (repeatable)")
	f.Var(one(&n.Position, optional(names.ParsePosition)), "names-position", "announce the router's position `LAT,LON`, in degrees")
	f.Var(one(&n.HostsFile, text), "names-hosts-file", "write the mesh's host names to `FILE`")
	f.Var(one(&n.ServicesFile, text), "names-services-file", "write the mesh's services to `FILE`")
	f.Var(one(&n.ResolvFile, text), "names-resolv-file", "write the three nearest DNS servers to `FILE`")
	f.Var(one(&n.LatLonFile, text), "names-latlon-file", "write positions and links for maps to `FILE`")
	f.Var(one(&n.Suffix, optional(suffix)), "names-suffix", "end the names in the hosts file with `SUFFIX`, such as .mesh")
	f.Var(one(&n.AddHosts, text), "names-add-hosts", "copy `FILE` into the hosts file")
	f.Var(one(&n.SighupPIDFile, text), "names-sighup-pid-file", "when the hosts file changes, send SIGHUP to the process in `FILE`, such as dnsmasq")
	f.Var(one(&n.Interval, duration), "names-interval", "`TIME` between announcements")
	f.Var(one(&n.Validity, duration), "names-validity", "`TIME` for which they hold")

	f.Var(one(&t.WatchdogFile, text), "watchdog-file", "write the time to `FILE` for as long as OLSR runs")
	f.Var(one(&t.WatchdogInterval, duration), "watchdog-interval", "`TIME` between those writes")
}

func (t *Tools) check(*Config) (err error) {
	n := &t.Names
	if n.Announces() && n.Validity <= n.Interval {
		err = errors.New("names-validity must be longer than names-interval")
	}
	var seen []string
	for _, path := range []string{n.HostsFile, n.ServicesFile, n.ResolvFile, n.LatLonFile, n.AddHosts, n.SighupPIDFile, t.WatchdogFile} {
		if path != "" && path != os.DevNull && slices.Contains(seen, filepath.Clean(path)) {
			err = errors.Join(err, fmt.Errorf("%s is named by two of the names and watchdog settings: each needs a file of its own", path))
		}
		seen = append(seen, filepath.Clean(path))
	}
	return err
}

// An Endpoint is where a status interface listens.
type Endpoint struct {
	Port uint16
	Addr netip.Addr // zero for loopback
}

func (e Endpoint) String() string {
	switch {
	case e.Addr.Is4():
		return fmt.Sprintf("%d:%v", e.Port, e.Addr)
	case e.Addr.Is6():
		return fmt.Sprintf("%d:[%v]", e.Port, e.Addr)
	}
	return fmt.Sprint(e.Port)
}

func endpoint(s string) (e Endpoint, err error) {
	digits, ip, hasIP := strings.Cut(s, ":")
	port, err := strconv.ParseUint(strings.TrimSpace(digits), 10, 16)
	if err == nil && hasIP {
		e.Addr, err = netip.ParseAddr(strings.Trim(ip, "[] "))
	}
	if err != nil || port == 0 {
		return e, fmt.Errorf("%q is not PORT[:IP], such as 9090 or 9090:0.0.0.0", s)
	}
	return Endpoint{uint16(port), e.Addr.Unmap()}, nil
}

// A Host is a name that the router announces.
type Host struct {
	Name string
	Addr netip.Addr // zero for the main address
}

func (h Host) String() string {
	if h.Addr.IsValid() {
		return h.Name + "=" + h.Addr.String()
	}
	return h.Name
}

func host(s string) (h Host, err error) {
	name, ip, hasIP := strings.Cut(s, "=")
	if h.Name = strings.TrimSpace(name); hasIP {
		h.Addr, err = address(strings.TrimSpace(ip))
	}
	return h, errors.Join(names.CheckHost(h.Name), err)
}

func dnsServer(s string) (netip.Addr, error) {
	if a, err := netip.ParseAddr(s); err == nil && a.IsUnspecified() {
		return a, nil
	}
	return address(s)
}

func suffix(s string) (string, error) {
	if len(s) > 63 || names.CheckHost("a"+s) != nil {
		return "", fmt.Errorf("%q is no suffix such as .mesh: use up to 63 letters, digits, dots, - and _", s)
	}
	return s, nil
}

func checked(check func(string) error) func(string) (string, error) {
	return func(s string) (string, error) { return s, check(s) }
}
