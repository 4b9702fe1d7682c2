// Package egress chooses the gateway for each connection that leaves the mesh. It joins a controller's rules
// with the routes, which say what gateways can be reached, and gives the datapath a tunnel to each.
package egress

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/statefile"
	"meshflow/agent/internal/uplink"
	"meshflow/bpf"
	of "meshflow/openflow"
)

const (
	// A gateway keeps its connections through a gap in its route this long.
	gracePeriod   = 2 * time.Second
	retryInterval = gracePeriod / 4
	sweepInterval = 30 * time.Second
)

// Datapath is the part of bpf.Datapath that carries connections to gateways.
type Datapath interface {
	SetUnwrapping(on bool) error
	SetTunnelSources([]netip.Prefix) error
	SetExits(bpf.Exits) error
	SweepConnections() (map[netip.Addr]int, error)
}

// Optional keeps a missing datapath nil.
func Optional(datapath *bpf.Datapath) Datapath {
	if datapath == nil {
		return nil
	}
	return datapath
}

// Inputs are what a Selector takes from other services.
type Inputs struct {
	Datapath           Datapath // nil if there is none
	Routes             actor.Mailbox[protocol.Snapshot]
	Uplinks            actor.Mailbox[uplink.States]
	OtherRoutesChanged actor.Signal
}

// A Selector does nothing until a controller has named gateways.
type Selector struct {
	calls   actor.Calls
	in      Inputs
	config  *config.Config
	log     *slog.Logger
	file    *statefile.File[savedPolicy]
	orders  actor.Mailbox[*of.MeshGatewayRules]
	tooBig  chan pathMTU
	started time.Time

	policy
	// diverted has the rules of a gateway that drains. They stay non-nil once there have been any, for the datapath to be told.
	diverted         []of.GatewayRule
	routes           protocol.Snapshot
	isGateway        bool
	tunnels          map[netip.Addr]bpf.Tunnel // by gateway, as are the next two maps
	unreachableSince map[netip.Addr]time.Time
	pathMTUs         map[netip.Addr]pathMTU
	// otherRoutes are the prefixes that the operator or another daemon routes by mesh interfaces.
	otherRoutes     []netip.Prefix
	otherRoutesRead bool
}

// New has the datapath ready to take over the last daemon's tunnels.
func New(c *config.Config, log *slog.Logger, store *statefile.Store, in Inputs) *Selector {
	s := &Selector{
		calls: make(actor.Calls), in: in, config: c, log: log, file: statefile.Open[savedPolicy](store, ".exits"),
		orders: actor.NewMailbox[*of.MeshGatewayRules](), tooBig: make(chan pathMTU, 16), started: time.Now(),
		tunnels: map[netip.Addr]bpf.Tunnel{}, unreachableSince: map[netip.Addr]time.Time{}, pathMTUs: map[netip.Addr]pathMTU{},
	}
	s.restore()
	in.Routes.Poll(&s.routes)
	s.setUplinks(<-in.Uplinks)
	s.reconcile()
	return s
}

// SetRules takes a controller's rules, or nil when they go with it. It never waits.
func (s *Selector) SetRules(rules *of.MeshGatewayRules) { s.orders.Post(rules) }

// Run follows rules and routes until ctx ends.
func (s *Selector) Run(ctx context.Context) {
	defer s.file.Release(ctx)
	var retry, sweep <-chan time.Time
	if len(s.unreachableSince) > 0 { // inherited tunnels that have no route yet
		retry = time.After(retryInterval)
	}
	for {
		if sweep == nil && s.active() {
			sweep = time.Tick(sweepInterval)
		}
		select {
		case <-ctx.Done():
			return
		case f := <-s.calls:
			f()
			continue
		case states := <-s.in.Uplinks:
			s.setUplinks(states)
			continue
		case <-sweep:
			s.sweep()
		case s.routes = <-s.in.Routes:
			s.admitRouters()
		case rules := <-s.orders:
			if ctx.Err() == nil { // else the connections end with the daemon, which is no loss of a controller
				s.setRules(cmp.Or(rules, new(of.MeshGatewayRules)))
			}
		case report := <-s.tooBig:
			if !s.learnPathMTU(report) {
				continue
			}
		case <-s.in.OtherRoutesChanged: // they may come in thousands, so wait for the rest
			s.otherRoutesRead = false
			if retry == nil && s.active() {
				retry = time.After(retryInterval)
			}
			continue
		case <-retry:
		}
		retry = nil
		if !s.reconcile() {
			retry = time.After(retryInterval)
		}
	}
}

// Divert tunnels the transit that a draining gateway routes back into the mesh. It returns once the rules apply.
func (s *Selector) Divert(ctx context.Context, rules []of.GatewayRule) (err error) {
	if s.in.Datapath == nil {
		return errors.New("a tunnel needs the datapath")
	}
	callErr := s.calls.Call(ctx, func() {
		s.diverted = append([]of.GatewayRule{}, rules...)
		err = s.writeExits()
	})
	return errors.Join(callErr, err)
}

func (s *Selector) divertedTo() (gateways []netip.Addr) {
	for _, rule := range s.diverted {
		gateways = append(gateways, rule.Shares[0].Gateway)
	}
	return gateways
}

func (s *Selector) active() bool {
	return s.in.Datapath != nil && (len(s.gateways)+len(s.former) > 0 || s.diverted != nil)
}

