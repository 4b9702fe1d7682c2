package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A deployment is a mesh in which some routers, the first among them, look for a controller.
type deployment struct {
	name           string
	percent        int
	controllerOnly bool
}

func discover(ctx context.Context, r *Run) error {
	const routers = 50
	for _, d := range []deployment{
		{"10_percent", 10, false}, {"25_percent", 25, false}, {"50_percent", 50, false},
		{"all", 100, false}, {"all_controller_only", 100, true},
	} {
		// Discovery needs no datapath, and fifty verifiers at once would outlast a controller-only router's wait.
		if err := withMesh(ctx, topology.Random(routers, r.Seed), "off", func(m *mesh.Mesh) error {
			others := slices.Clone(m.Nodes[1:])
			shuffle(newRandom(r.Seed), others)
			programmable := slices.Concat(m.Nodes[:1], others[:(routers*d.percent+50)/100-1])
			return discovery{r, m, d, programmable}.run(ctx)
		}); err != nil {
			return fmt.Errorf("%s: %w", d.name, err)
		}
	}
	r.summarize("in meshes of %d, every programmable router finds the controller, and the controller the true graph", routers)
	return nil
}

type discovery struct {
	*Run
	*mesh.Mesh
	deployment
	programmable []*mesh.Node
}

func (d discovery) run(ctx context.Context) error {
	if err := d.startRouters(ctx); err != nil {
		return err
	}
	seesGraph := func() error { return SeesTrueGraph(d.Nodes[0], d.Mesh) }
	controller, err := d.connect(ctx, "connected")
	if err != nil {
		return err
	}
	if err := errors.Join(d.Await(ctx, 2*time.Minute, seesGraph), d.Await(ctx, time.Minute, d.Converged)); err != nil {
		return err
	}
	if err := d.watchTraffic(ctx); err != nil {
		return err
	}
	kill(controller)
	// Long enough for all to notice, and to fall back to OLSR.
	if err := errors.Join(mesh.Pause(ctx, 8*time.Second), d.Await(ctx, time.Minute, d.Converged)); err != nil {
		return err
	}
	_, err = d.connect(ctx, "reconnected")
	return err
}

func (d discovery) startRouters(ctx context.Context) error {
	start := func(n *mesh.Node) error {
		if !slices.Contains(d.programmable, n) {
			return startLegacy(n)
		}
		return n.StartDaemon("meshflow", "--discovery-trust", "any", fmt.Sprint("--discovery-controller-only=", d.controllerOnly))
	}
	if d.controllerOnly { // there are no routes until a controller runs
		return cmp.Or(forEach(d.Nodes, start), awaitDatapath(ctx, d.Mesh, d.Nodes[0]))
	}
	return startAndConverge(ctx, d.Mesh, 2*time.Minute, start)
}

// connect starts the controller, and reports how soon after that the routers at each distance had connected.
func (d discovery) connect(ctx context.Context, what string) (*mesh.Process, error) {
	host := d.Nodes[0]
	began := time.Now()
	controller, err := host.StartController()
	if err != nil {
		return nil, err
	}
	var graph controllerGraph
	err = d.Await(ctx, 2*time.Minute, func() error { return host.Controls(len(d.programmable)) })
	if err := errors.Join(err, graph.fetch(host)); err != nil {
		return nil, err
	}
	byHops := map[int]samples{}
	hops := d.Graph.Hops(0)
	for _, node := range graph.Nodes {
		if at := nodeIndex(d.Mesh, node.ID); at >= 0 && node.Properties.Programmable {
			byHops[hops[at]] = append(byHops[hops[at]], node.Properties.ConnectedAt.Sub(began).Seconds())
		}
	}
	medians := map[string]float64{}
	text := ""
	for _, distance := range slices.Sorted(maps.Keys(byHops)) {
		medians[fmt.Sprint(distance)] = byHops[distance].median()
		text += fmt.Sprintf(" %d:%.1f", distance, byHops[distance].median())
	}
	name := fmt.Sprintf("%s_%s_s_by_hops", d.name, what)
	d.figures[name] = medians
	d.say("%-44s%s", name, text)
	return controller, nil
}

func (d discovery) watchTraffic(ctx context.Context) error {
	const settling, period = 35 * time.Second, 20 * time.Second // link qualities settle, and beacons slow down
	err1 := mesh.Pause(ctx, settling)
	statsBefore, err2 := d.Nodes[0].ControllerStats()
	sent, err3 := bytesSentDuring(ctx, d.Mesh, period)
	stats, err4 := d.Nodes[0].ControllerStats()
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return err
	}
	d.figure(d.name+"_air_bytes_per_s_per_router", sent.mean()/period.Seconds())
	openflow := stats.BytesSent + stats.BytesReceived - statsBefore.BytesSent - statsBefore.BytesReceived
	d.figure(d.name+"_openflow_bytes_per_s_per_connection", float64(openflow)/period.Seconds()/float64(len(d.programmable)))
	return nil
}

type controllerGraph struct {
	Nodes []struct {
		ID         netip.Addr
		Properties struct {
			Programmable bool
			ConnectedAt  time.Time `json:"connected_at"`
		}
	}
	Links []struct{ Source, Target netip.Addr }
}

func (g *controllerGraph) fetch(host *mesh.Node) error {
	return host.API(http.MethodGet, "/api/v1/topology", nil, g)
}

// SeesTrueGraph fails unless a node's controller shows exactly the mesh's routers and links, in both families.
func SeesTrueGraph(host *mesh.Node, m *mesh.Mesh) error {
	var graph controllerGraph
	if err := graph.fetch(host); err != nil {
		return err
	}
	missing := map[[2]netip.Addr]bool{}
	for _, l := range m.Graph.Links {
		for family := range 2 {
			a, b := m.Nodes[l.A].Addresses()[family], m.Nodes[l.B].Addresses()[family]
			missing[[2]netip.Addr{a, b}], missing[[2]netip.Addr{b, a}] = true, true
		}
	}
	for _, l := range graph.Links {
		if !missing[[2]netip.Addr{l.Source, l.Target}] {
			return fmt.Errorf("the controller shows a link from %v to %v that is not there", l.Source, l.Target)
		}
		delete(missing, [2]netip.Addr{l.Source, l.Target})
	}
	return expect(len(missing) == 0 && len(graph.Nodes) == 2*len(m.Nodes),
		"the controller shows %d of %d routers, and misses %d links", len(graph.Nodes), 2*len(m.Nodes), len(missing))
}
