// Package reporter is the router as a controller sees it. It implements ctrlclient.Mesh: it builds the
// reports from the other services' state, and passes the controller's orders to the service concerned.
package reporter

import (
	"cmp"
	"context"
	"math"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/egress"
	"meshflow/agent/internal/hooks"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/linkprobe"
	"meshflow/agent/internal/multicast"
	"meshflow/agent/internal/ports"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/uplink"
	"meshflow/ctrlclient"
	"meshflow/internal/ifname"
	"meshflow/olsr"
	of "meshflow/openflow"
)

// Services are those that a Reporter asks and tells.
type Services struct {
	Protocols *protocol.Runner
	OLSR      olsrv1.Access
	Uplink    *uplink.Checker
	Hooks     *hooks.Manager
	Ports     *ports.Manager
	Prober    *linkprobe.Prober
	Egress    *egress.Selector
	Multicast *multicast.Forwarder
	// NameOf returns the name that a router announces for itself, or "".
	NameOf func(main netip.Addr) string
}

// A Reporter works on the goroutines of the connections. The switch needs it, and some
// services need the switch, so Services may be set late: before the switch runs.
type Reporter struct {
	Services
	*Watchers

	config         *config.Config
	host           string
	controlled     atomic.Bool // a controller that can give routes is connected
	controlChanged actor.Signal
	capacities     capacityCache
	traffic        trafficMeter
}

// New takes the watchers that the other services notify.
func New(c *config.Config, watchers *Watchers) *Reporter {
	host, _ := os.Hostname() // only a description
	return &Reporter{Watchers: watchers, config: c, host: host, controlChanged: actor.NewSignal()}
}

// An olsrSnapshot is a copy of as much of OLSR's state as some reports need.
type olsrSnapshot struct {
	routing   protocol.Snapshot
	router    *of.MeshRouter
	links     []olsr.Link
	neighbors []olsr.Neighbor
	nodes     []olsr.Node
}

func (r *Reporter) snapshot(ctx context.Context, reports of.Reports) (s olsrSnapshot, err error) {
	err = r.withOLSR(ctx, func(p *olsrv1.Protocol) {
		s.routing = r.Protocols.Routes.Latest()
		s.router = &of.MeshRouter{Name: r.host, ControllerOnly: p.Quiet()}
		for _, speaker := range p.Speakers {
			s.router.Addresses = append(s.router.Addresses, speaker.Main())
			s.router.Networks = append(s.router.Networks, speaker.Networks()...)
			if reports&of.ReportNeighbors != 0 {
				s.links = append(s.links, speaker.AdvertisedLinks()...)
				s.neighbors = append(s.neighbors, speaker.Relays()...)
			}
			if reports&of.ReportLinkState != 0 {
				s.nodes = append(s.nodes, speaker.Topology()...)
			}
		}
	})
	return s, err
}

// meshInterfaces lists those that a protocol runs on.
func (r *Reporter) meshInterfaces(routing protocol.Snapshot) (running []kernel.Interface) {
	for _, name := range routing.Interfaces.Mesh {
		if len(routing.Addresses(name)) > 0 {
			running = append(running, routing.Interfaces.ByName[name])
		}
	}
	return running
}