// setUplinks lets other routers' tunnels end here if this router is a gateway.
func (s *Selector) setUplinks(states uplink.States) {
	s.isGateway = len(states) > 0
	if s.in.Datapath != nil {
		s.admitRouters()
		_ = s.in.Datapath.SetUnwrapping(s.isGateway) // the next commit reports a failed datapath
	}
}

// admitRouters has a gateway take tunnels only from the main addresses of the mesh's routers.
func (s *Selector) admitRouters() {
	if !s.isGateway || s.in.Datapath == nil {
		return
	}
	var routers []netip.Prefix
	for _, r := range s.routes.Routes {
		if r.Prefix.IsSingleIP() && s.routes.IsRouter(r.Prefix.Addr()) {
			routers = append(routers, r.Prefix)
		}
	}
	_ = s.in.Datapath.SetTunnelSources(routers) // likewise
}

func (s *Selector) setRules(m *of.MeshGatewayRules) {
	if len(m.Gateways)+len(s.gateways) == 0 {
		return
	}
	former := slices.DeleteFunc(slices.Concat(s.gateways, s.former), func(a netip.Addr) bool { return slices.Contains(m.Gateways, a) })
	s.policy = policy{m.Gateways, m.Rules, former[:min(len(former), of.MaxGateways)]}
	s.save()
}

// reconcile reports whether there is nothing left to do until the next change.
func (s *Selector) reconcile() bool {
	if !s.active() {
		return true
	}
	if err := s.writeExits(); err != nil {
		s.log.Error("cannot change the rules for gateways; trying on", "error", err)
		return false
	}
	return len(s.unreachableSince) == 0
}

func (s *Selector) writeExits() error {
	before := maps.Clone(s.tunnels)
	reachable := s.reconcileTunnels()
	if !maps.Equal(before, s.tunnels) {
		s.save()
	}
	rules := usableRules(slices.Concat(s.diverted, s.rules), reachable)
	wanted := bpf.Exits{Gateways: s.tunnels, Rules: rules, Inside: s.insidePrefixes(), OnTooBig: s.reportTooBig}
	for family, address := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		route, found := s.routes.DefaultRoute(address)
		if !found || !reachable[route.Originator] || len(s.diverted) > 0 { // the next hop may still route to a draining gateway
			continue
		}
		wanted.Usual[family] = route.Originator
		// Where the routes might lead elsewhere, holding a connection to a gateway would take a tunnel, and lower its MTU.
		if s.routes.IsClearlyNearest(route) && !s.isRelearning() {
			wanted.Routed[family], wanted.Unruled[family] = route.Originator, route.Originator
		}
	}
	return s.in.Datapath.SetExits(wanted)
}

// isRelearning reports whether a gateway that the last daemon knew may yet turn out to be the nearest.
func (s *Selector) isRelearning() bool {
	return len(s.unreachableSince) > 0 && time.Since(s.started) < gracePeriod
}

// usableRules leaves out gateways that cannot be reached, and rules that have no other.
func usableRules(rules []of.GatewayRule, reachable map[netip.Addr]bool) (usable []of.GatewayRule) {
	unreachable := func(s of.GatewayShare) bool { return s.Gateway.IsValid() && !reachable[s.Gateway] }
	for _, r := range rules {
		r.Shares = slices.DeleteFunc(slices.Clone(r.Shares), unreachable)
		if len(r.Shares) > 0 {
			usable = append(usable, r)
		}
	}
	return usable
}

// insidePrefixes lists the destinations that are in the mesh, and so need no gateway.
func (s *Selector) insidePrefixes() (prefixes []netip.Prefix) {
	for _, route := range s.routes.Routes {
		if !rib.IsDefault(route.Prefix) {
			prefixes = append(prefixes, route.Prefix)
		}
	}
	mesh := map[int]bool{}
	for _, name := range s.routes.Interfaces.Mesh {
		i, exists := s.routes.Interfaces.ByName[name]
		if exists {
			mesh[i.Index] = true
		}
		for _, a := range i.Addresses {
			prefixes = append(prefixes, a.Subnet)
		}
	}
	if !s.otherRoutesRead && len(mesh) > 0 {
		var err error
		s.otherRoutes, err = kernel.OtherRoutes(mesh, s.config.RouteProtocol)
		s.otherRoutesRead = err == nil
		if err != nil {
			s.log.Warn("cannot read the static routes: their connections may be sent to a gateway", "error", err)
		}
	}
	return append(prefixes, s.otherRoutes...)
}

// sweep forgets idle connections, and counts the others by gateway.
func (s *Selector) sweep() map[netip.Addr]int {
	counts, err := s.in.Datapath.SweepConnections()
	if err != nil {
		s.log.Warn("cannot forget idle connections", "error", err)
	}
	return counts
}

// Status lists the gateways that have connections.
func (s *Selector) Status(ctx context.Context) (gateways []api.EgressGateway, err error) {
	err = s.calls.Call(ctx, func() {
		if !s.active() {
			return
		}
		counts := s.sweep()
		for _, gateway := range slices.SortedFunc(maps.Keys(counts), netip.Addr.Compare) {
			one := api.EgressGateway{Gateway: gateway, Connections: counts[gateway], TunnelMTU: s.tunnels[gateway].MTU}
			gateways = append(gateways, one)
		}
	})
	return gateways, err
}
