package settings

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"meshflow/controller/internal/routing"
)

const (
	maxSlices, maxSlicePrefixes = 16, 8
	defaultQuota, maxQuota      = 256, 4096
	maxVLAN                     = 4094
)

// A Slice hands some traffic of some routers to another OpenFlow controller, its tenant.
type Slice struct {
	ID         string         `json:"id"`
	Controller string         `json:"controller"` // tcp:HOST:PORT
	Routers    []netip.Addr   `json:"routers"`
	Prefixes   []netip.Prefix `json:"prefixes,omitempty"`
	VLAN       uint16         `json:"vlan,omitempty"`
	MaxFlows   int            `json:"max_flows"` // in each router
}

// Key implements Setting.
func (s Slice) Key() string      { return KindSlices + "/" + s.ID }
func (s Slice) putInto(set *Set) { set.Slices[s.ID] = s }

func (s Slice) normalize() (Setting, error) {
	s.Controller = lower(s.Controller)
	s.MaxFlows = cmp.Or(s.MaxFlows, defaultQuota)
	s.Prefixes = slices.Clone(s.Prefixes)
	for i, p := range s.Prefixes {
		s.Prefixes[i] = p.Masked()
	}
	slices.SortFunc(s.Prefixes, netip.Prefix.Compare)
	s.Prefixes = slices.Compact(s.Prefixes)
	s.Routers = slices.Compact(slices.SortedFunc(slices.Values(s.Routers), netip.Addr.Compare))
	switch {
	case s.TenantPort() == 0:
		return nil, fmt.Errorf("the controller is tcp:HOST:PORT, not %q", s.Controller)
	case len(s.Routers) == 0 || len(s.Routers) > routing.MaxNodes:
		return nil, errors.New("a slice names its routers by their main addresses")
	case (len(s.Prefixes) == 0) == (s.VLAN == 0):
		return nil, errors.New("a slice has either prefixes or a vlan")
	case len(s.Prefixes) > maxSlicePrefixes || s.VLAN > maxVLAN:
		return nil, fmt.Errorf("a slice has up to %d prefixes, or a vlan from 1 to %d", maxSlicePrefixes, maxVLAN)
	case s.MaxFlows < 1 || s.MaxFlows > maxQuota:
		return nil, fmt.Errorf("max_flows is from 1 to %d", maxQuota)
	}
	err := normalizeID(&s.ID)
	return s, err
}

// TenantPort returns the TCP port of Controller, or 0 if that is malformed.
func (s Slice) TenantPort() uint16 {
	address, isTCP := strings.CutPrefix(s.Controller, "tcp:")
	host, port, _ := net.SplitHostPort(address)
	if number, err := strconv.ParseUint(port, 10, 16); err == nil && isTCP && host != "" {
		return uint16(number)
	}
	return 0
}

// admit keeps slices disjoint in the whole mesh, because packets pass from the routers of one to those of another.
func (s Slice) admit(set *Set) error {
	for _, other := range set.Slices {
		overlaps := func(p netip.Prefix) bool { return slices.ContainsFunc(other.Prefixes, p.Overlaps) }
		if other.ID != s.ID && (s.VLAN != 0 && s.VLAN == other.VLAN || slices.ContainsFunc(s.Prefixes, overlaps)) {
			return conflict("the slice %s has some of the same addresses, or the same VLAN", other.ID)
		}
	}
	return checkLimit(set.Slices, s.ID, maxSlices, "slices")
}
