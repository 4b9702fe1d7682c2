package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/slice"
)

const (
	maxSlices, maxSlicePrefixes = 16, 8
	defaultQuota, maxQuota      = 256, 4096
	maxVLAN                     = 4094
)

// A Slice hands some traffic of some routers to another OpenFlow controller. It is stored as JSON.
type Slice struct {
	ID         string         `json:"id"`
	Controller string         `json:"controller"` // tcp:HOST:PORT
	Routers    []netip.Addr   `json:"routers"`
	Prefixes   []netip.Prefix `json:"prefixes,omitempty"`
	VLAN       uint16         `json:"vlan,omitempty"`
	MaxFlows   int            `json:"max_flows"` // in each router
}

// Key implements Setting.
func (s Slice) Key() string { return KindSlices + "/" + s.ID }

func (s Slice) normalised() (Setting, error) {
	s.Controller, s.MaxFlows, s.Prefixes = lower(s.Controller), cmp.Or(s.MaxFlows, defaultQuota), slices.Clone(s.Prefixes)
	for i, p := range s.Prefixes {
		s.Prefixes[i] = p.Masked()
	}
	slices.SortFunc(s.Prefixes, netip.Prefix.Compare)
	s.Prefixes, s.Routers = slices.Compact(s.Prefixes), slices.Compact(slices.SortedFunc(slices.Values(s.Routers), netip.Addr.Compare))
	switch {
	case s.tenantPort() == 0:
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
	err := identify(&s.ID)
	return s, err
}

// tenantPort is 0 if the controller is not well formed.
func (s Slice) tenantPort() uint16 {
	address, isTCP := strings.CutPrefix(s.Controller, "tcp:")
	host, port, _ := net.SplitHostPort(address)
	if number, err := strconv.ParseUint(port, 10, 16); err == nil && isTCP && host != "" {
		return uint16(number)
	}
	return 0
}

func (s Slice) lent() slice.Slice {
	return slice.Slice{ID: s.ID, Tenant: strings.TrimPrefix(s.Controller, "tcp:"), Prefixes: s.Prefixes, VLAN: s.VLAN, MaxFlows: s.MaxFlows}
}

// admit keeps slices apart in the whole mesh, since packets pass from one's routers to another's.
func (s Slice) admit(c *Core) (Setting, error) {
	for _, other := range c.slices {
		switch {
		case other.ID == s.ID:
		case s.VLAN != 0 && s.VLAN == other.VLAN, slices.ContainsFunc(s.Prefixes, func(p netip.Prefix) bool { return slices.ContainsFunc(other.Prefixes, p.Overlaps) }):
			return nil, fmt.Errorf("%w: the slice %s has some of the same addresses, or the same VLAN", ErrConflict, other.ID)
		case s.lent().Tag() == other.lent().Tag():
			return nil, fmt.Errorf("%w: by chance its packets would be marked like those of %s; choose another id", ErrConflict, other.ID)
		}
	}
	return s, roomFor(c.slices, s.ID, maxSlices, "slices")
}

func (s Slice) apply(c *Core) {
	c.slices[s.ID] = s
	c.lendAll()
}

func (c *Core) removeSlice(id string) {
	delete(c.slices, id)
	c.lendAll()
}

// lending is a router's part in slices.
type lending struct {
	sliceTags []uint16 // that it had flows for when it was taken over
	tenants   *slice.Host
	stop      context.CancelFunc
}

func (l *lending) stopTenants() {
	if l.tenants != nil {
		l.stop()
	}
	*l = lending{}
}

func (c *Core) lendAll() {
	for _, s := range c.sessions {
		if s.attached {
			c.lend(s)
		}
	}
}

// lend gives a router its slices.
func (c *Core) lend(s *session) {
	var wanted []slice.Slice
	ports := slices.Clone(c.controlPorts)
	for _, id := range slices.Sorted(maps.Keys(c.slices)) {
		one := c.slices[id]
		if ports = append(ports, one.tenantPort()); slices.ContainsFunc(s.router.Addresses, func(a netip.Addr) bool { return slices.Contains(one.Routers, a) }) {
			wanted = append(wanted, one.lent())
		}
	}
	slices.Sort(ports)
	ports = slices.Compact(ports)
	for i := range wanted {
		wanted[i].ControlPorts = ports
	}
	if s.tenants == nil && len(wanted)+len(s.sliceTags) > 0 {
		s.enter()
		ctx, stop := context.WithCancel(context.Background())
		host, installed := slice.NewHost(s.Conn, s.datapathID), s.sliceTags
		s.tenants, s.stop = host, stop
		c.hosts.Go(func() { host.Run(ctx, installed) })
	}
	if s.tenants != nil {
		s.tenants.Set(wanted)
	}
}

// SliceState is a slice with its state in each router.
type SliceState struct {
	Slice
	Problems []SliceProblem `json:"problems"`
}

// A SliceProblem says why a router's part is not at work.
type SliceProblem struct {
	Router  netip.Addr `json:"router"`
	Problem string     `json:"problem"`
}

// Slices returns all, by id.
func (c *Core) Slices(ctx context.Context) ([]SliceState, error) {
	return ask(ctx, c, func() (states []SliceState, _ error) {
		for _, id := range slices.Sorted(maps.Keys(c.slices)) {
			state := SliceState{c.slices[id], []SliceProblem{}}
			for _, a := range state.Routers {
				if problem := c.sliceProblem(id, a); problem != "" {
					state.Problems = append(state.Problems, SliceProblem{a, problem})
				}
			}
			states = append(states, state)
		}
		return states, nil
	})
}

func (c *Core) sliceProblem(id string, router netip.Addr) string {
	var problems map[string]string
	switch n := c.graphOf(router).nodes[router]; {
	case n == nil || n.session == nil:
		return "no programmable router has that main address"
	case !n.hasDatapath():
		return n.session.problem()
	case n.session.remote():
		problems = n.session.published.Slices
	case n.session.tenants != nil:
		problems = n.session.tenants.Problems()
	}
	if problem, known := problems[id]; known {
		return problem
	}
	return "its master has yet to set it up"
}
