// Package multicast forwards IP multicast between the router's clients and the mesh. It gives package edge,
// which has the logic, its sockets and the firewall, and keeps the flows for the router's branches of trees.
package multicast

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/firewall"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/multicast/edge"
	"meshflow/agent/internal/ports"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/statefile"
	"meshflow/ctrlclient"
	of "meshflow/openflow"
)

// Inputs are what a Forwarder takes from other services.
type Inputs struct {
	Switch      *ctrlclient.Switch
	HasDatapath bool
	Routes      actor.Mailbox[protocol.Snapshot]
	Changed     func() // called when its Report has changed
}

// A Forwarder follows a controller's plan, and carries on by unicast without one.
type Forwarder struct {
	calls    actor.Calls
	in       Inputs
	config   *config.Config
	log      *slog.Logger
	file     *statefile.File[savedPlan]
	plans    actor.Mailbox[*of.MeshMulticastPlan]
	arrivals chan func()

	routes  protocol.Snapshot
	trees   trees
	edge    *edge.Edge
	clients map[string]*kernel.GroupSocket    // by interface
	routers map[netip.Addr]*kernel.CopySocket // by main address
	readers sync.WaitGroup

	firewall     firewall.Reader
	ruleset      *firewall.Ruleset
	rulesetError error
}

// savedPlan is the file NAME.multicast: what the controllers have said. Fields without a tag are stored under their names.
type savedPlan struct {
	Rules      []savedRule     `json:"rules"`
	Branches   []savedBranch   `json:"branches"`
	Deliveries []savedDelivery `json:"deliveries"`
}

type savedRule struct {
	Groups netip.Prefix
	Kbps   uint32
}

type savedBranch struct {
	Tree     netip.Addr
	Delivers bool
	Ports    []uint16
}

type savedDelivery struct {
	Group, Tree     netip.Addr
	OnTree, Unicast []netip.Addr
}

// New returns a forwarder that opens no socket before Run.
func New(c *config.Config, log *slog.Logger, store *statefile.Store, in Inputs) *Forwarder {
	const backlog = 64 // the sockets hold the rest
	f := &Forwarder{
		calls: make(actor.Calls), in: in, config: c, log: log, file: statefile.Open[savedPlan](store, ".multicast"),
		plans: actor.NewMailbox[*of.MeshMulticastPlan](), arrivals: make(chan func(), backlog),
		trees:   trees{sw: in.Switch, installed: map[netip.Addr]*branch{}},
		clients: map[string]*kernel.GroupSocket{}, routers: map[netip.Addr]*kernel.CopySocket{},
	}
	f.firewall.Addresses = true
	f.edge = edge.New(f, c.Traffic.TunnelMTU, rand.Uint32())
	return f
}

// SetPlan takes a controller's plan, or nil when the controller is lost. It never waits.
func (f *Forwarder) SetPlan(plan *of.MeshMulticastPlan) { f.plans.Post(plan) }

// Run forwards until ctx ends.
func (f *Forwarder) Run(ctx context.Context) {
	defer f.stop(ctx)
	f.readFirewall()
	f.in.Routes.Poll(&f.routes)
	f.restore()
	f.reconcileSockets(ctx)
	var ticks <-chan time.Time
	for {
		if idle := len(f.config.Multicast)+len(f.trees.wanted)+len(f.trees.installed) == 0; idle {
			ticks = nil
		} else if ticks == nil {
			ticks = time.Tick(edge.TickInterval)
		}
		treesChanged := false
		select {
		case <-ctx.Done():
			return
		case handle := <-f.arrivals:
			handle()
		case call := <-f.calls:
			call()
		case f.routes = <-f.in.Routes:
			f.reconcileSockets(ctx)
		case plan := <-f.plans:
			if ctx.Err() == nil { // else the connections end with the daemon, which is no loss of a controller
				f.follow(plan)
			}
		case <-ticks:
			f.readFirewall()
			f.edge.Tick(time.Now())
			treesChanged = f.trees.reconcile(f.routes.Table, time.Now())
		}
		if f.edge.Changed() || treesChanged {
			f.in.Changed()
		}
	}
}

// restore takes over the last daemon's receivers and branches, as if their controller had just been lost.
func (f *Forwarder) restore() {
	saved := f.file.Load()
	rules := statefile.Convert(saved.Rules, func(r savedRule) of.GroupRule { return of.GroupRule(r) })
	deliveries := statefile.Convert(saved.Deliveries, func(d savedDelivery) of.Delivery { return of.Delivery(d) })
	f.edge.SetPlan(rules, deliveries, time.Now())
	f.trees.wanted = statefile.Convert(saved.Branches, func(b savedBranch) of.MeshBranch { return of.MeshBranch(b) })
	f.trees.reconcile(f.routes.Table, time.Now())
	f.follow(nil)
}

func (f *Forwarder) follow(plan *of.MeshMulticastPlan) {
	f.trees.wanted = nil
	if plan == nil {
		f.edge.LoseController(time.Now())
		return
	}
	if f.in.HasDatapath {
		f.trees.wanted = plan.Branches
	}
	f.trees.reconcile(f.routes.Table, time.Now())
	f.edge.SetPlan(plan.Rules, plan.Deliveries, time.Now())
	rules, deliveries := f.edge.Plan()
	f.file.Save(savedPlan{
		Rules:      statefile.Convert(rules, func(r of.GroupRule) savedRule { return savedRule(r) }),
		Branches:   statefile.Convert(plan.Branches, func(b of.MeshBranch) savedBranch { return savedBranch(b) }),
		Deliveries: statefile.Convert(deliveries, func(d of.Delivery) savedDelivery { return savedDelivery(d) }),
	})
}

func (f *Forwarder) stop(ctx context.Context) {
	f.routes = protocol.Snapshot{}
	f.reconcileSockets(ctx)
	f.readers.Wait()
	f.firewall.Close()
	f.file.Release(ctx)
}

// Report names no room and no branch unless the router can replicate. A controller of any version then takes it off all trees.
func (f *Forwarder) Report(ctx context.Context, canReplicate bool) (*of.MeshMulticast, error) {
	m := &of.MeshMulticast{HasClients: len(f.config.Multicast) > 0}
	return m, f.calls.Call(ctx, func() {
		m.Joined, m.Sent = f.edge.Report()
		if f.in.HasDatapath && canReplicate {
			m.Room, m.Branches = f.trees.report()
		}
	})
}

// Status serves `meshflow multicast`.
func (f *Forwarder) Status(ctx context.Context, neighbors []ports.Neighbor) (api.Multicast, error) {
	s := api.Multicast{Interfaces: append([]string{}, f.config.Multicast...), Trees: []api.Branch{}}
	err := f.calls.Call(ctx, func() {
		s.Groups, s.Counters, s.FilteredBy = f.edge.Groups(), f.edge.Counters, f.edge.LastRefusal
		_, branches := f.trees.report()
		for _, b := range branches {
			branch := api.Branch{Tree: b.Tree, Delivers: b.Delivers, Neighbors: []netip.Addr{}}
			for _, n := range neighbors {
				if slices.Contains(b.Ports, uint16(n.Number)) {
					branch.Neighbors = append(branch.Neighbors, n.Router)
				}
			}
			slices.SortFunc(branch.Neighbors, netip.Addr.Compare)
			s.Trees = append(s.Trees, branch)
		}
	})
	return s, err
}
