// Package fakemesh stands in for the core in tests of the API and the page.
package fakemesh

import (
	"context"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/inet"
)

// Mesh is a graph whose roles and loads are made up: every third router is programmable, every fortieth a gateway.
type Mesh struct {
	Feed chan api.Event // goes to a subscriber

	mu      sync.Mutex
	routers []api.Router
	links   []api.Link
}

// Address names the router with a number.
func Address(number int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 0, byte(number >> 8), byte(number)})
}

// New returns routers numbered from 1, without links.
func New(routers int) *Mesh {
	m := &Mesh{Feed: make(chan api.Event)}
	for number := range routers {
		m.Add(Address(number+1), "")
	}
	return m
}

// Add adds the router with the next number.
func (m *Mesh) Add(address netip.Addr, name string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := api.Router{Address: address, Name: name, Programmable: len(m.routers)%3 == 0, Gateway: len(m.routers)%40 == 0}
	if r.Programmable {
		r.DatapathID, r.ConnectedAt, r.Flows = fmt.Sprintf("%016x", len(m.routers)+1), time.Now(), 1
	}
	if len(m.routers) == 9 {
		r.Flows, r.Problem = 0, "its datapath does not run: wlan0: the hook sees no packets"
	}
	if r.Gateway {
		r.Networks = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}
	}
	m.routers = append(m.routers, r)
}

// Join links two routers, given by their numbers.
func (m *Mesh) Join(a, b int, etx float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, ends := range [][2]api.Router{{m.routers[a-1], m.routers[b-1]}, {m.routers[b-1], m.routers[a-1]}} {
		state := sample(ends[0], etx, float64(len(m.links)))
		m.links = append(m.links, api.Link{Source: ends[0].Address, Target: ends[1].Address, LinkSample: state})
	}
}

func sample(source api.Router, etx, phase float64) api.LinkSample {
	s := api.LinkSample{ETX: etx, Loss: 1 - 1/math.Sqrt(etx)}
	if load := math.Pow(math.Sin(phase), 6); source.Programmable {
		s.Utilisation, s.BitsPerSecond = &load, new(20e6*load)
		s.DelayMs, s.JitterMs = new(etx+3*load), new(load/2)
	}
	return s
}

// Snapshot returns the mesh.
func (m *Mesh) Snapshot(context.Context) (api.Snapshot, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	stats := api.Stats{MessagesSent: 7}
	return api.Snapshot{Metric: "hops", Routers: slices.Clone(m.routers), Links: slices.Clone(m.links), Stats: stats}, nil
}

func (m *Mesh) find(a netip.Addr) (api.Router, []api.Link, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	i := slices.IndexFunc(m.routers, func(r api.Router) bool { return r.Address == a })
	if i < 0 {
		return api.Router{}, nil, fmt.Errorf("%w: no router has the address %v", api.ErrNotFound, a)
	}
	return m.routers[i], slices.DeleteFunc(slices.Clone(m.links), func(l api.Link) bool { return l.Source != a }), nil
}

// Router makes every neighbour of a programmable router its MPR, and gives it a flow.
func (m *Mesh) Router(_ context.Context, a netip.Addr) (api.RouterDetail, error) {
	r, links, err := m.find(a)
	d := api.RouterDetail{
		Router: r, Interfaces: []api.Interface{}, MPRs: []netip.Addr{}, Selectors: []netip.Addr{}, Steered: []api.NextHop{},
	}
	if r.Programmable {
		d.Interfaces = []api.Interface{{Name: "wlan0", Kind: "radio", CapacityKbps: 20000, TxKbps: 4200, RxKbps: 310}}
		for _, l := range links {
			d.MPRs = append(d.MPRs, l.Target)
			d.Steered = []api.NextHop{{Prefix: netip.MustParsePrefix("10.9.0.0/24"), Via: l.Target, Port: 1001}}
		}
	}
	return d, err
}

