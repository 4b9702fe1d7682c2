package scenario

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"os/exec"
	"slices"
	"syscall"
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
	for _, d := range []deployment{{"10_percent", 10, false}, {"25_percent", 25, false}, {"50_percent", 50, false}, {"all", 100, false}, {"all_controller_only", 100, true}} {
		// Discovery needs no datapath, and fifty verifiers at once would outlast a controller-only router's wait.
		if err := withMesh(ctx, topology.Random(routers, r.Seed), "off", func(m *mesh.Mesh) error {
			others := slices.Clone(m.Nodes[1:])
			rand.New(rand.NewPCG(r.Seed, 0)).Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
			programmable := slices.Concat(m.Nodes[:1], others[:(routers*d.percent+50)/100-1])
			return discovery{r, m, d, programmable}.run(ctx)
		}); err != nil {
			return fmt.Errorf("%s: %w", d.name, err)
		}
	}
	r.summary = fmt.Sprintf("in meshes of %d, every programmable router finds the controller, and the controller the true graph", routers)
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
	controller, err := d.connect(ctx, "connected")
	if err != nil {
		return err
	}
	if err := errors.Join(d.Await(ctx, 2*time.Minute, func() error { return SeesTrueGraph(d.Nodes[0], d.Mesh) }), d.Await(ctx, time.Minute, d.Converged)); err != nil {
		return err
	}
	if err := d.watchTraffic(ctx); err != nil {
		return err
	}
	_ = controller.End(syscall.SIGKILL) // which reports the signal
	// Long enough for all to notice, and to fall back to OLSR.
	if err := errors.Join(mesh.Pause(ctx, 8*time.Second), d.Await(ctx, time.Minute, d.Converged)); err != nil {
		return err
	}
	_, err = d.connect(ctx, "reconnected")
	return err
}

func (d discovery) startRouters(ctx context.Context) error {
	_, noOlsrd := exec.LookPath("olsrd")
	for _, n := range d.Nodes {
		var err error
		switch {
		case slices.Contains(d.programmable, n):
			err = n.StartDaemon("meshflow", "--discovery-trust", "any", fmt.Sprint("--discovery-controller-only=", d.controllerOnly))
		case noOlsrd == nil:
			err = n.StartDaemon("olsrd")
		default:
			err = n.StartDaemon("meshflow", "--discovery-trust", "none")
		}
		if err != nil {
			return err
		}
	}
	if d.controllerOnly {
		return awaitDatapath(ctx, d.Mesh, d.Nodes[0])
	}
	return d.Await(ctx, 2*time.Minute, d.Converged)
}

// connect starts the controller, and reports how soon after that the routers at each distance had connected.
func (d discovery) connect(ctx context.Context, what string) (*mesh.Process, error) {
	host, began := d.Nodes[0], time.Now()
	controller, err := host.StartController()
	if err != nil {
		return nil, err
	}
	var graph controllerGraph
	if err := errors.Join(d.Await(ctx, 2*time.Minute, func() error { return host.Controls(len(d.programmable)) }), graph.fetch(host)); err != nil {
		return nil, err
	}
	byHops, hops := map[int]samples{}, d.Graph.Hops(0)
	for _, node := range graph.Nodes {
		if at := slices.IndexFunc(d.Nodes, func(n *mesh.Node) bool { return n.IPv4 == node.ID }); at >= 0 && node.Properties.Programmable {
			byHops[hops[at]] = append(byHops[hops[at]], node.Properties.ConnectedAt.Sub(began).Seconds())
		}
	}
	medians, text := map[string]float64{}, ""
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
	before, err2 := bytesSent(d.Mesh)
	statsBefore, err3 := d.Nodes[0].ControllerStats()
	err4 := mesh.Pause(ctx, period)
	after, err5 := bytesSent(d.Mesh)
	stats, err6 := d.Nodes[0].ControllerStats()
	if err := errors.Join(err1, err2, err3, err4, err5, err6); err != nil {
		return err
	}
	d.figure(d.name+"_air_bytes_per_s_per_router", (after.mean()-before.mean())/period.Seconds())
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
	if len(missing) > 0 || len(graph.Nodes) != 2*len(m.Nodes) {
		return fmt.Errorf("the controller shows %d of %d routers, and misses %d links", len(graph.Nodes), 2*len(m.Nodes), len(missing))
	}
	return nil
}
