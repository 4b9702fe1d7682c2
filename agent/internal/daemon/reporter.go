package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/kernel"
	"meshflow/ctrlclient"
	"meshflow/olsr"
	of "meshflow/openflow"
)

// reporter is the router as the mesh messages see it. It works on the goroutines
// of the connections, and takes from the mesh's only what it must copy there.
type reporter struct {
	*daemon
	host       string
	capacities capacities
	traffic    trafficMeter
}

// A survey is a copy of some of the mesh's state.
type survey struct {
	scan       uint64
	interfaces []kernel.Interface // that OLSR runs on
	router     *of.MeshRouter
	links      []olsr.Link
	neighbors  []olsr.Neighbor
	nodes      []olsr.Node
}

func (m *mesh) survey(reports of.Reports) survey {
	m.catchUpOnControl()
	v := survey{scan: m.scans, router: &of.MeshRouter{ControllerOnly: m.quiet()}}
	for _, name := range m.config.Mesh {
		if addresses := m.describe(name).Addresses; len(addresses) > 0 {
			v.interfaces = append(v.interfaces, m.interfaces[name])
			v.router.Interfaces = append(v.router.Interfaces, of.MeshInterface{Name: name, Addresses: addresses})
		}
	}
	for _, s := range m.running() {
		v.router.Addresses = append(v.router.Addresses, s.router.Main())
		v.router.Networks = append(v.router.Networks, s.router.Networks()...)
		if reports&of.ReportNeighbors != 0 {
			v.links, v.neighbors = append(v.links, s.router.Links()...), append(v.neighbors, s.router.Relays()...)
		}
		if reports&of.ReportLinkState != 0 {
			v.nodes = append(v.nodes, s.router.Topology()...)
		}
	}
	return v
}

func (r *reporter) Watch(changed func(of.Reports, bool)) func() { return r.mesh.watchers.add(changed) }

func (r *reporter) Describe(ctx context.Context, reports of.Reports) (ctrlclient.MeshState, error) {
	var v survey
	var probes map[uint32]probeResult
	err := r.mesh.call(ctx, func() { v = r.mesh.survey(reports) })
	if reports&of.ReportNeighbors != 0 {
		err = errors.Join(err, r.mesh.prober.call(ctx, func() { probes = r.mesh.prober.results() }))
	}
	var multicast *of.MeshMulticast
	if reports&of.ReportMulticast != 0 && err == nil {
		multicast, err = r.caster.report(ctx, r.plane.unwraps.Load() && r.plane.replicates.Load())
	}
	if err != nil {
		return ctrlclient.MeshState{}, err
	}
	capacities := r.capacities.of(v.interfaces, v.scan)
	if v.router.Name = r.host; len(v.router.Addresses) > 0 {
		v.router.Name = cmp.Or(r.tools.nameOf(v.router.Addresses[0]), r.host)
	}
	for at := range v.router.Interfaces {
		i := &v.router.Interfaces[at]
		i.Kind, i.CapacityKbps = capacities[i.Name].kind, capacities[i.Name].whole
	}
	state := ctrlclient.MeshState{Router: v.router, Links: r.links(v, capacities, probes), Nodes: r.nodes(v.nodes), Multicast: multicast}
	if reports&of.ReportDatapath != 0 {
		state.Datapath = r.datapathReport(ctx)
	}
	return state, nil
}

// links leaves out those whose port the switch has yet to announce.
func (r *reporter) links(v survey, capacities map[string]capacity, probes map[uint32]probeResult) (links []of.MeshLink) {
	ports := r.plane.announcedPorts()
	share := func(x float64) uint8 { return uint8(math.Round(x * math.MaxUint8)) }
	microseconds := func(d time.Duration) uint32 { return uint32(min(d.Microseconds(), math.MaxUint32)) }
	for _, l := range v.links {
		var port neighborPort
		if at := slices.IndexFunc(ports, func(p neighborPort) bool {
			return p.up && p.Interface == l.Interface && slices.Contains(p.Addresses, l.Remote)
		}); at >= 0 {
			port = ports[at]
		}
		if l.Cost == olsr.Unusable || port.Number == 0 && capacities[l.Interface].kind != of.InterfaceTunnel {
			continue
		}
		n, probe := v.neighbors[slices.IndexFunc(v.neighbors, func(n olsr.Neighbor) bool { return n.Addr == l.Neighbor })], probes[port.Number]
		links = append(links, of.MeshLink{
			Neighbor: l.Neighbor, Port: port.Number, Cost: uint32(l.Cost), LQ: share(l.LQ), NLQ: share(l.NLQ), MPR: n.MPR, Selector: n.Selector,
			DelayUs: microseconds(probe.delay), JitterUs: microseconds(probe.jitter), CapacityKbps: capacities[l.Interface].to(port.MAC),
			Radio: capacities[l.Interface].kind == of.InterfaceRadio,
		})
	}
	return links
}

func (r *reporter) nodes(all []olsr.Node) []of.MeshNode {
	nodes := make([]of.MeshNode, 0, len(all))
	for _, n := range all {
		edges := make([]of.MeshEdge, 0, len(n.Edges))
		for _, e := range n.Edges {
			if e.Cost != olsr.Unusable {
				edges = append(edges, of.MeshEdge{To: e.To, Cost: uint32(e.Cost)})
			}
		}
		if len(edges) > 0 {
			nodes = append(nodes, of.MeshNode{Address: n.Addr, Name: r.tools.nameOf(n.Addr), Aliases: n.Aliases, Networks: n.Networks, Edges: edges})
		}
	}
	return nodes
}

func (r *reporter) Readings(ctx context.Context) (readings []ctrlclient.Reading, err error) {
	var v survey
	if err := r.mesh.call(ctx, func() { v = r.mesh.survey(0) }); err != nil {
		return nil, err
	}
	capacities := r.capacities.of(v.interfaces, v.scan)
	for _, i := range v.interfaces {
		c := capacities[i.Name]
		if t, err := readTraffic(i, c.wireless); err == nil { // else it has just gone
			readings = append(readings, ctrlclient.Reading{
				Name: i.Name, TxBytes: t.TxBytes, RxBytes: t.RxBytes, QueuePackets: t.QueuePackets, CapacityKbps: c.whole, Shared: c.kind == of.InterfaceRadio,
			})
		}
	}
	return readings, nil
}

// path serves `meshflow path`.
func (d *daemon) path(ctx context.Context, text string) (api.ControllerPath, error) {
	to, err := netip.ParseAddr(strings.TrimSpace(text))
	if err != nil || to.Zone() != "" {
		return api.ControllerPath{}, fmt.Errorf("%q is not an IP address", text)
	}
	m, err := d.channel.AskPath(ctx, to.Unmap())
	if err != nil {
		return api.ControllerPath{}, err
	}
	return api.ControllerPath{Destination: to.Unmap(), Hops: append([]netip.Addr{}, m.Hops...), Reason: m.Reason}, nil
}