// LinkHistory returns five minutes.
func (m *Mesh) LinkHistory(_ context.Context, source, target netip.Addr) (samples []api.LinkSample, _ error) {
	r, links, _ := m.find(source)
	i := slices.IndexFunc(links, func(l api.Link) bool { return l.Target == target })
	if i < 0 {
		return nil, fmt.Errorf("%w: no link leads from %v to %v", api.ErrNotFound, source, target)
	}
	for ago := 300; ago >= 0; ago -= 5 {
		s := sample(r, links[i].ETX, float64(ago)/40+float64(i)+1)
		s.At = time.Now().Add(-time.Duration(ago) * time.Second)
		samples = append(samples, s)
	}
	return samples, nil
}

// Path chooses by hops, where OLSR does by ETX.
func (m *Mesh) Path(_ context.Context, from, to netip.Addr) (api.Path, error) {
	p := api.Path{
		Metric: "hops",
		Chosen: m.best(from, to, func(w api.Route) float64 { return float64(len(w.Routers)) }),
		OLSR:   m.best(from, to, func(w api.Route) float64 { return w.ETX }),
	}
	if p.Chosen.Routers == nil {
		return p, fmt.Errorf("%w: no way leads from %v to %v", api.ErrNotFound, from, to)
	}
	p.Reason = fmt.Sprintf("It has %d hops, where OLSR's path has %d.", len(p.Chosen.Routers)-1, len(p.OLSR.Routers)-1)
	for _, a := range p.Chosen.Routers[:len(p.Chosen.Routers)-1] {
		r, _, _ := m.find(a)
		p.Steps = append(p.Steps, api.Step{Router: a, By: map[bool]string{true: "controller", false: "legacy"}[r.Programmable]})
	}
	return p, nil
}

func (m *Mesh) best(from, to netip.Addr, cost func(api.Route) float64) api.Route {
	routes := map[netip.Addr]api.Route{from: {Routers: []netip.Addr{from}}}
	for queue := []netip.Addr{from}; len(queue) > 0; queue = queue[1:] {
		_, links, _ := m.find(queue[0])
		for _, l := range links {
			w := routes[l.Source]
			w = api.Route{Routers: append(slices.Clone(w.Routers), l.Target), ETX: w.ETX + l.ETX, DelayMs: w.DelayMs + l.ETX}
			if old, known := routes[l.Target]; !known || cost(w) < cost(old) {
				routes[l.Target] = w
				queue = append(queue, l.Target)
			}
		}
	}
	return routes[to]
}

// Watches returns one.
func (m *Mesh) Watches(context.Context) ([]api.WatchState, error) {
	return []api.WatchState{{
		Watch:      api.Watch{ID: "uplink", Kind: "router", Router: Address(1), Mode: "push"},
		MeasuredAt: Address(1), BitsPerSecond: 8e6, Messages: 3, History: []api.RateSample{{At: time.Now(), BitsPerSecond: 8e6}},
	}}, nil
}

// Events returns Feed.
func (m *Mesh) Events(context.Context) (<-chan api.Event, error) { return m.Feed, nil }