// Describe implements ctrlclient.Mesh.
func (r *Reporter) Describe(ctx context.Context, reports of.Reports) (state ctrlclient.MeshState, err error) {
	s, err := r.snapshot(ctx, reports)
	var probes map[uint32]linkprobe.Result
	if reports&of.ReportNeighbors != 0 && err == nil {
		probes, err = r.Prober.Results(ctx)
	}
	if reports&of.ReportMulticast != 0 && err == nil {
		state.Multicast, err = r.Multicast.Report(ctx, r.Hooks.CanReplicate())
	}
	if err != nil {
		return ctrlclient.MeshState{}, err
	}
	if len(s.router.Addresses) > 0 {
		s.router.Name = cmp.Or(r.NameOf(s.router.Addresses[0]), r.host)
	}
	running := r.meshInterfaces(s.routing)
	capacities := r.capacities.get(running, s.routing.Scan, &r.config.Traffic)
	for _, i := range running {
		c := capacities[i.Name]
		described := of.MeshInterface{Name: i.Name, Addresses: s.routing.Addresses(i.Name), Kind: c.kind, CapacityKbps: c.whole}
		s.router.Interfaces = append(s.router.Interfaces, described)
	}
	state.Router = s.router
	state.Links = describeLinks(s, r.Ports.Snapshots.Latest(), capacities, probes)
	state.Nodes = describeNodes(s.nodes, r.NameOf)
	if reports&of.ReportDatapath != 0 {
		state.Datapath = &of.MeshDatapath{Problem: r.Hooks.Problem(ctx)}
	}
	return state, nil
}

// describeLinks leaves out those whose port the switch has yet to announce. A tunnel with several neighbours has none.
func describeLinks(s olsrSnapshot, known ports.Snapshot, capacities map[string]capacity, probes map[uint32]linkprobe.Result) []of.MeshLink {
	share := func(x float64) uint8 { return uint8(math.Round(x * math.MaxUint8)) }
	microseconds := func(d time.Duration) uint32 { return uint32(min(d.Microseconds(), math.MaxUint32)) }
	var links []of.MeshLink
	for _, l := range s.links {
		port := known.Find(l.Interface, l.Remote)
		if !port.Up {
			port = ports.Neighbor{}
		}
		c := capacities[ifname.Device(l.Interface)]
		if l.Cost == olsr.Unusable || port.Number == 0 && c.kind != of.InterfaceTunnel {
			continue
		}
		neighbor := s.neighbors[slices.IndexFunc(s.neighbors, func(n olsr.Neighbor) bool { return n.Addr == l.Neighbor })]
		probe := probes[port.Number]
		links = append(links, of.MeshLink{
			Neighbor: l.Neighbor, Port: port.Number, Cost: uint32(l.Cost), LQ: share(l.LQ), NLQ: share(l.NLQ),
			MPR: neighbor.MPR, Selector: neighbor.Selector, DelayUs: microseconds(probe.Delay), JitterUs: microseconds(probe.Jitter),
			CapacityKbps: c.to(port.MAC), Radio: c.kind == of.InterfaceRadio,
		})
	}
	return links
}

func describeNodes(all []olsr.Node, nameOf func(netip.Addr) string) []of.MeshNode {
	nodes := make([]of.MeshNode, 0, len(all))
	for _, n := range all {
		edges := make([]of.MeshEdge, 0, len(n.Edges))
		for _, e := range n.Edges {
			if e.Cost != olsr.Unusable {
				edges = append(edges, of.MeshEdge{To: e.To, Cost: uint32(e.Cost)})
			}
		}
		if len(edges) > 0 {
			node := of.MeshNode{Address: n.Addr, Name: nameOf(n.Addr), Aliases: n.Aliases, Networks: n.Networks, Edges: edges}
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// Readings implements ctrlclient.Mesh.
func (r *Reporter) Readings(context.Context) (readings []ctrlclient.Reading, err error) {
	routing := r.Protocols.Routes.Latest()
	running := r.meshInterfaces(routing)
	capacities := r.capacities.get(running, routing.Scan, &r.config.Traffic)
	for _, i := range running {
		c := capacities[i.Name]
		if t, err := i.Traffic(c.wireless); err == nil { // else it has just gone
			readings = append(readings, ctrlclient.Reading{
				Name: i.Name, TxBytes: t.TxBytes, RxBytes: t.RxBytes, QueuePackets: t.QueuePackets,
				CapacityKbps: c.whole, Shared: c.kind == of.InterfaceRadio,
			})
		}
	}
	return readings, nil
}
