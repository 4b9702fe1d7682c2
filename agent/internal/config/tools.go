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

	"meshflow/agent/internal/names"
)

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

// Announces reports whether the router has any record to announce.
func (n *Names) Announces() bool {
	return len(n.Hosts)+len(n.Services)+len(n.DNSServers) > 0 || n.Position != ""
}

// Enabled reports whether the name service runs.
func (n *Names) Enabled() bool {
	return n.Announces() || n.HostsFile+n.ServicesFile+n.ResolvFile+n.LatLonFile != ""
}

func (t *Tools) check() (err error) {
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
	h.Name = strings.TrimSpace(name)
	if hasIP {
		h.Addr, err = address(strings.TrimSpace(ip))
	}
	return h, errors.Join(names.ValidateHost(h.Name), err)
}

func dnsServer(s string) (netip.Addr, error) {
	if a, err := netip.ParseAddr(s); err == nil && a.IsUnspecified() {
		return a, nil
	}
	return address(s)
}

func suffix(s string) (string, error) {
	if len(s) > 63 || names.ValidateHost("a"+s) != nil {
		return "", fmt.Errorf("%q is no suffix such as .mesh: use up to 63 letters, digits, dots, - and _", s)
	}
	return s, nil
}

func service(s string) (string, error) { return s, names.ValidateService(s) }

var position = optional(names.ParsePosition)