// Traffic has one of everything, among the first three routers.
func (m *Mesh) Traffic(ctx context.Context) (api.Traffic, error) {
	a, b, c := Address(1), Address(2), Address(3)
	path, _ := m.Path(ctx, c, a) // without one, the routes are empty
	moved, usual := append([]netip.Addr{}, path.Chosen.Routers...), path.OLSR.Routers
	lan, server := netip.MustParsePrefix("10.9.0.0/24"), netip.MustParseAddr("198.51.100.1")
	return api.Traffic{
		Policies: api.Policies{Relief: true},
		Flows: []api.Flow{{
			Source: lan.Addr().Next(), Destination: server, BitsPerSecond: 3e6, Routers: moved, OLSR: usual,
			Leaves: true, LimitBitsPerSecond: 4e6,
			Policy: "relief", Reason: "The air around 10.0.0.2 was at 97%. Nothing on this path is above 55%.", MovedAt: time.Now(),
		}},
		Congested: []api.Congestion{{
			Kind: "link", Router: a, Neighbor: b, Load: 0.9, Reason: "The link from 10.0.0.1 to 10.0.0.2 is at 90%.",
			AlarmsHeldUntil: time.Now(),
		}},
		Gateways: []api.Gateway{{
			Address: a, Uplink: &api.Uplink{NAT: true, TakesTunnels: true, Down: 9e6, Up: 1e6, DownCapacity: 16e6, UpCapacity: 2e6},
			Shares: []api.Share{{Gateway: a, Part: 0.5}, {Gateway: b, Part: 0.5}}, SharedAt: time.Now(),
			Reason: "The uplink of 10.0.0.1 was at 100%, and all uplinks together at 50%.",
		}},
		GatewayRules: []api.GatewayRuleState{{
			GatewayRule: api.GatewayRule{ID: "office", Source: lan, Destination: inet.Any(a), Action: "pin", Gateway: a},
		}},
		Reservations: []api.ReservationState{{
			Reservation: api.Reservation{ID: "camera", Source: lan, Destination: inet.Host(a), BitsPerSecond: 1e6, MaxDelayMs: 50},
			Routers:     moved, DelayMs: 12,
		}},
	}, nil
}

// Cluster has a controller at each of the first two programmable routers, and a lost one.
func (m *Mesh) Cluster(context.Context) (api.ClusterState, error) {
	one := func(id int, router netip.Addr) api.ControllerState {
		return api.ControllerState{
			AdminState: api.AdminState{Controller: fmt.Sprintf("%016x", id), State: "active"},
			Self:       id == 1, Alive: router.IsValid(), Router: router, Store: "voter",
		}
	}
	all := []api.ControllerState{one(1, Address(1)), one(2, Address(4)), one(3, netip.Addr{})}
	all[0].Routers, all[1].Routers = 25, 24
	return api.ClusterState{Clustered: true, Quorum: true, Controllers: all, Assignments: []api.Assignment{}}, nil
}

// Slices returns one.
func (m *Mesh) Slices(context.Context) ([]api.SliceState, error) {
	routers := []netip.Addr{Address(1), Address(4)}
	return []api.SliceState{{
		Slice:    api.Slice{ID: "course", Controller: "tcp:10.0.0.9:6633", Routers: routers, VLAN: 7, MaxFlows: 256},
		Problems: []api.SliceProblem{},
	}}, nil
}

// Multicast has one group from the first router, with the seventh on a tree and the fourth served by unicast.
func (m *Mesh) Multicast(ctx context.Context) (api.Multicast, error) {
	group, id := netip.MustParseAddr("239.1.0.1"), netip.MustParseAddr("239.200.7.9")
	path, _ := m.Path(ctx, Address(1), Address(7)) // without one, the tree is empty
	tree := api.Tree{ID: id, Groups: []netip.Addr{group}, Routers: append([]netip.Addr{}, path.Chosen.Routers...), Links: [][2]netip.Addr{}}
	for i := 1; i < len(tree.Routers); i++ {
		tree.Links = append(tree.Links, [2]netip.Addr(tree.Routers[i-1:]))
	}
	sender := api.Sender{Router: Address(1), Hosts: 1, BitsPerSecond: 2e6, Tree: id, Receivers: []api.Receiver{
		{Router: Address(4), Mode: "unicast", Reason: "no full link on its way carries a packet twice"},
		{Router: Address(7), Mode: "tree"},
	}}
	groups := netip.PrefixFrom(group, 16).Masked()
	rule := api.MulticastRule{ID: "video", Groups: groups, BitsPerSecond: 4e6, Mode: "adaptive", Threshold: 0.25}
	return api.Multicast{
		Groups: []api.Group{{Group: group, Rule: "video", Receivers: []netip.Addr{Address(4), Address(7)}, Senders: []api.Sender{sender}}},
		Trees:  []api.Tree{tree},
		Rules:  []api.MulticastRule{rule},
	}, nil
}
