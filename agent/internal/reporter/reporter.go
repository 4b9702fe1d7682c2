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
	"meshflow/agent/internal/gatewaycheck"
	"meshflow/agent/internal/hooks"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/linkprobe"
	"meshflow/agent/internal/multicast"
	"meshflow/agent/internal/ports"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/protocol/babelv2"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/uplink"
	"meshflow/ctrlclient"
	"meshflow/internal/ifname"
	"meshflow/olsr"
	of "meshflow/openflow"
)

// Services are those that a Reporter asks and tells.
type Services struct {
	Protocols    *protocol.Runner
	OLSR         olsrv1.Access
	Babel        babelv2.Access
	Uplink       *uplink.Checker
	Hooks        *hooks.Manager
	Ports        *ports.Manager
	Prober       *linkprobe.Prober
	Egress       *egress.Selector
	Multicast    *multicast.Forwarder
	GatewayCheck *gatewaycheck.Checker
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

// A snapshot is a copy of as much of the protocols' state as some reports need.
type snapshot struct {
	routing    protocol.Snapshot
	router     *of.MeshRouter
	links      []olsr.Link
	neighbors  []olsr.Neighbor
	nodes      []olsr.Node
	babelLinks []babelv2.Link
}

func (r *Reporter) snapshot(ctx context.Context, reports of.Reports) (s snapshot, err error) {
	err = r.withOLSR(ctx, func(p *olsrv1.Protocol) {
		s.routing = r.Protocols.Routes.Latest()
		s.router = &of.MeshRouter{Name: r.host, ControllerOnly: p.Quiet(), Provisions: true}
		for _, speaker := range p.Speakers {
			s.router.Addresses = append(s.router.Addresses, speaker.Main())
			s.router.Networks = append(s.router.Networks, ownNetworks(speaker.Networks(), p.Imports)...)
			if reports&of.ReportNeighbors != 0 {
				s.links = append(s.links, speaker.AdvertisedLinks()...)
				s.neighbors = append(s.neighbors, speaker.Relays()...)
			}
			if reports&of.ReportLinkState != 0 {
				s.nodes = append(s.nodes, speaker.Topology()...)
			}
		}
	})
	if err != nil {
		return s, err
	}
	err = r.Babel(ctx, s.addBabel)
	return s, err
}

// ownNetworks leaves out what the router only passes on from another protocol. Those networks are not behind it.
func ownNetworks(announced []netip.Prefix, imports []rib.Import) []netip.Prefix {
	passedOn := map[netip.Prefix]bool{}
	for _, i := range imports {
		passedOn[i.Prefix] = i.Kind == rib.OtherProtocol
	}
	return slices.DeleteFunc(slices.Clone(announced), func(p netip.Prefix) bool { return passedOn[p] })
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
		addresses := slices.DeleteFunc(s.routing.Addresses(i.Name), func(a netip.Addr) bool { return a.Is6() && a.IsLinkLocalUnicast() })
		described := of.MeshInterface{Name: i.Name, Addresses: addresses, Kind: c.kind, CapacityKbps: c.whole}
		s.router.Interfaces = append(s.router.Interfaces, described)
	}
	state.Router = s.router
	state.Links = describeLinks(s, r.Ports.Snapshots.Latest(), capacities, probes)
	state.Nodes = describeNodes(s.nodes, r.NameOf)
	if s.router.Babel && reports&of.ReportLinkState != 0 {
		state.Nodes = addBabelOrigins(state.Nodes, s.routing.Table)
	}
	if s.router.Babel && reports&of.ReportNextHops != 0 {
		state.NextHops = describeNextHops(s.routing.Routes)
	}
	if reports&of.ReportDatapath != 0 {
		state.Datapath = &of.MeshDatapath{Problem: r.Hooks.Problem(ctx)}
	}
	if reports&of.ReportGateways != 0 {
		state.Gateways, err = r.describeGateways(ctx, s.routing.MainAddresses)
	}
	return state, err
}

// describeGateways counts the router itself among the refused, since it withholds a default route that no other would see.
func (r *Reporter) describeGateways(ctx context.Context, own []netip.Addr) (*of.MeshGateways, error) {
	m := &of.MeshGateways{Failing: r.GatewayCheck.Failing.Latest()}
	err := r.Babel(ctx, func(p *babelv2.Protocol) { m.Refused = refusedGateways(p.Refusals()) })
	for _, main := range own {
		if r.Uplink.States.Latest().Of(main) == uplink.Refused && len(m.Refused) < of.MaxGateways {
			m.Refused = append(m.Refused, main)
		}
	}
	return m, err
}

// describeLinks leaves out those whose port the switch has yet to announce. A tunnel with several neighbours has none.
func describeLinks(s snapshot, known ports.Snapshot, capacities map[string]capacity, probes map[uint32]linkprobe.Result) []of.MeshLink {
	share := func(x float64) uint8 { return uint8(math.Round(x * math.MaxUint8)) }
	microseconds := func(d time.Duration) uint32 { return uint32(min(d.Microseconds(), math.MaxUint32)) }
	var links []of.MeshLink
	add := func(iface string, remote netip.Addr, l of.MeshLink) {
		port := known.Find(iface, remote)
		if !port.Up {
			port = ports.Neighbor{}
		}
		c, probe := capacities[ifname.Device(iface)], probes[port.Number]
		l.Port, l.DelayUs, l.JitterUs = port.Number, microseconds(probe.Delay), microseconds(probe.Jitter)
		l.CapacityKbps, l.Radio = c.to(port.MAC), c.kind == of.InterfaceRadio
		if port.Number != 0 || c.kind == of.InterfaceTunnel {
			links = append(links, l)
		}
	}
	for _, l := range s.links {
		if l.Cost == olsr.Unusable {
			continue
		}
		neighbor := s.neighbors[slices.IndexFunc(s.neighbors, func(n olsr.Neighbor) bool { return n.Addr == l.Neighbor })]
		add(l.Interface, l.Remote, of.MeshLink{
			Neighbor: l.Neighbor, Cost: uint32(l.Cost), LQ: share(l.LQ), NLQ: share(l.NLQ), MPR: neighbor.MPR, Selector: neighbor.Selector,
		})
	}
	for _, l := range s.babelLinks {
		for _, main := range l.Neighbors {
			if l.ETX > 0 {
				cost := uint32((l.ETX + l.TransitETX) * rib.HopCost)
				add(l.Interface, l.Neighbor, of.MeshLink{Neighbor: main, Cost: cost, LQ: share(l.Delivery), NLQ: share(l.NeighborDelivery)})
			}
		}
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
